"""Settings that detectors share, and those of the temporal detectors."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from streamscan.config.base import KeyProblem, Settings, Span

MAX_WINDOW_SLICES = 10_000
MAX_NEIGHBORS = 5_000


class DetectorSettings(Settings):
    kind: str
    budget_weight: ClassVar[float] = 1.0
    """Its claim on the monitor's false alarms, relative to other detectors."""

    def label_fields(self) -> tuple[str, ...]:
        """The record fields, besides stream and location, that this detector reads as text."""
        return ()


class ScanSettings(DetectorSettings):
    """Options of every detector that compares a recent window with its expectation."""

    direction: Literal["high", "low", "both"] = "high"
    window: Span | None = None
    """The longest duration scanned."""
    min_count: Annotated[float, Field(ge=0)] = 2
    """The least count that a rise must observe, or a drop must have expected."""
    min_ratio: Annotated[float, Field(ge=1)] = 1
    """The least factor between observed and expected that is worth an alert."""

    @property
    def signs(self) -> tuple[int, ...]:
        return {"high": (1,), "low": (-1,), "both": (1, -1)}[self.direction]


class SpatialSettings(ScanSettings):
    neighbors: Annotated[int, Field(ge=1, le=MAX_NEIGHBORS)] | None = None
    """Places in a neighbourhood, the centre included."""


class SeriesSettings(DetectorSettings):
    by: tuple[str, ...] = ("stream",)
    """The fields that split records into series."""

    def label_fields(self) -> tuple[str, ...]:
        return self.by


class BurstSettings(ScanSettings, SeriesSettings):
    kind: Literal["burst"]
    increase: Annotated[float, Field(gt=1, le=1000)] | None = None
    """The rise to detect soonest, as a factor. It sets the window."""

    @model_validator(mode="after")
    def _one_way_to_set_the_window(self) -> Self:
        if self.window and self.increase:
            raise KeyProblem("increase", cause="give `window` or `increase`, not both")
        return self


class GapSettings(SeriesSettings):
    kind: Literal["gap"]
    # A silence gains evidence so fast that a stricter threshold costs it little.
    budget_weight: ClassVar[float] = 0.25
