"""Settings of the leading-indicator forecast."""

from typing import Annotated

from pydantic import Field

from streamscan.config.base import KeyProblem, Settings, Span
from streamscan.config.units import WEEK, YEAR, Duration

MAX_RANKED = 2_000  # places in one forecast, which must fit a Kafka message
MAX_HISTORY = 1_000
LEADS_TO_TEST = 6  # the shortest history in which an indicator is tested, in multiples of `lead`


class ForecastSettings(Settings):
    target: str
    """The events of this stream are forecast."""
    indicators: tuple[str, ...] | None = None
    """These streams are tested as leading indicators. By default all other streams are, and `[]` uses only the target's
    own past."""
    period: Span | None = None
    """One forecast covers this time, which must be a whole number of slices. The default is `1w`, or one slice if
    slices do not divide a week."""
    lead: Span | None = None
    """An indicator may come before the target by at most this time. The default is 4 periods."""
    history: Span | None = None
    """Indicators are tested over this much of the past, from 6 times `lead` to 1,000 periods. The default is 104
    periods, or 6 times `lead` if that is longer."""
    neighbors: Annotated[int, Field(ge=1, le=100)] = 10
    """This many places count as near a place, including the place itself."""
    top: Annotated[int, Field(ge=1, le=MAX_RANKED)] = 20
    """A forecast lists this many places. The flag `--top` overrides it, and has no limit."""
    topic: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")] | None = None
    """The daemon publishes forecasts to this Kafka topic. Without it, the daemon makes none."""

    def period_for(self, slice_: Duration) -> Duration:
        return self.period or (slice_ if WEEK % slice_.ms else Duration(1, "w"))

    def in_periods(self, slice_: Duration) -> tuple[int, int]:
        """`lead` and `history`."""
        period = self.period_for(slice_)
        lead = self.lead.slices(period) if self.lead else 4
        return lead, self.history.slices(period) if self.history else max(104, LEADS_TO_TEST * lead)

    def check(self, slice_: Duration) -> None:
        """Refuse what does not fit together, or does not fit the monitor's slice."""
        if self.target in (self.indicators or ()):
            raise KeyProblem("forecast", "indicators", cause="leave out the target: its own past is always used")
        period = self.period_for(slice_)
        if not _holds_whole_slices(period, slice_) or period.ms > 100 * YEAR:
            cause = f"must be a whole number of slices of {slice_}, and at most 100 years"
            raise KeyProblem("forecast", "period", cause=cause)
        lead, history = self.in_periods(slice_)
        if not LEADS_TO_TEST * lead <= history <= MAX_HISTORY:
            cause = f"`history` must be from {LEADS_TO_TEST} times `lead` to {MAX_HISTORY:,} periods of {period}"
            raise KeyProblem("forecast", "history" if self.history else "lead", cause=cause)


def _holds_whole_slices(period: Duration, slice_: Duration) -> bool:
    if period.follows_calendar and period.amount % 1:
        return False
    in_months = period.unit in ("mo", "y") and slice_.unit not in ("mo", "y")
    return (Duration(1, "d") if in_months else period).ms % slice_.ms == 0
