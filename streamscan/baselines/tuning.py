"""The constants of the baseline's rules. The ablation benchmark turns each off in turn, which shows what it is for."""

import inspect
from typing import Annotated, Any, get_args

from streamscan.jit import Struct, compiled


class Tuning(Struct):
    """Each annotation holds the value. Compiled code reads it as it runs, so a benchmark can change it."""

    outlier_z: Annotated[float, 3.5]  # beyond it a count is an outlier to the level, the state and the dispersion
    outage_rarity: Annotated[float, 7.0]  # -ln of the chance of a silence that is an outage or a closure
    incident_z: Annotated[float, 2.0]  # what a mature dispersion takes an alarming rise for
    wildest: Annotated[float, 100.0]  # times the mean: the most that a dispersion learns from one count
    calmer: Annotated[float, 1.0]  # the fall in a log variance at which old errors are forgotten fast
    clumps: Annotated[float, 1.0]  # the largest share of the dispersion that may come from clumps
    most_inflation: Annotated[float, 4.0]  # of a variance that is still uncertain
    ordinary_doubt: Annotated[float, 0.02]  # about a day whose errors still teach the dispersion
    tail_odds: Annotated[float, 1.0]  # of a heavy tail, before any data, where Poisson noise is negligible
    wander_evidence: Annotated[float, 6.0]  # the χ² at which a level is taken to wander
    skew: Annotated[float, 1.5]  # how much longer a wandering level's upper tail is than a gamma's
    first_day: Annotated[float, 1.0]  # whether the short-term state starts again once the daily cycle is known
    first_level: Annotated[float, 1.0]  # whether the first whole day or week sets the level
    lookalikes: Annotated[float, 1.0]  # whether a slope and a side of the year may take each other's place
    design_effect: Annotated[float, 1.0]  # whether series that move together count as fewer
    trend_z: Annotated[float, 2.5]  # beyond it an error loses weight in the trend
    largest_storm: Annotated[float, 2.0]  # times the level: the most that a rise of the whole map teaches
    visit_z: Annotated[float, 3.0]  # beyond it a visit to a cycle's cell is clipped
    own_visits_z: Annotated[float, 3.0]  # beyond it a cell's own past overrules its fitted effect
    changed_z: Annotated[float, 4.5]  # at which visits in a row to one side are a new pattern
    first_visit: Annotated[float, 1.5]  # visits, below which a cell's past may itself be the outlier
    heaviest: Annotated[float, 2.0]  # times the weight of a cell's other visits: the most that one can have
    block_z: Annotated[float, 2.0]  # beyond it a cell loses weight in the level of its day or week
    apart_z: Annotated[float, 2.0]  # beyond it a cell loses weight in the patterns that cells share
    clock_evidence: Annotated[float, 4.0]  # how many times better a shifted daily cycle must fit
    misfit_from: Annotated[float, 0.25]  # ln of the usual peak score over the model's, from which peaks take over
    departure_factor: Annotated[float, 2.2]  # times the usual peak: a departure from the mean that is an alert
    height_factor: Annotated[float, 1.7]  # the same for a height above the level
    sudden_factor: Annotated[float, 2.7]  # the same for a departure from the short-term state
    record_factor: Annotated[float, 3.0]  # times the highest value so far, which is always an alert

    def __init__(self) -> None:
        for name, annotation in inspect.get_annotations(Tuning).items():
            setattr(self, name, get_args(annotation)[1])


TUNING = Tuning()


class Tuned(Struct):
    tuning: Tuning

    def __new__(cls, *_: Any, **__: Any) -> Any:
        self = super().__new__(cls)
        self.tuning = TUNING
        return self


@compiled
def forgetting(updates: float, memory: float) -> float:
    """The share of a running sum that its next update keeps. Early errors come from a model that knew little."""
    return 1 - max(1 / memory, 2 / (updates + 2))
