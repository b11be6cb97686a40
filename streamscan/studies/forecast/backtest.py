"""Scores every forecast against the period that followed it, beside two simple maps."""

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.state import Stateful
from streamscan.studies.forecast.message import BackTestResult, Band, Catch, Comparison, rounded

TOPS = (0.01, 0.05, 0.10)
NEW_TOP = 0.05
BANDS = (0.01, 0.1, 0.3, 0.6, 0.9, 1.0)  # the highest probability of each
_SUREST = 1e-9  # so that one surprise cannot make a log score infinite


class BackTest(Stateful):
    """Forecasts are handed in before the period's counts exist, so none can look ahead."""

    saved = (
        *("periods", "events", "caught", "newly_affected", "newly_caught", "log_scores", "bands"),
        *("rankings", "probabilities", "quiet"),
    )

    def __init__(self) -> None:
        self.periods = 0
        self.events = 0.0
        self.caught = np.zeros((len(TOPS), 3))
        self.newly_affected = 0
        self.newly_caught = np.zeros(2)
        self.log_scores = np.zeros(2)
        self.bands = np.zeros((3, len(BANDS)))
        """In each band of probability: the forecasts, the sum of their probabilities, and how many came true."""
        self.rankings: Ints = np.zeros((3, 0), dtype=np.int64)
        """Places, likeliest first: by the forecast, by the long-run total and by the last period."""
        self.probabilities = np.zeros((2, 0))
        """Of at least one event at each place: by the forecast and by the long run."""
        self.quiet: Bools = np.zeros(0, dtype=bool)

    def predict(self, maps: Floats, probabilities: Floats, quiet: Bools) -> None:
        """`maps` has the rows of `rankings`. `quiet` are the places that an event would newly affect."""
        # Most places tie at zero in a single period. The long run breaks ties, which makes that rival stronger.
        self.rankings = np.array([np.lexsort((-maps[1], -risk)) for risk in maps])
        self.probabilities, self.quiet = probabilities, quiet

    def score(self, counts: Floats) -> None:
        """Events at places that were unknown when the rankings were made count as missed."""
        if self.rankings.size:
            events = np.nan_to_num(counts)
            self.periods += 1
            self.events += float(events.sum())
            self.caught += [events[self.rankings[:, :size]].sum(axis=1) for size in self._sizes()]
        if self.quiet.size:
            self._score_new_places(counts > 0)
            self._score_probabilities(counts[: len(self.quiet)])

    def result(self) -> BackTestResult:
        caught = [
            Catch(top, size, *_over(events, self.events))
            for top, size, events in zip(TOPS, self._sizes(), self.caught, strict=True)
        ]
        return BackTestResult(
            self.periods,
            self.events,
            caught,
            Comparison(self.newly_affected, *_over(self.newly_caught, self.newly_affected)),
            Comparison(int(self.bands[0].sum()), *_over(self.log_scores, self.bands[0].sum())),
            [Band(int(band[0]), *(rounded(total / band[0]) for total in band[1:])) for band in self.bands.T if band[0]],
        )

    def _score_new_places(self, affected: Bools) -> None:
        known, size = len(self.quiet), max(1, round(NEW_TOP * self.quiet.sum()))
        self.newly_affected += int(affected[:known][self.quiet].sum() + affected[known:].sum())
        self.newly_caught += [affected[order[self.quiet[order]][:size]].sum() for order in self.rankings[:2]]

    def _score_probabilities(self, counts: Floats) -> None:
        self.log_scores += log_score(self.probabilities, counts)
        known = ~np.isnan(counts)
        probability = self.probabilities[0, known]
        band = np.searchsorted(BANDS, probability)
        self.bands += [np.bincount(band, each, len(BANDS)) for each in (None, probability, counts[known] > 0)]

    def _sizes(self) -> list[int]:
        return [max(1, round(top * self.rankings.shape[1])) for top in TOPS]


def log_score(probabilities: Floats, counts: Floats) -> Floats:
    """For each row of (forecasts, places): minus the log probability of which places had an event. NaN is missing."""
    of_outcome = np.where(counts > 0, probabilities, 1 - probabilities)[:, ~np.isnan(counts)]
    return -np.log(np.maximum(of_outcome, _SUREST)).sum(axis=1)


def _over(sums: Floats, count: float) -> list[float | None]:
    return [rounded(total / count) if count else None for total in sums.tolist()]
