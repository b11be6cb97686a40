"""What the transforms can do to a feed, in the words that the log uses."""

from enum import StrEnum

from streamscan.ingest.limits import REMEMBERED_IDS


class Adjustment(StrEnum):
    """The values are saved in snapshots, and label a metric."""

    FILTERED = "filtered"
    DUPLICATE = "duplicate"
    NO_ID = "no_id"
    REPEATED_HOUR = "repeated_hour"
    CORRECTION = "correction"
    NEGATIVE_CELL = "negative_cell"
    FIRST_TOTAL = "first_total"
    STALE_TOTAL = "stale_total"
    RESET = "reset"
    UNKNOWN_INCREASE = "unknown_increase"


ROUTINE = {Adjustment.FILTERED, Adjustment.DUPLICATE, Adjustment.CORRECTION, Adjustment.FIRST_TOTAL, Adjustment.RESET}
"""These are what the settings ask for, and no sign of a fault."""

SENTENCES = {
    Adjustment.FILTERED: "records left out because they fail `where`",
    Adjustment.DUPLICATE: f"records left out because `unique_by` repeats one of the last {REMEMBERED_IDS:,} values",
    Adjustment.NO_ID: "records counted without a check for duplicates, because their `unique_by` field is empty",
    Adjustment.REPEATED_HOUR: "records left out because their time has no offset and the clocks went through it "
    "twice (neither of the two hours is scanned)",
    Adjustment.CORRECTION: "negative counts or falls of a running total, subtracted from their cell as corrections",
    Adjustment.NEGATIVE_CELL: "cells treated as missing because their total is negative",
    Adjustment.FIRST_TOTAL: "running totals that are the first of their series, and so give no count",
    Adjustment.STALE_TOTAL: "running totals left out because a later one of their series came first",
    Adjustment.RESET: "falls of a running total to near zero, taken for resets",
    Adjustment.UNKNOWN_INCREASE: "increases of a running total treated as missing, because they follow skipped "
    "slices or undo a fall",
}
