"""Settings that detectors share. Each detector's own are in its folder."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from streamscan.config.base import Settings, Span

MAX_WINDOW_SLICES = 10_000
MAX_NEIGHBORS = 5_000


class DetectorSettings(Settings):
    """The keys of one entry in a monitor's `detectors`."""

    kind: str
    budget_weight: ClassVar[float] = 1.0
    """Its claim on the monitor's false alarms, relative to other detectors."""
    measures: ClassVar[tuple[str, ...]] = ("count",)
    """The values of the monitor's `measure` that it can scan."""
    reporting_keys: ClassVar[tuple[str, ...]] = ("min_count", "min_ratio")
    """The keys that change only what is reported, so that saved state outlives a change to them."""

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
