"""Brings saved state up to the present format, one format at a time.

A migration takes a part's saved state and that part freshly built, which says what shapes the settings call for. It
returns the state in the next format.
"""

from typing import Any

from streamscan.monitor.migrations import format_1
from streamscan.monitor.watch import Watch


def upgrade_watch(state: dict[str, Any], version: int, fresh: Watch, next_slice: int | None) -> dict[str, Any]:
    """`next_slice` is the first that had not been scanned."""
    for migrate in (format_1.watch,)[version - 1 :]:
        state = migrate(state, fresh, next_slice or 0)
    return state
