"""Settings of the expectation model, and their defaults for each length of slice."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamscan.config.base import Delay, KeyProblem, Settings, Span
from streamscan.config.holidays import HolidayCalendar
from streamscan.config.units import DAY, HOUR, MINUTE, WEEK, YEAR, Duration

Season = Literal["hour", "day", "week", "month", "year"]
SEASON_LENGTH: dict[Season, int] = {"hour": HOUR, "day": DAY, "week": WEEK, "month": 4 * WEEK, "year": YEAR}


def seasons_shown_by(slice_: Duration) -> tuple[Season, ...]:
    """The cycles that hold at least two slices."""
    return tuple(season for season, length in SEASON_LENGTH.items() if 2 * slice_.ms <= length)


@dataclass(frozen=True)
class Learning:
    """Baseline settings with every default filled in and every time counted in slices."""

    kind: str
    kernel: str
    bandwidth: int
    warmup: int
    expire: int
    seasons: tuple[Season, ...]
    confidence: float | None
    adaptive: bool = False
    """No bandwidth was set, so the level's kernel may be shorter or longer than `bandwidth`."""
    holidays: HolidayCalendar = field(default_factory=HolidayCalendar)
    proportion: bool = False
    measured: bool = False
    delay: int = 0
    """By how many slices a report may be late."""


class BaselineSettings(Settings):
    kind: Literal["kie", "fixed", "given", "population"] = "kie"
    """`kie` keeps learning, and follows trends and slow change. `fixed` learns once, during `warmup`. `given` takes the
    records' `expected`. `population` shares each slice's total among the locations by their population."""
    kernel: Literal["exponential", "boxcar", "mixed"] = "exponential"
    """This says how the level forgets the past. `exponential` forgets gradually, `boxcar` forgets abruptly, and `mixed`
    blends a quarter, one and four bandwidths."""
    bandwidth: Span | None = None
    """The normal rate may change over this time without raising an alert, and a lasting shift becomes normal after this
    long. The default depends on `slice`, and the level then also tries shorter and longer memories."""
    warmup: Delay | None = None
    """The monitor learns for this long before its first scan, and longer if a detector's `window` needs it. The default
    depends on `slice`, and is none for `given` and `population`."""
    season: tuple[Season, ...] | None = None
    """The baseline may learn these cycles, and uses each only as far as it predicts. `hour` is the minute of the hour,
    and `month` is the day of the month. The default is every cycle that holds at least two slices, and `[]` means
    none."""
    expire: Span | None = None
    """A series that is silent for this long is forgotten, which closes its `gap` incident. Listed places, grid cells
    and configured streams are kept. The default is four bandwidths."""
    confidence: Annotated[float, Field(gt=0.5, lt=1)] | None = None
    """With `kind: fixed`, `burst` and `gap` test against this one-sided confidence bound of a Poisson rate, such as
    `0.975`. This is safe, but strict. No seasons are then learned by default."""

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if self.confidence and self.kind != "fixed":
            raise KeyProblem("confidence", cause="applies only to `kind: fixed`")
        if self.season and self.kind in ("given", "population"):
            raise KeyProblem("season", cause=f"`kind: {self.kind}` learns no seasons")
        return self

    def in_slices(self, slice_: Duration, longest_window: int = 1, holidays: tuple[str, ...] = ()) -> Learning:
        bandwidth, warmup = _defaults(slice_.ms)
        seasons = seasons_shown_by(slice_)
        bandwidth = self.bandwidth.slices(slice_) if self.bandwidth else max(bandwidth, 4 * longest_window)
        if self.kind in ("given", "population"):
            warmup, seasons = 0, ()
        if self.confidence:
            seasons = ()  # the bound is provable only for a constant rate
        return Learning(
            kind=self.kind,
            kernel=self.kernel,
            bandwidth=bandwidth,
            warmup=round(self.warmup.ms / slice_.ms) if self.warmup else warmup,
            expire=self.expire.slices(slice_) if self.expire else 4 * max(bandwidth, longest_window),
            seasons=seasons if self.season is None else self.season,
            confidence=self.confidence,
            adaptive=self.kind == "kie" and self.kernel == "exponential" and not self.bandwidth,
            holidays=HolidayCalendar(holidays),
        )


def _defaults(slice_ms: int) -> tuple[int, int]:
    """Bandwidth and warm-up in slices."""

    def between(slices: int, shortest: int, longest: int) -> int:
        return max(28, min(max(slices * slice_ms, shortest), longest) // slice_ms)

    if slice_ms < MINUTE:
        return 500, 200
    if slice_ms < DAY:
        return between(500, DAY, 2 * WEEK), between(1000, DAY, 2 * WEEK)
    if slice_ms == DAY:
        return 56, 28
    return (26, 13) if slice_ms < 4 * WEEK else (12, 12)
