"""Settings of the Gaussian-process scans."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from streamscan.config.base import KeyProblem, Span
from streamscan.config.detector import SpatialSettings

MAX_EXACT_CELLS = 20


class GpSettings(SpatialSettings):
    measures: ClassVar = ("count", "value", "proportion")
    neighbors: Annotated[int, Field(ge=1, le=200)] = 10
    """A neighbourhood holds this many places, including its centre."""
    kernel: Literal["rbf", "matern"] = "rbf"
    """This says how correlation fades in space and time. `matern` has smoothness 3/2, and suits rougher fields than
    `rbf`."""
    mean: Literal["constant", "linear"] = "constant"
    """This is the mean of the normal scores. `linear` lets it tilt across the map."""
    refit_every: Span | None = None
    """The Gaussian process is fitted again at least this often. The default is a quarter of the monitor's age, from 500
    to 4,000 slices, and at least a day."""


class GpnsSettings(GpSettings):
    kind: Literal["gpns"]
    """`gpns` finds a round cluster in counts or measurements whose noise is correlated."""


class GpssSettings(GpSettings):
    kind: Literal["gpss"]
    """`gpss` finds an irregular cluster in counts or measurements whose noise is correlated."""
    search: Literal["auto", "beta_max", "grq", "stepwise", "exact"] = "auto"
    """This says how subsets are searched. `auto` combines the three heuristics. `exact` tries every subset of at most
    20 cells, and without `blocks` its default `window` is 1 slice."""
    blocks: bool = False
    """If this is true, the places of a cluster share one span of time, which ends with the newest slice."""

    @model_validator(mode="after")
    def _exact_is_feasible(self) -> Self:
        if self.search == "exact" and self.neighbors > MAX_EXACT_CELLS:
            cause = f"`search: exact` tries every subset, so the limit is {MAX_EXACT_CELLS}; use `search: auto`"
            raise KeyProblem("neighbors", cause=cause)
        return self
