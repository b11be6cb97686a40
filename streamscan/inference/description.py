"""Says in one sentence how a feed was understood, with figures that its owner can check."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.ingest.batch import SERIES_ID, Batch
from streamscan.ingest.feed import Feed
from streamscan.ingest.names import is_usual_name, words
from streamscan.ingest.records import own_name

_MOST_NAMES = 1_000_000
_NOT_NOUNS = {"zip", "postal", "fips", "geoid", "location"}


class _Figures:
    def __init__(self, settings: MonitorSettings) -> None:
        self.settings = settings
        self.rows = 0
        self.running = 0  # OTLP points that say themselves that they are running totals
        self.single_events = True
        self.sums = {"count": 0.0, "total": 0.0}
        self.least, self.most = np.inf, -np.inf
        self.names: dict[str, set[str]] = {"stream": set(), "location": set()}
        self.latest: dict[tuple[str, str], tuple[int, float]] = {}
        """Of each series of running totals, the last time and the total then."""

    def add(self, batch: Batch) -> None:
        self.rows += len(batch)
        self.single_events &= bool((batch.count == 1).all())
        self.running += int(np.isfinite(batch.number(SERIES_ID)).sum())
        self.sums["count"] += np.nansum(batch.count)
        self.sums["total"] += np.nansum(batch.number("total"))
        if len(values := batch.number("value")[np.isfinite(batch.number("value"))]):
            self.least, self.most = min(self.least, values.min()), max(self.most, values.max())
        for field, names in self.names.items():
            if len(names) < _MOST_NAMES:
                labels = batch.labels[field]
                names.update(filter(None, (labels.names[code] for code in np.unique(labels.codes).tolist())))
        if self.settings.cumulative:
            self._keep_latest(batch[np.isfinite(batch.count)])

    def _keep_latest(self, batch: Batch) -> None:
        streams, places = batch.labels["stream"], batch.labels["location"]
        pairs, series = np.unique(streams.codes * len(places.names) + places.codes, return_inverse=True)
        last = np.full(len(pairs), np.iinfo(np.int64).min)
        np.maximum.at(last, series, batch.time)
        totals = np.bincount(series, batch.count * (batch.time == last[series]), len(pairs))
        for pair, time, total in zip(pairs.tolist(), last.tolist(), totals.tolist(), strict=True):
            key = streams.names[pair // len(places.names)], places.names[pair % len(places.names)]
            before, earlier_part = self.latest.get(key, (None, 0.0))
            self.latest[key] = time, total + earlier_part * (before == time)


def describe(feed: Feed) -> str:
    """Such as: 412,310 events, one a row, in 22 districts, from 1 January to 30 June 2024."""
    settings, figures = feed.settings, _Figures(feed.settings)
    for batch in map(Batch.passing, feed.batches()):
        if settings.streams:
            labels = batch.labels["stream"]
            batch = batch[np.isin(labels.names, settings.streams)[labels.codes]]
        figures.add(batch)
    places, streams = (len(figures.names[field]) for field in ("location", "stream"))
    among = [f"{streams:,} streams"] * (streams > 1)
    if settings.grid:
        among.append(f"grid cells of {settings.grid}")
    elif places > 1:
        among.append(f"{places:,} {_places(settings)}")
    when = f"reported {_when(feed)}" if settings.reporting_delay and not feed.is_export else _when(feed)
    parts = [_what(figures), *([f"in {' and '.join(among)}"] if among else []), when]
    return ", ".join(parts)


def _what(figures: _Figures) -> str:
    settings = figures.settings
    wide = settings.format.wide not in (None, "none")
    rows = _counted(figures.rows, "cell" if wide else "row")
    field = "value" if settings.measure == "value" else "count"
    under = "" if wide else f" under {own_name(settings, field)!r}"
    repeats = f", before repeats of {settings.unique_by!r} are left out" if settings.unique_by else ""
    if settings.measure == "value":
        span = f", between {figures.least:,.6g} and {figures.most:,.6g}" if figures.least <= figures.most else ""
        return f"{_counted(figures.rows, 'measurement')}{under}{span}"
    if figures.running:
        return f"{_counted(figures.rows, 'data point')}, of which {figures.running:,} are running totals"
    if settings.cumulative:
        return f"{rows} of running totals{under}, which end at {sum(n for _, n in figures.latest.values()):,.0f} in all"
    if settings.measure == "proportion":
        whole = f"{figures.sums['total']:,.0f} under {own_name(settings, 'total')!r}"
        return f"{figures.sums['count']:,.0f}{under} out of {whole}, summed from {rows}{repeats}"
    if figures.single_events:
        return f"{_counted(figures.rows, 'event')}, one a row{repeats}"
    return f"{_counted(figures.sums['count'], 'event')}{under}, summed from {rows}{repeats}"


def _counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def _places(settings: MonitorSettings) -> str:
    name = own_name(settings, "location")
    noun = "".join(words(name))
    if not is_usual_name("location", noun) or noun in _NOT_NOUNS:
        return "places"
    return f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"


def _when(feed: Feed) -> str:
    zone = ZoneInfo(feed.settings.timezone)
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    first, last = ((epoch + timedelta(milliseconds=time)).astimezone(zone) for time in (feed.first, feed.last))
    end = f"{last.day} {last:%B %Y}"
    start = f"{first.day} {first:%B}" + (f" {first.year}" if first.year != last.year else "")
    if feed.last - feed.first >= 3 * DAY or feed.settings.slice.follows_calendar:
        return f"from {start} to {end}" if first.date() != last.date() else f"on {end}"
    begun = f"{first:%H:%M}" + (f" on {start}" if first.date() != last.date() else "")
    return f"from {begun} to {last:%H:%M} on {end} ({feed.settings.timezone})"
