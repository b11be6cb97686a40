"""Too long a silence in one series, reported while it lasts.

The low-end test of Turner, Ghahramani and Bottone (2010), section 3.3, with time measured in expected events so
that a night is no gap. Only whole empty slices count: time stamps within a slice are often batched or rounded.

    score = -ln P(an event in one slice, and then none while M were expected) - ln(tests)
    P(no event while M were expected) = (1 + dispersion × M) ^ (-1 / dispersion)

Arrays have shape (series,), and the dispersion (window lengths, series).
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.window import Slices
from streamscan.config.detector import SeriesSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.detectors.temporal.detector import LONGEST_DEFAULT_WINDOW, TemporalDetector, doubling
from streamscan.ingest.batch import Batch
from streamscan.scans.tails import log_zero_probability
from streamscan.timeline.slice import Slice
from streamscan.timeline.vocabulary import Lookup

_LEAST_EXPECTED = 3.0  # a silence in which fewer events were expected is never a gap
_SAMPLE = 512  # series, from which the false alarms of all are estimated
_FEWER = 0.85
_RECOVERED = 0.5  # of the expected events; a trickle of fewer does not end an outage
_MEMORY = 2000  # slices, over which the rate of dropouts is learned


class GapSettings(SeriesSettings):
    measures: ClassVar = ("count", "proportion")
    kind: Literal["gap"]
    """`gap` finds a series that has gone silent."""
    # A silence gains evidence so fast that a stricter threshold costs it little.
    budget_weight: ClassVar[float] = 0.25


class Silences(PerSeries):
    fills: ClassVar = dict.fromkeys(("start", "slices", "expected", "rate", "uncertainty", "onsets"), 0)

    def __init__(self, series: int) -> None:
        self.start, self.slices = np.zeros((2, series), dtype=np.int64)
        # The rate is the one that the silence began with, which the silence itself would wear down.
        self.expected, self.rate, self.uncertainty = np.zeros((3, series))
        self.onsets = np.zeros((3, series))
        """Slices in which a silence could begin, those in which one did, and how many the model expected."""

    def end(self, series: Ints | Bools | slice) -> None:
        self.slices[series], self.expected[series] = 0, 0

    def dropouts(self) -> Floats:
        """The chance that a slice is empty for no reason, as in a zero-inflated feed. A few outages are no habit."""
        chances, seen, due = self.onsets
        surplus, chances = seen - due - np.sqrt(due) - 1, np.maximum(chances, 1)
        usual = np.median((surplus / chances)[:: 1 + len(seen) // _SAMPLE]) if len(seen) > 4 else 0.0
        return np.maximum((surplus - np.sqrt(due) - 1) / chances, max(usual, 0.0))


class SeriesGap(TemporalDetector):
    saved = ("silences",)

    def __init__(self, settings: GapSettings, context: Context, within_streams: bool = False) -> None:
        """With `within_streams`, a slice in which a whole stream is silent counts against none of its series."""
        learning = replace(context.monitor.learning(), proportion=False, delay=0)  # see `Gap._arrivals`
        lengths = doubling(min(learning.bandwidth // 4, LONGEST_DEFAULT_WINDOW // 4))
        super().__init__(settings, context, learning, lengths, needs=1)
        self.within_streams = within_streams
        self.silences = Silences(len(self.series))
        self.baseline.followers.append(self.silences)
        self._scores = np.zeros(0)

    @property
    def patience(self) -> int:
        return 2

    def observe(self, slice_: Slice) -> None:
        super().observe(slice_)
        silences, baseline, newest = self.silences, self.baseline, self.baseline.window.at(0)
        if baseline.rebased is not None:
            silences.rate *= baseline.rebased
        if len(slice_.late):
            series = self.series.locate(slice_.late)
            silences.end(series[(series >= 0) & (slice_.late.count > 0)])
        if slice_.periods:
            silences.end(self.series.covered(slice_.periods))
        if slice_.muted:
            silences.end(slice(None))
        elif slice_.partial:
            silences.end(newest.observed > 0)
        else:
            # A series that never had an event cannot fall silent.
            exposure, group = newest.exposure * (baseline.heard & baseline.scannable()), self.series.group
            if self.within_streams:
                exposure *= np.bincount(group, newest.observed)[group] > 0
            rate, uncertainty, dispersion = self._law()
            doubt = (newest.doubt > 0) * newest.doubt / np.maximum(exposure**2, 1e-300)
            held = silences.start, silences.slices, silences.expected, silences.rate, silences.uncertainty
            law = rate, uncertainty, doubt, dispersion[0]
            _extend(*held, silences.onsets, newest.observed, exposure, *law, slice_.start, slice_.learn)

    def scan(self) -> float | None:
        return self.scan_with(share=1.0)

    def scan_with(self, share: float) -> float | None:
        """Spend only this share of the budget."""
        if not self.baseline.ready:
            return None
        silences, scannable = self.silences, self.baseline.scannable()
        (rate, uncertainty, dispersion), dropouts = self._law(), silences.dropouts()
        step, tests = 0 * rate, float(scannable.sum())
        if not self.baseline.learning.confidence:
            step = self.baseline.window.at(0).exposure * rate * scannable
            tests = _tests(step, dispersion[0] + uncertainty, dropouts, share * self.context.rate)
        held = silences.slices * scannable, silences.expected, silences.uncertainty
        self._penalty = math.log(max(1, tests) / share)
        self._scores = _rarity(*held, self.baseline.usual(), step, dispersion, dropouts) - self._penalty
        return float(self._scores.max(initial=0))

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
        since = np.arange(window.size)[:, None] < np.array([undetected[names[i]] for i in series.tolist()])
        rows = np.array([window.slot(age) for age in range(window.size)])
        recent = Slices(*window.ring[:, rows[:, None], series] * since)
        low = recent.observed.sum(axis=0) < _RECOVERED * recent.exposure.sum(axis=0) * self._law()[0][series]
        return {names[i] for i in series[low].tolist()}

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        if (series := self.baseline.median_series()) is None or not len(self._scores):
            return None
        (_, uncertainty, dispersion), usual = self._law(), self.baseline.usual()
        slices = np.unique(np.geomspace(1, 1e6, 200).astype(np.int64))
        alike = np.full(len(slices), series)
        law = uncertainty[alike], usual[alike], usual[alike], dispersion.take(alike, 1), self.silences.dropouts()[alike]
        enough = slices[_rarity(slices, slices * usual[series], *law) - self._penalty > threshold]
        return Sensitivity("silence", int(enough[0])) if len(enough) else None

    def _law(self) -> tuple[Floats, Floats, Floats]:
        """Rate, its uncertainty and dispersion: the predictive law, or the provable bound on a Poisson rate."""
        rates, window = self.baseline.rates, self.baseline.window
        dispersion = self.baseline.dispersion.at(rates.rate * window.sums(window.size).exposure)
        if (bound := self._provable_rate(sign=-1)) is not None:
            return bound, 0 * bound, 0 * dispersion
        return rates.rate, rates.uncertainty, dispersion


class Gap(SeriesGap):
    """Unless `by` is set, it watches each stream, and also each of its places, if records name any."""

    Settings = GapSettings
    saved = ("places",)

    def __init__(self, settings: GapSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.places = SeriesGap(settings.model_copy(update={"by": ("stream", "location")}), context, True)
        self._by_place = "by" not in settings.model_fields_set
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
            return super().scan()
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
        return self._by_place and self.places.baseline.ready and len(places) > len(places.stream_names)


@compiled
def _extend(
    start: Ints,
    slices: Ints,
    expected: Floats,
    held_rate: Floats,
    held_uncertainty: Floats,
    onsets: Floats,
    counts: Floats,
    exposure: Floats,
    rate: Floats,
    uncertainty: Floats,
    doubt: Floats,
    dispersion: Floats,
    now: int,
    learn: bool,
) -> None:
    for i in range(len(start)):
        if learn and slices[i] == 0 and exposure[i] > 0:
            empty = math.exp(log_zero_probability(rate[i] * exposure[i], dispersion[i] + uncertainty[i] + doubt[i]))
            for row, amount in enumerate((1.0, 1.0 * (counts[i] == 0), empty)):
                onsets[row, i] = (1 - 1 / _MEMORY) * onsets[row, i] + amount
        if counts[i] > 0:
            slices[i], expected[i] = 0, 0.0
        elif exposure[i] > 0:
            if slices[i] == 0:
                start[i], held_rate[i], held_uncertainty[i] = now, rate[i], uncertainty[i] + doubt[i]
            slices[i] += 1
            expected[i] += held_rate[i] * exposure[i]


@compiled
def _log_empty(mean: float, spread: float, dropouts: float, slices: int) -> float:
    """ln of the chance of no event in these slices, each of which may also drop out."""
    log_chance = log_zero_probability(mean, spread)
    if dropouts <= 0:
        return log_chance
    return slices * math.log(dropouts + (1 - dropouts) * math.exp(log_chance / slices))


@compiled
def _rarity(
    slices: Ints,
    expected: Floats,
    uncertainty: Floats,
    usual: Floats,
    step: Floats,
    dispersion: Floats,
    dropouts: Floats,
) -> Floats:
    """-ln of how often per slice a quiet series starts a silence this long: a busy slice, then only empty ones."""
    scores = np.full(len(slices), -np.inf)
    for i in range(len(slices)):
        if slices[i] == 0 or expected[i] < _LEAST_EXPECTED:
            continue
        # Between the doubling lengths at which it is known, and beyond them, dispersion falls with length.
        k = min(int(math.log2(slices[i])), len(dispersion) - 1)
        spread = dispersion[k, i] * math.sqrt(2**k / slices[i])
        if k + 1 < len(dispersion):
            spread = dispersion[k, i] + (dispersion[k + 1, i] - dispersion[k, i]) * (math.log2(slices[i]) - k)
        busy = -math.expm1(_log_empty(max(usual[i], expected[i] / slices[i]), dispersion[0, i], dropouts[i], 1))
        mid_p = (1 + math.exp(_log_empty(step[i], dispersion[0, i], dropouts[i], 1))) / 2
        scores[i] = -_log_empty(expected[i], spread + uncertainty[i], dropouts[i], slices[i]) - math.log(busy * mid_p)
    return scores


@compiled
def _tests(expected: Floats, dispersion: Floats, dropouts: Floats, budget: float) -> float:
    """How many tests the series are worth: the fewest at which their alarms together stay within the budget.

    A silence grows by whole slices, so a busy series steps far past its threshold and leaves most of its share unspent.
    """
    watched = np.flatnonzero(expected > 0)
    sample, tests = watched[:: 1 + len(watched) // _SAMPLE], float(len(watched))
    steps = np.array([-_log_empty(expected[i], dispersion[i], dropouts[i], 1) for i in sample])
    busy, least = -np.expm1(-steps), np.ceil(_LEAST_EXPECTED / expected[sample])
    head_start = -np.log(busy * (1 - busy / 2))
    while tests > max(1.0, len(watched) / 10):
        slices = np.maximum(least, np.ceil((math.log(_FEWER * tests / budget) - head_start) / steps))
        if (busy * np.exp(-steps * slices)).mean() * len(watched) > budget:
            break
        tests *= _FEWER
    return tests
