"""Settings that detectors share. Each detector's own are in its folder."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from streamscan.config.base import Settings, Span

MAX_WINDOW_SLICES = 10_000
MAX_NEIGHBORS = 5_000


class DetectorSettings(Settings):
    """The keys of one entry in a monitor's `detectors`."""

    kind: str
    """This names the detector, which is built in or comes from another installed package."""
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
    """`high` looks for rises, `low` for drops, and `both` for either."""
    window: Span | None = None
    """This is the longest duration scanned, at most 10,000 slices, or 100 for `gpss` and `gpns`. The default is 7
    slices for `circle`, `subset` and `graph`, and 3 for the other spatial detectors. `burst` scans exactly this
    duration, and by default several."""
    min_count: Annotated[float, Field(ge=0)] = 2
    """A rise is reported only if it observes at least this many events, and a drop only if it expected this many.
    Measurements ignore it."""
    min_ratio: Annotated[float, Field(ge=1)] = 1
    """A change is reported only if observed and expected differ by at least this factor."""

    @property
    def signs(self) -> tuple[int, ...]:
        return {"high": (1,), "low": (-1,), "both": (1, -1)}[self.direction]


class SpatialSettings(ScanSettings):
    neighbors: Annotated[int, Field(ge=1, le=MAX_NEIGHBORS)] | None = None
    """A neighbourhood holds this many places, including its centre. The default is 10 for `subgroup` and `topic`, and
    no limit for `graph`. For `circle` and `subset` it is 15, and `null`, `radius` or `max_share` lifts that limit."""


class SeriesSettings(DetectorSettings):
    by: tuple[str, ...] = ("stream",)
    """These record fields split the feed into series, and `[]` makes one series. If the key is left out, `gap` also
    follows each place of each stream, so that it can name one silent place."""

    def label_fields(self) -> tuple[str, ...]:
        return self.by
