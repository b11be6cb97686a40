"""The design of a burst test and a gap test for a Poisson process of known rate."""

from dataclasses import dataclass
from math import isfinite

from streamscan.errors import InputError
from streamscan.scans import naus

_DEFAULT_INCREASE = 2.0
_LEAST_INCREASE = 1.01


@dataclass(frozen=True)
class Design:
    window_seconds: float
    critical_count: int
    false_alarm_probability: float
    expected_delay_seconds: float | None
    """After the rate rises by `increase`; None if no increase was stated, or it would never be seen."""
    critical_gap_seconds: float | None
    """None if even a wholly silent horizon would be likelier than alpha."""


def design(rate: float, horizon: float, alpha: float, window: float | None, increase: float | None) -> Design:
    """`rate` is per second, and times are in seconds."""
    events = rate * horizon
    if not 1e-100 <= alpha < 1:
        raise InputError("--alpha: must be at least 1e-100 and below 1")
    if increase is not None and not _LEAST_INCREASE <= increase <= 1000:
        raise InputError(f"--increase: must be a factor from {_LEAST_INCREASE} to 1000")
    if not 1e-6 <= events <= 1e30:
        raise InputError("--rate: times --horizon, it must give from 1e-6 to 1e30 events")
    if window is None:
        increase = increase or _DEFAULT_INCREASE
        mean, count = naus.best_window(increase, events, alpha)
        window = mean / rate
    else:
        mean = rate * window
        if not 0 < 2 * window <= horizon:
            raise InputError("--window: must be longer than zero, and at most half of --horizon")
        if mean > naus.MAX_MEAN:
            raise InputError(f"--window: the limit is {naus.MAX_MEAN:,.0f} expected events in a window")
        count = naus.critical_count(mean, horizon / window, alpha)
    delay = window * naus.expected_delay(count, mean, increase) if increase else None
    gap = naus.critical_gap(events, alpha)
    return Design(
        window_seconds=window,
        critical_count=count,
        false_alarm_probability=naus.scan_probability(count, mean, horizon / window),
        expected_delay_seconds=delay if delay and isfinite(delay) else None,
        critical_gap_seconds=gap and gap / rate,
    )
