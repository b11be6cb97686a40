"""Brings saved state up to the present format, one format at a time.

A migration takes a part's saved state and that part freshly built, which says what shapes the settings call for. It
returns the state in the next format.
"""

from typing import Any

from streamscan.monitor.runner import DetectorRunner


def upgrade_runner(
    state: dict[str, Any], version: int, fresh: DetectorRunner, next_slice: int | None
) -> dict[str, Any]:
    """`next_slice` is the first that had not been scanned."""
    from streamscan.monitor.migrations import format_1  # it imports detectors that this monitor may not have

    for migrate in (format_1.runner,)[version - 1 :]:
        state = migrate(state, fresh, next_slice or 0)
    return state
