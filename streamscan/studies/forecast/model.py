"""Joins the two stages of a forecast, and turns expected events into probabilities.

The endemic-epidemic model gives the period's total and a first map. The Gaussian process then moves the shares by the
nearness of clusters and by what that map keeps missing. With μ events expected at a place,

    P(at least one) = 1 - (1 + μ / k) ^ -k

where the negative binomial's shape k is the one whose probabilities have lately had the best log score.
"""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats
from streamscan.state import Stateful
from streamscan.studies.forecast.backtest import log_score
from streamscan.studies.forecast.endemic import EndemicEpidemic
from streamscan.studies.forecast.features import PER_STREAM, Predictors
from streamscan.studies.forecast.process import MERIT_MEMORY, ShareProcess

_MAPS = 2  # features that come before the nearness of clusters
_SHAPES = np.array([64.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.125])


class Risk(NamedTuple):
    expected: Floats
    probability: Floats
    """Of at least one event."""
    lifts: Floats
    """Shape (places, indicators): what each indicator's clusters add to the log of the risk."""


class RiskModel(Stateful):
    saved = ("base", "process", "shape_scores")

    def __init__(self, indicators: int, points: Floats) -> None:
        self.base = EndemicEpidemic()
        self.process = ShareProcess(_MAPS + PER_STREAM * (1 + indicators), points)
        self.shape_scores = np.zeros(len(_SHAPES))

    def predict(self, known: Predictors, points: Floats) -> Risk:
        total, features = self._first_stage(known)
        share, weights = self.process.predict(features, points)
        lifts = (features * weights)[:, _MAPS + PER_STREAM :].reshape(len(share), -1, PER_STREAM).sum(axis=2)
        return Risk(total * share, _at_least_one(total * share, _SHAPES[self.shape_scores.argmin()]), lifts)

    def learn(self, known: Predictors, points: Floats, counts: Floats) -> None:
        """`counts` cover the first of the `points`. A count of NaN is missing."""
        total, features = self._first_stage(known)
        expected = total * self.process.predict(features, points)[0][: len(counts)]
        scores = log_score(_at_least_one(expected, _SHAPES[:, None]), counts)
        self.shape_scores = MERIT_MEMORY * self.shape_scores + scores
        self.process.learn(features, points, counts)
        self.base.learn(known.sources[: len(counts)], known.season, counts)

    def _first_stage(self, known: Predictors) -> tuple[float, Floats]:
        """The period's total, and the features of the second stage."""
        means = self.base.predict(known.sources, known.season)
        log_share = np.log(means / means.sum())
        return float(means.sum()), np.column_stack([log_share, np.log(known.usual) - log_share, known.nearness])


def _at_least_one(expected: Floats, shape: Floats) -> Floats:
    return -np.expm1(-shape * np.log1p(expected / shape))
