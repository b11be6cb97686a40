"""The hour that clocks go through twice, in a feed whose times have no offset.

A feed may give that hour two rows, one row with the sum of both, or one hour's row alone. A record does not tell
which, and each wrong guess is a burst or a gap. So neither hour is scanned or learned from.
"""

from datetime import datetime
from zoneinfo import ZoneInfo

from streamscan.config.units import MINUTE

_QUARTER_HOUR = 15 * MINUTE  # clocks change on one of these


def both_hours(time: int, shift: int, timezone: str) -> list[int]:
    """The start and end of the span that holds `time` and its twin, which came `shift` milliseconds later."""
    zone = ZoneInfo(timezone)
    before = datetime.fromtimestamp(time / 1000, zone).utcoffset()
    quarters = range(time - time % _QUARTER_HOUR + _QUARTER_HOUR, time + shift + 1, _QUARTER_HOUR)
    changed = (quarter for quarter in quarters if datetime.fromtimestamp(quarter / 1000, zone).utcoffset() != before)
    change = next(changed, time + 1)  # a century ago, clocks also changed at odd minutes
    return [change - shift, change + shift]
