"""The expectation model for counts, which every detector stands on.

A series expects level × exposure. The exposure of a slice is its length, times its seasonal factors, times the
common factor; or it is the expected count itself when that is given or follows from populations. A slice is
scored first, and teaches only once it has left the longest window.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, TypedDict

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.common_factor import CommonFactor
from streamscan.baselines.dispersion import GUARD_Z, Dispersion
from streamscan.baselines.level import Level
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.seasons import Cycle, Profile
from streamscan.baselines.warmup import WarmsUp
from streamscan.baselines.window import Window
from streamscan.config.baseline import Learning
from streamscan.scans.tails import lower_bound, upper_bound
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.layout import Change, Layout
from streamscan.timeline.slice import Slice

_SETTLING = 7  # slices that a newcomer must have taught before it is scanned
_LEAST_GIVEN = 1e-3  # stands in for an expected count of zero
_ESTIMATE_EVERY = 8
_YOUTH = 64  # slices in which a series' dispersion is estimated every time


class Lesson(TypedDict):
    """What must be known of a slice when its turn comes to teach."""

    learn: bool
    muted: bool
    bins: list[int]
    common: list[float]
    """The common factor of each stream."""


class CountBaseline(PerSeries, WarmsUp):
    saved = ("layout", "window", "level", "dispersion", "profiles", "common", "age", "untaught")
    fills: ClassVar = {"seen": 0, "taught": 0, "silent": 0, "given": 0, "unbroken": 0, "pioneer": 0}
    watched = ("seen", "taught", "unbroken", "pioneer")

    def __init__(
        self,
        layout: Layout,
        learning: Learning,
        calendar: Calendar,
        lengths: Sequence[int],
        needs: int,
        local: bool = False,
    ) -> None:
        """`lengths` are the window lengths in slices, rising from 1. Warm-up lasts until one of `needs` slices
        can be kept out of its own baseline. `local` applies the common factor."""
        self.layout = layout
        self.learning = learning
        self.calendar = calendar
        self.learns_level = learning.kind in ("kie", "fixed")
        self.window = Window(np.array(lengths, dtype=np.int64))
        self.level = Level(learning)
        self.dispersion = Dispersion(self.window.lengths, max(1000, 16 * learning.bandwidth), self.learns_level)
        level_decay = 1.0 if learning.kind == "fixed" else math.exp(-1 / learning.bandwidth)
        self.profiles = [
            Profile(Cycle(season, calendar.ms, "day" in learning.seasons), level_decay)
            for season in sorted(set(learning.seasons))
        ]
        self.common = CommonFactor() if local and self.learns_level else None
        self.warmup = max(learning.warmup, 2 * needs - 1, 2) if self.learns_level else learning.warmup
        self.age = 0
        self.untaught: list[Lesson] = []  # the newest slices, oldest first
        # Per series, in slices: since it came; that taught; since its last event; since it was last missing.
        self.seen, self.taught, self.silent, self.unbroken = (np.zeros(0, dtype=np.int64) for _ in range(4))
        self.pioneer = np.zeros(0, dtype=bool)  # it had no sibling to borrow from
        self.given = np.zeros(0)
        self.followers: list[PerSeries] = []
        """A detector's own state per series, which is rearranged along with ours."""
        self._apply(Change(np.full(len(layout), -1), np.zeros(len(layout), dtype=bool)))

    @property
    def reach(self) -> int:
        """How many of the newest slices may be scanned: they have taught nothing, and none is muted."""
        return next((n for n, past in enumerate(reversed(self.untaught)) if past["muted"]), len(self.untaught))

    def scannable(self) -> Bools:
        """The series that are known well enough to be scanned."""
        if not self.learns_level:
            return np.ones(len(self.layout), dtype=bool)
        settled = self.taught >= min(_SETTLING, (self.warmup + 1) // 2)
        if self.learning.kind == "fixed":
            return settled & (self.seen > self.warmup)
        return settled & ~(self.pioneer & (self.seen <= self.warmup))

    def sums(self) -> tuple[Floats, Floats, Floats]:
        """Counts, exposure and dispersion over each window length, shaped (lengths, series).

        A window with muted or missing slices in it has the dispersion of the shorter one that is left.
        """
        window, reach, dispersion = self.window, self.reach, self.dispersion.value
        if len(broken := np.flatnonzero(np.minimum(self.unbroken, reach) < window.size)):
            rung = np.searchsorted(window.lengths, window.present(broken, reach), side="right") - 1
            dispersion = dispersion.copy()
            dispersion[:, broken] = dispersion[np.maximum(rung, 0), broken]
        return *window.sums(reach), dispersion

    def totals(self) -> dict[str, tuple[float, float]]:
        """Observed and expected in the newest slice, by stream, before any common factor."""
        row, group, streams = self.window.head, self.layout.group, self.layout.stream_names
        observed = np.bincount(group, self.window.counts[row], len(streams))
        common = (self.untaught and self.untaught[-1]["common"]) or 1
        expected = np.bincount(group, self.window.exposure[row] * self.level.rate, len(streams)) / common
        return {
            s: (o, e if self.ready else math.nan)
            for s, o, e in zip(streams, observed.tolist(), expected.tolist(), strict=True)
        }

    def observe(self, slice_: Slice) -> None:
        if len(slice_.late):
            self._amend(slice_)
        self._learn()
        self._apply(self.layout.admit(slice_.records))
        series = self.layout.locate(slice_.records)
        counts = self.layout.sum(series, slice_.records.count)
        present = ~np.isnan(counts)
        counts[~present] = 0
        self._estimate()
        local = self.calendar.local((slice_.start + slice_.end) // 2) if self.profiles else None
        lesson = Lesson(
            learn=slice_.learn,
            muted=slice_.muted,
            bins=[p.cycle.bin(local) for p in self.profiles if local],
            common=[],
        )
        self.untaught.append(lesson)
        if self.learns_level:
            exposure = self._seasonal_exposure(slice_, lesson, counts, present)
        else:
            exposure = self._stated_exposure(slice_, series, counts, present)
        counts[exposure == 0] = 0
        self.window.push(counts, exposure)
        counted = slice_.learn or self.ready  # a slice that teaches nothing is no part of the warm-up
        self.age += counted
        self.seen += counted
        self.unbroken = (self.unbroken + 1) * (exposure > 0)
        self.silent = np.where(counts > 0, 0, self.silent + slice_.learn)

    def _amend(self, slice_: Slice) -> None:
        self._apply(self.layout.admit(slice_.late))
        series = self.layout.locate(slice_.late)
        known = (series >= 0) & (slice_.late_age <= self.window.size)
        self.window.amend(slice_.late_age[known] - 1, series[known], slice_.late.count[known])
        self.silent[series[known & (slice_.late.count > 0)]] = 0

    def _seasonal_exposure(self, slice_: Slice, lesson: Lesson, counts: Floats, present: Bools) -> Floats:
        exposure = present.astype(np.float64)
        for profile, bin_ in zip(self.profiles, lesson["bins"], strict=True):
            exposure *= profile.factor[bin_]
        length = (slice_.end - slice_.start) / self.calendar.ms
        if length != 1 and self.calendar.length.unit in ("d", "w") and (expected := exposure @ self.level.rate):
            # The hour that daylight saving adds or takes may be as busy as any, or dead: let the total say.
            length = min(max(counts.sum() / expected, min(length, 1)), max(length, 1))
        exposure *= length
        if self.common and self.age > _SETTLING:
            expected = exposure * self.level.rate * self.scannable()
            spread = self.dispersion.value[0] + self.level.uncertainty
            factors = self.common.estimate(counts, expected, spread, self.layout.group, self.layout.regions())
            exposure *= factors[self.layout.group]
            lesson["common"] = factors.tolist()
        return exposure

    def _stated_exposure(self, slice_: Slice, series: Ints, counts: Floats, present: Bools) -> Floats:
        if self.learning.kind == "population":
            people, group = self.layout.population() * present, self.layout.group
            cases = np.bincount(group, counts * (people > 0))
            return people * (cases / np.maximum(np.bincount(group, people), 1e-300))[group]
        expected = slice_.records.numbers["expected"]
        stated = self.layout.sum(series, np.isfinite(expected).astype(np.float64)) > 0
        # No row means a count of zero, against the last expectation given.
        self.given[stated] = self.layout.sum(series, np.nan_to_num(expected))[stated]
        self.given[stated & (self.given <= 0)] = _LEAST_GIVEN
        return self.given * present

    def _learn(self) -> None:
        """From the sums that were scanned last, and from the slice that is about to leave the window."""
        if self.untaught and self.untaught[-1]["learn"]:
            # Only a sum of slices that have not taught the level is a true prediction.
            clean = next((n for n, past in enumerate(reversed(self.untaught)) if not past["learn"]), len(self.untaught))
            rungs = int(np.searchsorted(self.window.lengths, clean, side="right"))
            teaching = self.taught >= 2 if self.learns_level else self.seen > 0
            if self.learning.kind == "fixed":
                teaching &= self.seen <= self.warmup
            self.dispersion.learn(self.window, self.level, rungs, teaching, guarded=self.seen > max(self.warmup, 28))
        # While young, the delay is half the age, so that there is soon something to predict from.
        delay = min(self.window.size, max(1, (self.age + 1) // 2)) if self.learns_level else self.window.size
        if len(self.untaught) >= delay:
            row = self.window.slot(len(self.untaught) - 1)
            lesson = self.untaught.pop(0)
            if self.learns_level:
                self._teach(row, lesson)
        if self.age % _ESTIMATE_EVERY == 0:
            self._apply(self.layout.retire(self.silent > self.learning.expire))

    def _teach(self, row: int, lesson: Lesson) -> None:
        counts, exposure = self.window.counts[row], self.window.exposure[row] * lesson["learn"]
        if self.learning.kind == "fixed":
            exposure *= self.taught < self.warmup
        guarded = self.scannable() & (self.ready and self.learning.kind == "kie")
        spread = self.level.uncertainty + self.dispersion.value[0]
        counts = _guarded(counts, exposure, self.level.rate, spread, guarded, self.dispersion.in_incident())
        if lesson["common"]:
            # A storm teaches at most twice the level, so that lasting growth is still learned.
            common = np.array(lesson["common"] + [1.0] * len(self.layout.stream_names))[self.layout.group]
            counts, exposure = counts / np.maximum(1, common / 2), exposure / common
        self.level.learn(counts, exposure)
        self.taught += exposure > 0
        if self.learning.kind == "fixed" and not exposure.any():
            return  # training is over, and the profiles stay as they are
        for index, profile in enumerate(self.profiles):
            old = profile.learn(lesson["bins"][index], counts, exposure > 0, self.layout.group)
            if old is not None:
                self._restate_exposure(index, old)
        if self.learning.kind == "kie":
            self._adopt_lasting_shifts()

    def _adopt_lasting_shifts(self) -> None:
        strain = self.dispersion.strain
        # An outage is never the new normal, so its time does not count.
        np.minimum(strain[-1], self.window.size + 3, out=strain[-1], where=self.window.count_sums[-1] == 0)
        shifted = strain[-1] >= max(self.learning.bandwidth, 2 * self.window.size + 4)
        if shifted.any():
            self.level.restart(shifted, self.window.count_sums[-1, shifted], self.window.exposure_sums[-1, shifted])
            strain[:, shifted] = 0
            for profile in self.profiles:  # a cycle with a step in it shows no season
                profile.cycle_counts[:, shifted] = profile.cycle_seen[:, shifted] = 0

    def _restate_exposure(self, index: int, old: Floats) -> None:
        """A profile has changed: bring the exposure that was measured by the old one into line."""
        profile = self.profiles[index]
        self.level.rescale_exposure((profile.recent @ profile.factor) / (profile.recent @ old))
        for age, lesson in enumerate(reversed(self.untaught)):
            bin_ = lesson["bins"][index]
            self.window.exposure[self.window.slot(age)] *= profile.factor[bin_] / old[bin_]
        self.window.resum()

    def _estimate(self) -> None:
        if self.learns_level:
            self.level.estimate(self.layout.group, self.dispersion.value[0])
        else:
            self.level.rate[:], self.level.uncertainty[:] = 1, 0
        if self.age % _ESTIMATE_EVERY == 0 or self.seen.min(initial=_YOUTH) < _YOUTH or not self.ready:
            self.dispersion.estimate(self.level, self.layout.group, crowd_only=self.learning.kind == "population")

    def _apply(self, change: Change | None) -> None:
        if change is None:
            return
        group, kept = self.layout.group, change.source >= 0
        elder = np.full(len(self.layout.stream_names), -1)
        elder[group[kept][::-1]] = change.source[kept][::-1]
        sibling = np.where(change.was_zero & ~kept, elder[group], -1)
        for part in (self, self.window, self.level, self.dispersion, *self.profiles, *self.followers):
            part.rearrange(change.source, sibling)
        self.pioneer[~kept & (elder[group] < 0)] = self.age > 0
        for profile in self.profiles:
            profile.lend(np.flatnonzero(~kept), group)


@compiled
def _guarded(
    counts: Floats, exposure: Floats, rate: Floats, dispersion: Floats, guarded: Bools, in_incident: Bools
) -> Floats:
    """What each count may teach: no more than a high quantile, and nothing if it is part of an incident.

    So an outbreak does not become its own baseline, and its end is not taken for a drop.
    """
    lesson = np.zeros(len(counts))
    for i in range(len(counts)):
        mean = rate[i] * exposure[i]
        if mean > 0 and guarded[i]:
            low, high = lower_bound(mean, dispersion[i], GUARD_Z), upper_bound(mean, dispersion[i], GUARD_Z)
            lesson[i] = min(max(counts[i], low), high)
            if in_incident[i] and lesson[i] != counts[i]:
                lesson[i] = mean
        elif exposure[i] > 0:
            lesson[i] = counts[i]
    return lesson
