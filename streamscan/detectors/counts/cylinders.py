"""`circle` under SaTScan's scores: its zones, windows and directions, from the settings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.base import KeyProblem
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.detectors.counts.settings import MEASURES, CircleSettings
from streamscan.detectors.counts.study import Study
from streamscan.errors import InputError
from streamscan.ingest.geography import SATSCAN_RADIUS_KM
from streamscan.scans.counts.evidence import Cluster
from streamscan.scans.scores import Rule
from streamscan.scans.study import zones
from streamscan.scans.study.analysis import CylinderScan, Direction, windows_of
from streamscan.scans.study.zones import Limits, Share, Zones
from streamscan.timeline.places import Places

MAX_WINDOWS = 5_000_000


@dataclass
class StudyAnalysis:
    """A `CylinderScan` whose windows end with the newest slice, as a streaming detector sees it."""

    scan: CylinderScan
    expectation: Study

    @property
    def durations(self) -> Ints:
        return np.arange(len(self.expectation.counts)) + 1

    @property
    def batch(self) -> int:
        return self.scan.batch

    def top_score(self) -> float:
        return self.scan.top_score()

    def clusters(self, floor: float) -> Iterator[tuple[int, Cluster]]:
        for found in self.scan.clusters(floor):
            yield found.sign, Cluster(found.score, found.end - found.start - 1, found.data_sets, found.places)

    def amounts(self, cluster: Cluster) -> tuple[float, float]:
        cells = np.ix_(-1 - np.arange(cluster.duration + 1), cluster.streams, cluster.places)
        return float(self.expectation.observed[cells].sum()), float(self.expectation.expected[cells].sum())

    def simulate(self, rng: np.random.Generator, runs: int, length: int) -> Floats:
        return self.scan.replicates(rng, runs, length)


def check_fit(detector: CircleSettings, monitor: MonitorSettings, window: int) -> None:
    """Raises KeyProblem, with the detector's key, if the monitor cannot run this analysis."""
    if monitor.measure != (measure := MEASURES.get(detector.score, "count")):
        advice = "has no use for a `total`; use `bernoulli`, or leave `score` out"
        raise KeyProblem("score", cause=advice if measure == "count" else f"needs `measure: {measure}`")
    if monitor.reporting_delay and detector.score not in ("permutation", "bernoulli"):
        raise KeyProblem("score", cause="cannot allow for `reporting_delay`; leave `score` out")
    if monitor.periods and detector.has_values:
        raise KeyProblem("score", cause="cannot leave out `periods`")
    if detector.weekdays and monitor.slice.ms != DAY:
        raise KeyProblem("weekdays", cause="needs slices of one day")
    if detector.min_window and detector.min_window.slices(monitor.slice) > window:
        raise KeyProblem("min_window", cause="is longer than the longest window")
    if detector.ellipses and (monitor.zones.network or monitor.zones.neighbors):
        raise KeyProblem("ellipses", cause="cannot follow a network or a neighbors file")
    if detector.ellipses and (monitor.grid or monitor.format.coordinates == "latlon"):
        raise KeyProblem("ellipses", cause="needs x,y coordinates, not latitude and longitude")
    if detector.radius and monitor.zones.neighbors:
        raise KeyProblem("radius", cause="a neighbors file has no distances")
    if detector.analysis != "spatial" and not all(data_set.dated for data_set in monitor.data_sets):
        raise KeyProblem("analysis", cause="needs the dates of the cases")


def zones_of(detector: CircleSettings, monitor: MonitorSettings, places: Places, share: Share | None = None) -> Zones:
    """`share` is the limit on the population at risk, if that is known yet."""
    geography, count = places.geography, len(places)
    if detector.is_temporal:
        return zones.listed([[0]], 1, Limits())
    shares = [share, None if geography.sizes is None else (geography.sizes, monitor.zones.max_share)]
    limits = Limits(detector.neighbors, shares=tuple(filter(None, shares)))
    position = {name: index for index, name in enumerate(places.names)}
    if geography.rings:
        return zones.listed([[position[name] for name in ring] for ring in geography.rings], count, limits)
    if geography.links is not None:
        ends = np.array([[position[name] for name in link] for link in geography.links], dtype=np.int64).reshape(-1, 2)
        limits = replace(limits, radius=detector.radius.amount if detector.radius else math.inf)
        return zones.along(ends, np.array(list(geography.links.values())), count, limits)
    if not places.has_coordinates:
        if detector.radius or detector.ellipses or geography.centres is not None:
            raise InputError("`radius`, `ellipses` and `zones.centers` need a `locations` file with coordinates")
        return zones.listed(np.arange(count)[:, None].tolist(), count, limits)
    if detector.ellipses and places.on_sphere:
        raise InputError("`ellipses` needs x,y coordinates; for a SaTScan file, set `format: {coordinates: xy}`")
    centres = places.points() if geography.centres is None else places.as_points(geography.centres)
    limits = replace(limits, radius=places.chord(detector.radius, SATSCAN_RADIUS_KM))
    return zones.around(places.points(), centres, limits, (detector.ellipses or {}).items(), detector.ellipse_penalty)


def scan_of(
    detector: CircleSettings, monitor: MonitorSettings, study: Study, within: Zones, window: int, signs: tuple[int, ...]
) -> CylinderScan:
    slices = len(study.models[0].observed)
    shortest = detector.min_window.slices(monitor.slice) if detector.min_window else 1
    if shortest > slices:
        raise InputError(f"the shortest window has {shortest:,} slices, but the study period has only {slices:,}")
    if not detector.is_prospective and slices * min(window, slices) > MAX_WINDOWS:
        raise InputError(f"slices × the longest window may be {MAX_WINDOWS:,}; use longer slices or a shorter window")
    directions = []
    for sign in (1,) if detector.score == "multinomial" else signs:
        own = detector.min_count_low if sign < 0 else None
        rule = Rule(sign, float(detector.min_count if own is None else own), float(detector.min_ratio))
        directions.append(Direction(rule, counts_expected=sign < 0 and own is None))
    windows = windows_of(slices, shortest, window, detector.is_prospective)
    return CylinderScan(study.models, within, windows, directions, pooled=detector.combine == "pooled")
