"""How far from the others a record's time may lie before it is doubted. Files and live feeds share these."""

from streamscan.config.units import DAY, WEEK

CONFIRMATIONS = 3
"""This many records show that the feed has really moved on."""
SILENCE_FACTOR = 3
"""A silence is a leap only if it is this many times longer than the feed's usual long ones."""


def stray_after(slice_ms: int) -> int:
    """Longer than a holiday weekend, yet short enough to catch a wrong month in a weekly feed."""
    return max(WEEK, 3 * slice_ms)


def rejected_after(slice_ms: int) -> int:
    """A wrong year."""
    return min(max(366 * DAY, 12 * slice_ms), 1_000_000 * slice_ms)
