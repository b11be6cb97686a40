"""What a feed amounts to, slice by slice, without the cost of detectors."""

import math

from streamscan.ingest.feed import Feed
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.slicer import Slicer
from tests.feeds import settings_of


def slicer_of(settings):
    return Slicer(settings, Calendar(settings.slice, settings.timezone), ("stream", "location"), reach=7)


def sums(slices):
    """None for a slice that is muted or has a missing cell."""
    totals = [math.nan if slice_.muted else float(slice_.records.count.sum()) for slice_ in slices]
    return [None if math.isnan(total) else total for total in totals]


def counted(source, **keys):
    """The total of each slice, and how often each adjustment was made."""
    settings = settings_of(**keys)
    slicer, totals = slicer_of(settings), []
    for batch in Feed(source, settings).batches():
        slicer.add(batch)
        totals += sums(slicer.close(int(batch.time[-1])))
    return totals + sums(slicer.finish()), dict(slicer.transforms.counts)
