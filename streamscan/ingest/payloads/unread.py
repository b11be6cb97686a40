"""What a sound message can hold that does not become records, in the words that the log uses."""

from enum import StrEnum


class Unread(StrEnum):
    """The values label a metric."""

    ARRAY = "unread_array"
    METRIC = "unread_metric"


UNREAD_SENTENCES = {
    Unread.ARRAY: "messages counted as one event, though they seem to hold an array of records (see `format.records`)",
    Unread.METRIC: "OTLP data points left out, because they are of neither a counter nor a delta sum, or hold no value",
}
