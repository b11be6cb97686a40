"""Whatever is not scanned, learned from or delivered passes through here, so that it is both counted and logged."""

import logging
import math
import time
from collections import Counter as Tally
from collections.abc import Callable, Mapping
from typing import NamedTuple

from prometheus_client import Counter

from streamscan.ingest.payloads.unread import UNREAD_SENTENCES, Unread
from streamscan.ingest.transforms.adjustments import ROUTINE, SENTENCES
from streamscan.timeline.watermark import STRAY_CAUSE

_REPEAT_SECONDS = 60

log = logging.getLogger(__name__)

Labels = tuple[str, ...]


class Cause(NamedTuple):
    text: str
    level: int = logging.WARNING


SLICE_CAUSES: dict[Labels, Cause] = {
    ("scan", "warm_up"): Cause("slices not scanned by a detector that is warming up", logging.DEBUG),
    ("scan", "period"): Cause("slices not scanned, since one of the `periods` mutes them", logging.INFO),
    ("scan", "missing_records"): Cause("slices not scanned, since their records were lost on the way"),
    ("scan", "repeated_hour"): Cause("slices not scanned, since the clocks went back and times have no offset"),
    ("scan", "long_silence"): Cause("slices skipped in a very long silence"),
    ("scan_drops", "missing_records"): Cause("slices scanned for rises only, since records in the window were lost"),
    ("scan_series", "period"): Cause("slices in which one of the `periods` mutes some series", logging.INFO),
    ("scan_series", "series_limit"): Cause("slices in which series were evicted or left out, at a detector's limit"),
    ("learn", "period"): Cause("slices not learned from, since they lie in one of the `periods`", logging.INFO),
    ("learn", "repeated_hour"): Cause("slices not learned from, since the clocks went back", logging.INFO),
    ("learn", "missing_records"): Cause("slices not learned from, since records of theirs were lost"),
}
"""By the step that was left out, and the cause. Warm-up has log lines of its own, which show its progress."""

RECORD_CAUSES: dict[Labels, Cause] = {
    ("stray_time",): Cause(STRAY_CAUSE),
    (Unread.ARRAY,): Cause(UNREAD_SENTENCES[Unread.ARRAY], logging.DEBUG),  # one warning has named the array
    (Unread.METRIC,): Cause(UNREAD_SENTENCES[Unread.METRIC], logging.INFO),
    **{(k.value,): Cause(text, logging.INFO if k in ROUTINE else logging.WARNING) for k, text in SENTENCES.items()},
}

ALERT_CAUSES: dict[Labels, Cause] = {
    ("refused",): Cause("alerts refused, and set aside in the dead letters", logging.ERROR),
    ("filtered",): Cause("alerts left out by the sink's `monitors` or `min_recurrence_days`", logging.INFO),
    ("too_large",): Cause("alerts shortened or forecasts set aside, to fit the topic's max.message.bytes"),
    ("deleted",): Cause("offsets of the alert topic deleted before they were delivered", logging.ERROR),
    ("unreadable",): Cause("messages in the alert topic left out, since they are not alerts"),
}


class Omissions:
    """Those of one shard or sink. Each cause is logged at once, and then at most once a minute."""

    def __init__(
        self,
        owner: str,
        counter: Counter,
        labels: Labels,
        causes: Mapping[Labels, Cause],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._owner = owner
        self._causes = causes
        self._clock = clock
        self._counters = {cause: counter.labels(*labels, *cause) for cause in causes}  # at 0, so that a rise shows
        self._untold: Tally[Labels] = Tally()
        self._told: dict[Labels, float] = {}

    def add(self, *cause: str, count: int = 1, detail: str = "") -> None:
        """One with a `detail`, such as an alert's id, always gets a line of its own."""
        self._counters[cause].inc(count)
        if detail:
            self._log(cause, f"{count} ({detail})")
        else:
            self._untold[cause] += count
            self.tell()

    def tell(self, last: bool = False) -> None:
        """Log what has added up, if it is time or the `last` chance."""
        now = self._clock()
        for cause in list(self._untold):
            if last or now - self._told.get(cause, -math.inf) >= _REPEAT_SECONDS:
                self._told[cause] = now
                self._log(cause, str(self._untold.pop(cause)))

    def _log(self, cause: Labels, amount: str) -> None:
        text, level = self._causes[cause]
        log.log(level, "%s: %s: %s", self._owner, text, amount)
