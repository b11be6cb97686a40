"""Too long a silence in one series, reported while it lasts. The test itself is in `scans/gaps.py`."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Floats, Floats2, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.config.detector import SeriesSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.detectors.temporal.detector import LONGEST_DEFAULT_WINDOW, TemporalDetector, doubling
from streamscan.detectors.temporal.outlook import median_series
from streamscan.ingest.batch import Batch
from streamscan.jit import Struct, compiled
from streamscan.jit.vectors import code_count, largest_of, quantile_of, sort
from streamscan.scans.gaps import SAMPLE, effective_tests, silence_rarities
from streamscan.scans.tails import log_zero_probability
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.slice import Slice
from streamscan.timeline.vocabulary import Lookup

_RECOVERED = 0.5  # of the expected events; a trickle of fewer does not end an outage
_MEMORY = 2000  # slices, over which the rate of dropouts is learned


class GapSettings(SeriesSettings):
    measures: ClassVar = ("count", "proportion")
    kind: Literal["gap"]
    """`gap` finds a series that has gone silent."""
    # A silence gains evidence so fast that a stricter threshold costs it little.
    budget_weight: ClassVar[float] = 0.25

    def watches(self, by: tuple[str, ...]) -> bool:
        """Whether it tells of the silences of the series that these fields make."""
        return set(by) == set(self.by) or ("by" not in self.model_fields_set and set(by) == {"stream", "location"})


class Silences(PerSeries, Struct):
    fills: ClassVar = dict.fromkeys(("start", "slices", "expected", "rate", "uncertainty", "onsets"), 0)

    start: Ints
    slices: Ints
    expected: Floats
    rate: Floats
    uncertainty: Floats
    """The level that the silence began with, and its squared relative error. The silence would wear them down."""
    onsets: Floats2
    """Slices in which a silence could begin, those in which one did, and how many the model expected."""

    def __init__(self, series: int) -> None:
        self.start, self.slices = np.zeros((2, series), dtype=np.int64)
        self.expected, self.rate, self.uncertainty = np.zeros((3, series))
        self.onsets = np.zeros((3, series))

    def end(self, series: Ints | Bools) -> None:
        self.slices[series], self.expected[series] = 0, 0

    @compiled
    def note_onset(self, i: int, began: bool, chance: float) -> None:
        for row, amount in enumerate((1.0, 1.0 * began, chance)):
            self.onsets[row, i] = (1 - 1 / _MEMORY) * self.onsets[row, i] + amount

    @compiled
    def dropouts(self) -> Floats:
        """The chance that a slice is empty for no reason, as in a zero-inflated feed. A few outages are no habit."""
        chances, seen, due, stride = self.onsets[0], self.onsets[1], self.onsets[2], 1 + len(self.slices) // SAMPLE
        dropouts, sample = np.empty(len(seen)), np.empty((len(seen) + stride - 1) // stride)
        for j in range(len(sample)):
            i = j * stride
            sample[j] = max((seen[i] - due[i] - math.sqrt(due[i]) - 1) / max(chances[i], 1.0), 0.0)
        sort(sample)
        usual = quantile_of(sample, 0.5) if len(seen) > 4 else 0.0
        for i in range(len(seen)):
            dropouts[i] = max((seen[i] - due[i] - 2 * math.sqrt(due[i]) - 2) / max(chances[i], 1.0), usual)
        return dropouts


class SeriesGap(TemporalDetector):
    saved = ("silences",)

    silences: Silences
    within_streams: bool
    _bound: Floats
    """Of each rate, if the test is `provable`."""

    def __init__(self, settings: GapSettings, context: Context, within_streams: bool = False) -> None:
        """With `within_streams`, a slice in which a whole stream is silent counts against none of its series."""
        learning = replace(context.monitor.learning(), proportion=False, delay=0)  # see `Gap._arrivals`
        lengths = doubling(min(learning.bandwidth // 4, LONGEST_DEFAULT_WINDOW // 4))
        super().__init__(settings, context, learning, lengths, needs=1)
        self.within_streams = within_streams
        self.silences = Silences(len(self.series))
        self.baseline.followers.append(self.silences)
        self._scores = np.zeros(0)
        self.skims &= not (self.provable or context.monitor.reporting_delay)

    @property
    def patience(self) -> int:
        return 2

    def observe(self, slice_: Slice) -> None:
        super().observe(slice_)
        if len(slice_.late):
            series = self.series.locate(slice_.late)
            self.silences.end(series[(series >= 0) & (slice_.late.count > 0)])
        if slice_.periods:
            self.silences.end(self.series.covered(slice_.periods))
        if (bound := self._provable_rate(sign=-1)) is not None:
            self._bound = bound
        self._extend_silences()

    def scan(self) -> float | None:
        return self.scan_with(share=1.0)

    def scan_with(self, share: float) -> float | None:
        """Spend only this share of the budget."""
        if not self.baseline.ready:
            return None
        self._scores, self._penalty, top = self._score(share)
        return top

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        silences, over = self.silences, np.flatnonzero(self._scores > max(threshold, 0))
        return [
            self._detection(i, float(self._scores[i]), -1, int(silences.start[i]), 0.0, float(silences.expected[i]))
            for i in over[np.argsort(-self._scores[over], kind="stable")][:limit].tolist()
        ]

    def unrecovered(self, undetected: dict[str, int]) -> set[str]:
        """For at most one window, so that a feed that comes back smaller for good still ends its incident."""
        window, names = self.baseline.window, self.series.keys.names
        series = np.flatnonzero(self.series.keys.among(m for m, slices in undetected.items() if slices <= window.size))
        observed, expected = window.since(series, np.array([undetected[names[i]] for i in series.tolist()]))
        low = observed < _RECOVERED * expected * (self._bound if self.provable else self.baseline.rates.rate)[series]
        return {names[i] for i in series[low].tolist()}

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        if (series := median_series(self.baseline)) is None or not len(self._scores):
            return None
        (_, uncertainty, dispersion), usual = self._law(len(self.baseline.window.lengths)), self.baseline.usual()
        slices = np.unique(np.geomspace(1, 1e6, 200).astype(np.int64))
        alike = np.full(len(slices), series)
        law = uncertainty[alike], usual[alike], usual[alike], dispersion.take(alike, 1), self.silences.dropouts()[alike]
        enough = slices[silence_rarities(slices, slices * usual[series], *law) - self._penalty > threshold]
        return Sensitivity("silence", int(enough[0])) if len(enough) else None

    def _observer_of(self, backlog: Backlog, first: int) -> Callable[[int], bool]:
        update, extend = super()._observer_of(backlog, first), self._extend_silences
        return lambda position: update(position) and not extend()

    @compiled
    def _law(self, lengths: int) -> tuple[Floats, Floats, Floats]:
        """Level, its uncertainty, and the dispersion of the shortest `lengths`: predictive, or else `provable`."""
        baseline = self.baseline
        if self.provable:
            return self._bound.copy(), np.zeros(len(self._bound)), np.zeros((lengths, len(self._bound)))
        dispersion = baseline.laws.long_term_at(baseline.laws.forecast().normal[:lengths])
        return baseline.usual(), baseline.rates.uncertainty.copy(), dispersion

    @compiled
    def _extend_silences(self) -> None:
        """With the newest slice."""
        baseline, silences, arrival = self.baseline, self.silences, self.baseline.arrival
        counts, means, scannable = arrival.counts, baseline.laws.forecast().normal[0], baseline.scannable()
        (rate, uncertainty, dispersion), level, lately = self._law(1), baseline.usual(), baseline.laws.lately()
        heard = np.zeros(code_count(baseline.group))
        for i in range(len(counts)):
            heard[baseline.group[i]] += counts[i]
        for i in range(len(counts)):
            # A series that never had an event cannot fall silent.
            exposure = means[i] / max(level[i], 1e-300)
            exposure *= baseline.heard[i] and scannable[i] and not (arrival.muted or arrival.partial)
            exposure *= heard[baseline.group[i]] > 0 or not self.within_streams
            doubt = arrival.doubt[i]
            if arrival.learn and silences.slices[i] == 0 and exposure > 0:
                spread = dispersion[0, i] + uncertainty[i] + doubt
                silences.note_onset(i, counts[i] == 0, math.exp(log_zero_probability(rate[i] * exposure, spread)))
            if counts[i] > 0 or arrival.muted:
                silences.slices[i], silences.expected[i] = 0, 0.0
            elif exposure > 0:
                if silences.slices[i] == 0:
                    silences.start[i], silences.rate[i] = arrival.start, rate[i] * min(lately[i], 1.0)
                    silences.uncertainty[i] = uncertainty[i] + doubt
                silences.slices[i] += 1
                silences.expected[i] += (silences.rate[i] if baseline.learner else rate[i]) * exposure

    @compiled
    def _score(self, share: float) -> tuple[Floats, float, float]:
        """Each series' score, the penalty for testing many that those include, and the top one."""
        baseline, silences, scannable = self.baseline, self.silences, self.baseline.scannable()
        (rate, spread, dispersion), dropouts = self._law(len(self.baseline.window.lengths)), silences.dropouts()
        means = baseline.laws.forecast().normal[0]
        step, slices, tests = np.zeros(len(rate)), np.zeros(len(rate), np.int64), 0.0
        for i in range(len(rate)):
            slices[i], spread[i] = silences.slices[i] * scannable[i], dispersion[0, i] + spread[i]
            watched = scannable[i] and not self.provable
            step[i] = means[i] * watched
            tests += scannable[i]
        if not self.provable:
            tests = effective_tests(step, spread, dropouts, share * self.budget)
        usual, penalty = baseline.usual(), math.log(max(1.0, tests) / share)
        scores = silence_rarities(slices, silences.expected, silences.uncertainty, usual, step, dispersion, dropouts)
        for i in range(len(scores)):
            scores[i] -= penalty
        return scores, penalty, largest_of(scores, 0.0)


class Gap(SeriesGap):
    """Unless `by` is set, it watches each stream, and also each of its places, if records name any."""

    Settings = GapSettings
    saved = ("places",)

    def __init__(self, settings: GapSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.places = SeriesGap(settings.model_copy(update={"by": ("stream", "location")}), context, True)
        self._by_place = "by" not in settings.model_fields_set
        self._placed: tuple[Backlog, Backlog] | None = None
        self._named = Lookup(lambda place: int(bool(place)))
        if self._by_place:
            self.columns = (*self.columns, "location", *self.places.columns)

    def observe(self, slice_: Slice) -> None:
        super().observe(slice_ := self._arrivals(slice_))
        if self._by_place:
            named, late = (self._named(rows.labels["location"]) > 0 for rows in (slice_.records, slice_.late))
            if self.places.baseline.age or named.any():
                placed = {
                    "records": slice_.records[named],
                    "late": slice_.late[late],
                    "late_age": slice_.late_age[late],
                }
                self.places.observe(replace(slice_, **placed))  # type: ignore[arg-type]

    def scan(self) -> float | None:
        if not self._watches_places():
            return self.scan_with(1.0)
        scores = self.scan_with(share=0.5), self.places.scan_with(share=0.5)
        return max((score for score in scores if score is not None), default=None)

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        found = super().detections(threshold, limit)
        if self._watches_places():
            silent = {detection.streams for detection in found}
            places = [place for place in self.places.detections(threshold, limit) if place.streams not in silent]
            # A stream that falls silent soon after one of its places is the same outage, grown. Days later it is news.
            slices = self.places.silences.slices
            lately = self._places_by_stream((slices > 0) & (slices <= self.window)) if found else {}
            found = [replace(stream, related=tuple(lately.get(stream.members[0], ()))) for stream in found]
            found += [replace(place, related=place.streams) for place in places]
        return sorted(found, key=lambda detection: -detection.score)[:limit]

    def unrecovered(self, undetected: dict[str, int]) -> set[str]:
        staying = super().unrecovered(undetected)
        if self._watches_places():
            staying |= self.places.unrecovered(undetected)
            # While a whole stream is silent, its places are not reported, but neither are they back.
            waiting = self._places_by_stream(
                self.places.series.keys.among(undetected) & (self.places.silences.slices > 0)
            )
            for stream in np.flatnonzero(self.series.keys.among(waiting) & (self.silences.slices > 0)).tolist():
                staying.update(waiting[self.series.keys.names[stream]])
        return staying

    def _observer_of(self, backlog: Backlog, first: int) -> Callable[[int], bool]:
        streams, baseline = super()._observer_of(backlog, first), self.places.baseline
        if not self._by_place:
            return streams
        if not self._placed or self._placed[0] is not backlog:
            self._placed = backlog, backlog.only(self._named(backlog.records.labels["location"]) > 0)
        placed = self._placed[1]
        if not baseline.age:  # until the first record that names a place
            until = int(np.searchsorted(placed.offsets, 0, side="right")) - 1
            return lambda position: position < until and streams(position)
        places = self.places._observer_of(placed, first)
        return lambda position: baseline.read(position) and streams(position) and places(position)

    def skim(self, backlog: Backlog, first: int, threshold: float) -> int:
        if skimmed := super().skim(backlog, first, threshold):
            self.places.slice = self.slice
        return skimmed

    def _places_by_stream(self, which: Bools) -> dict[str, list[str]]:
        places, keys = self.places.series, defaultdict(list)
        for index in np.flatnonzero(which).tolist():
            keys[places.labels(index)["stream"]].append(places.keys.names[index])
        return keys

    def progress(self) -> Progress:
        progress = super().progress()
        return replace(progress, warnings=progress.warnings + self.places.series.warnings())

    def _arrivals(self, slice_: Slice) -> Slice:
        """A silence is one of the feed: of the `total` under a proportion, and of reports, whatever they are of."""
        monitor, records, late = self.context.monitor, slice_.records, slice_.late
        if monitor.measure == "proportion":
            records, late = (replace(rows, count=rows.numbers["total"]) for rows in (records, late))
        if not monitor.reporting_delay:
            return slice_ if records is slice_.records else replace(slice_, records=records, late=late)
        # The end of an export is still filling, and only the export's revisions can make up for that.
        unfinished = slice_.exported and slice_.maturity < monitor.delay_slices and not len(late)
        return replace(
            slice_,
            records=Batch.concat([records, late[late.count > 0]]),
            late=late[:0],
            late_age=slice_.late_age[:0],
            partial=slice_.partial or unfinished,
            learn=slice_.learn and not unfinished,
        )

    def _watches_places(self) -> bool:
        places = self.places.series
        return len(places.group) > len(places.stream_names) and self.places.baseline.ready
