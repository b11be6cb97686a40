"""What every baseline offers the detectors."""

from abc import ABC, abstractmethod

from streamscan.arrays import Ints
from streamscan.state import Stateful
from streamscan.timeline.slice import Slice


class Baseline(Stateful, ABC):
    """Expects each slice first, and learns from it only once it has left the window that is scanned."""

    age: int
    """Slices seen."""
    warmup: int
    """Slices that are only learned from."""

    @property
    def ready(self) -> bool:
        return self.age > self.warmup

    @property
    def progress(self) -> float:
        return min(1.0, self.age / (self.warmup + 1))

    @abstractmethod
    def observe(self, slice_: Slice) -> None: ...

    @abstractmethod
    def totals(self) -> dict[str, tuple[float, float]]:
        """Observed and expected in the newest slice, by stream. Expected is NaN while unknown."""

    def explain(self, series: Ints, slices: int) -> dict[str, float]:
        """Each term's part in what these series expected of the newest slices.

        It is a factor for counts, and an amount for measurements. What is left is the level.
        """
        return {}

    def learned_term(self, name: str, stream: str, times: list[int]) -> list[float]:
        """One term's part in a whole stream at each of these times. Empty if the baseline has no such term."""
        return []

    def warnings(self, models_persistence: bool = False) -> list[str]:
        """Sentences about what costs a detector power. One that models persistent errors loses nothing by them."""
        return []
