"""Chooses the slice, the seasons and the warm-up from how a feed's records fall in time."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.baseline import BaselineSettings
from streamscan.config.units import DAY, HOUR, Duration
from streamscan.inference.patterns import group_codes
from streamscan.ingest.batch import Batch
from streamscan.ingest.feed import Feed

_SLICE_LENGTHS = [Duration.parse(text) for text in "1s 10s 1m 5m 15m 1h 1d 1w 1mo 1y".split()]  # noqa: SIM905
_LIKELY_ZONES = (
    "UTC", "America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "Europe/London",
    "Europe/Paris", "Asia/Kolkata", "Asia/Shanghai", "Asia/Tokyo", "Australia/Sydney",
)  # fmt: skip
_STAMPS_PER_STREAM = 5000
_MOST_RECORDS = 500_000
_FEWEST_SLICES = 60
_MOST_SLICES_OF_TOTALS = 60_000
_MOST_SLICES_OF_EVENTS = 10_000


@dataclass(frozen=True)
class Timing:
    span: int
    events: float
    stamps: list[Ints]
    """The first distinct times of each stream."""
    records: Batch
    """The earliest, with every record of each of their times."""
    places: set[str]
    points: Floats
    """Shape (some records, 2): latitude and longitude."""


def outline(feed: Feed) -> Timing:
    stamps: dict[str, Ints] = {}
    events, earliest, room = 0.0, [], _MOST_RECORDS
    places: set[str] = set()
    points = [np.empty((0, 2))]
    for batch in filter(len, map(Batch.passing, feed.batches())):
        events += float(np.nansum(batch.count))
        if room > 0:
            earliest.append(batch[:room])
            room -= len(batch)
        streams = batch.labels["stream"]
        for code, name in enumerate(streams.names[:200]):
            if len(known := stamps.get(name, batch.time[:0])) < _STAMPS_PER_STREAM:
                stamps[name] = np.union1d(known, batch.time[streams.codes == code])[:_STAMPS_PER_STREAM]
        if len(places) < 1_000_000:
            places.update(batch.labels["location"].names)
        if "lat" in batch.numbers and len(points) < 10:
            pairs = np.column_stack([batch.numbers["lat"], batch.numbers["lon"]])
            points.append(pairs[np.isfinite(pairs).all(axis=1)])
    records = Batch.concat(earliest)
    if room < 0 and records.time[0] < records.time[-1]:
        records = records[records.time < records.time[-1]]
    return Timing(
        span=feed.last - feed.first,
        events=events,
        stamps=[times for times in stamps.values() if len(times)],
        records=records,
        places=places - {""},
        points=np.concatenate(points),
    )


def stamps_by_series(time: Ints, series: Ints) -> list[Ints]:
    """The distinct times of the longest series. They may each keep a step, though no two are polled together."""
    longest = np.argsort(-np.bincount(series), kind="stable")[:50]
    return [np.unique(time[series == code])[:_STAMPS_PER_STREAM] for code in longest]


def step_of(stamps: list[Ints]) -> Duration | None:
    """The step that the times keep to, if they do. Where streams differ, one that suits all."""
    merged = np.unique(np.concatenate(stamps))
    if (calendar := _calendar_step(np.diff(merged))) is not None:
        return calendar
    steps = [_clock_step(np.diff(times)) for times in stamps if len(times) > 20] or [_clock_step(np.diff(merged))]
    return Duration.of(min(math.lcm(*steps), 12 * max(steps))) if all(steps) else None


def _calendar_step(gaps: Ints) -> Duration | None:
    days = np.rint(gaps / DAY)
    if not len(gaps) or np.mean((days >= 1) & (np.abs(gaps - days * DAY) <= HOUR)) < 0.95:
        return None
    for unit, length, slack in (("y", 365.25, 1.5), ("mo", 365.25 / 12, 3), ("w", 7, 0)):
        units = np.rint(days / length)
        fits = (units >= 1) & (np.abs(days - units * length) <= slack)
        if fits.mean() >= 0.9:
            return Duration(int(np.gcd.reduce(units[fits].astype(np.int64))), unit)
    twice_monthly = len(days) > 10 and np.all((days >= 13) & (days <= 17))
    return Duration(1, "mo" if twice_monthly else "d")


def _clock_step(gaps: Ints) -> int:
    """0 for uneven gaps. A reading may come a little early or late."""
    if not len(gaps):
        return 0
    step = float(np.median(gaps))
    grain = next((length.ms for length in reversed(_SLICE_LENGTHS) if length.ms <= min(1.05 * step, HOUR)), 1)
    step = round(step / grain) * grain
    return int(step) if np.mean(np.abs(gaps - step) <= 0.1 * step) >= 0.7 else 0


def choose_slice(shape: Timing, totals: bool, spatial: bool, measured: bool = False) -> tuple[Duration, str]:
    """`totals` says that a row sums a period, so that a slice must hold a whole number of rows.

    An empty slice of measurements is merely missing, so those need fewer records in a slice than events do.
    """
    if not shape.span:
        return Duration(1, "d"), "the feed has a single time"
    step = step_of(shape.stamps)
    if totals and not (step and step.follows_calendar):
        series = group_codes([labels.codes for labels in shape.records.labels.values()], len(shape.records))
        own = step_of(stamps_by_series(shape.records.time, series))
        step = own if own and (not step or own.ms > step.ms) else step
    if step and (totals or step.follows_calendar) and shape.span <= _MOST_SLICES_OF_TOTALS * step.ms:
        return step, "the step between the feed's times"
    grain = step.ms if step and totals else int(np.gcd.reduce(np.concatenate([np.diff(t) for t in shape.stamps])))
    lengths = [length for length in _SLICE_LENGTHS if length.ms % max(grain, 1) == 0 or length.follows_calendar]
    most = _MOST_SLICES_OF_EVENTS // (3 if spatial else 1)
    for length, longer in pairwise(lengths):
        slices = shape.span / length.ms + 1
        busy = shape.events / slices >= (0.1 if length.follows_calendar else 1 if measured else 2)
        if slices <= most * (2 if length.follows_calendar else 1) and (busy or shape.span < _FEWEST_SLICES * longer.ms):
            break
    return length, f"about {shape.events / slices:,.{1 if shape.events < 100 * slices else 0}f} events a slice"


def zone_of_midnights(stamps: Ints) -> str | None:
    """A zone in which all the times are midnights. Cut in another, a change of the clocks would double a day."""
    moments = [datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=time) for time in stamps[:400].tolist()]
    for name in (*_LIKELY_ZONES, *sorted(name for name in available_timezones() if "/" in name)):
        zone = ZoneInfo(name)
        if all(moment.astimezone(zone).time() == datetime.min.time() for moment in moments):
            return name
    return None


def choose_warmup(shape: Timing, slice_: Duration) -> Duration:
    """The usual one, unless that would use up more than a third of the feed."""
    usual = BaselineSettings().in_slices(slice_).warmup
    slices = max(3, min(usual, (shape.span // slice_.ms + 1) // 3))
    if slice_.ms < DAY <= slices * slice_.ms:
        return Duration(slices * slice_.ms // DAY, "d")
    return Duration(slices * slice_.amount, slice_.unit) if slice_.follows_calendar else Duration.of(slices * slice_.ms)
