"""Brings saved state up to the present format, one format at a time.

A migration takes a part's saved state and that part freshly built, which says what shapes the settings call for. It
returns the state in the next format, or in a later one.
"""

from typing import Any

from streamscan.monitor.runner import DetectorRunner
from streamscan.state import FORMAT


def upgrade_runner(
    state: dict[str, Any], version: int, fresh: DetectorRunner, next_slice: int | None
) -> dict[str, Any]:
    """`next_slice` is the first that had not been scanned."""
    if version == FORMAT:
        return state
    from streamscan.monitor.migrations import format_1, format_2  # they import detectors that this monitor may not have

    for migrate in (format_1.runner, format_2.runner)[version - 1 :]:
        state = migrate(state, fresh, next_slice or 0)
    return state
