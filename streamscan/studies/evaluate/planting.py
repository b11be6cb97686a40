"""The incidents that are planted, and how they change a slice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Ints
from streamscan.config.detector import DetectorSettings, ScanSettings, SpatialSettings
from streamscan.ingest.batch import Batch, Labels
from streamscan.timeline.places import Places
from streamscan.timeline.slice import Slice

DURATIONS = {"step": 12, "pulse": 3, "silence": 12, "round": 6, "irregular": 6}
"""In slices."""
_CLUSTER_SIZE = 5
_LEAST_USUAL = 0.5  # per slice: a rise in a series that is nearly always empty would add nothing
_NEW_WORDS = ("zorvic", "plenthar", "quibrous", "maldrix", "ostrave", "wendigar")


def shapes_for(detector: DetectorSettings, leaves_silences: bool) -> tuple[str, ...]:
    """What a detector is meant to find."""
    if isinstance(detector, SpatialSettings):
        return ("round", "irregular")
    if detector.kind == "gap":
        return ("silence",)
    silences = isinstance(detector, ScanSettings) and -1 in detector.signs and not leaves_silences
    return ("step", "pulse", *(("silence",) if silences else ()))


@dataclass(frozen=True)
class Plant:
    column: str
    targets: list[str]
    """The values of `column` that are affected: one series, or the places of a cluster."""
    stream: str | None
    """For a cluster, the one stream that is affected."""
    factor: float
    past: Batch
    """Recent records of that stream: they give the usual level, and the attributes of added records."""
    past_slices: int

    def apply(self, slice_: Slice, season: float, rng: np.random.Generator) -> Slice:
        """`season` is how busy this slice is expected to be, relative to the recent ones."""
        records = slice_.records
        hit = self._target_of(records) >= 0
        if "value" in records.numbers:
            shift = np.log2(self.factor) * 2 * np.nanstd(self.past.numbers["value"])
            records = replace(records, numbers=records.numbers | {"value": records.numbers["value"] + shift * hit})
        elif self.factor < 1:
            kept = rng.binomial(np.nan_to_num(records.count).astype(np.int64), self.factor)
            if "total" in records.numbers and not self.factor:
                records = replace(records, numbers=records.numbers | {"total": records.numbers["total"] * ~hit})
            records = replace(records, count=np.where(hit & ~np.isnan(records.count), kept, records.count))
        else:
            records = Batch.concat([records, self._extra(slice_.start, season, rng)])
        return replace(slice_, records=records)

    def overlap(self, found: Sequence[Detection]) -> float:
        """The best Jaccard index of a detection with the targets."""
        targets = set(self.targets)
        named = (set(d.locations if self.stream is not None else d.members) for d in found)
        return max((len(names & targets) / len(names | targets) for names in named), default=0.0)

    def _target_of(self, records: Batch) -> Ints:
        """Each record's position in `targets`, or -1."""
        labels = records.labels[self.column]
        position = np.full(len(labels.names), -1)
        for index, target in enumerate(self.targets):
            if target in labels.names:
                position[labels.names.index(target)] = index
        return np.where(_in_stream(records, self.stream), position[labels.codes], -1)

    def _extra(self, time: int, season: float, rng: np.random.Generator) -> Batch:
        totals = np.bincount(self._target_of(self.past) + 1, np.nan_to_num(self.past.count), len(self.targets) + 1)
        usual = np.maximum(totals[1:] / self.past_slices * season, _LEAST_USUAL)
        # Up to 20 records a target, each modelled on a past one, share the added events.
        events = rng.poisson((self.factor - 1) * usual)
        count = np.concatenate([rng.multinomial(n, np.full(20, 1 / 20)) for n in events]).astype(np.float64)
        target = np.repeat(np.arange(len(events)), 20)[count > 0]
        labels = self.past[rng.integers(len(self.past), size=len(target))].labels
        labels[self.column] = Labels(target, self.targets)
        if "text" in labels:
            labels["text"] = Labels.of(" ".join(rng.choice(_NEW_WORDS, 4, replace=False)) for _ in target)
        numbers = {name: np.full(len(target), 0.0 if name == "total" else np.nan) for name in self.past.numbers}
        return Batch(np.full(len(target), time), count[count > 0], labels, numbers)


def in_series(column: str, factor: float, past: Batch, slices: int, rng: np.random.Generator) -> Plant:
    """An incident in one of the series that were active lately."""
    return Plant(column, [_any_name(past.labels[column], rng)], None, factor, past, slices)


def in_places(places: Places, shape: str, factor: float, past: Batch, slices: int, rng: np.random.Generator) -> Plant:
    """A cluster around a place that was active lately: its nearest places, or a random half of twice as many."""
    stream = _any_name(past.labels["stream"], rng)
    past = past[_in_stream(past, stream)]
    active = np.unique(places.find(past.labels["location"]))
    centre = rng.choice(active[active >= 0] if active.max() >= 0 else len(places))
    near = np.array([centre])
    if places.has_coordinates:
        points = places.points()
        size = max(1, min(_CLUSTER_SIZE, len(places) // 4))
        near = np.argsort(np.linalg.norm(points - points[centre], axis=1), kind="stable")
        near = near[:size] if shape == "round" else rng.choice(near[: 2 * size], size, replace=False)
    return Plant("location", [places.names[place] for place in near], stream, factor, past, slices)


def _any_name(labels: Labels, rng: np.random.Generator) -> str:
    names = sorted(labels.names[code] for code in np.unique(labels.codes))
    return names[rng.integers(len(names))]


def _in_stream(records: Batch, stream: str | None) -> Bools:
    if stream is None:
        return np.ones(len(records), dtype=bool)
    labels = records.labels["stream"]
    return np.array([name == stream for name in labels.names], dtype=bool)[labels.codes]
