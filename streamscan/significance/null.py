"""What a detector's top score looks like when nothing is happening."""

import math
from typing import Protocol


class Null(Protocol):
    def p_value(self, score: float) -> float:
        """The chance that one analysis of quiet data scores this high."""

    def threshold(self, rate: float) -> float:
        """The score above which quiet data opens `rate` incidents per slice."""

    def compare(self, score: float) -> None:
        """Take note of a real top score, once it has been judged."""


class RarityNull:
    """For a score that is already -ln(incidents per slice) on quiet data."""

    def p_value(self, score: float) -> float:
        return -math.expm1(-math.exp(min(-score, 50.0)))

    def threshold(self, rate: float) -> float:
        return -math.log(rate)

    def compare(self, score: float) -> None:
        """Dispersion, learned at every window length, has already met the real sums."""
