"""`circle`: a round cluster of counts, or one of SaTScan's analyses."""

import numpy as np

from streamscan.baselines.spatial import Expectation
from streamscan.detectors.counts.analysis import Analysis
from streamscan.detectors.counts.cylinders import StudyAnalysis, scan_of, zones_of
from streamscan.detectors.counts.detector import CountDetector
from streamscan.detectors.counts.settings import CircleSettings
from streamscan.detectors.counts.study import Study
from streamscan.scans.counts.circles import Circles
from streamscan.scans.counts.evidence import Cluster

_PLACES_IN_CACHE = 200


class Circle(CountDetector[CircleSettings]):
    Settings = CircleSettings

    def arrange(self) -> None:
        if not self.settings.follows_satscan:
            self.rings = self.nearest()
            parts = len(self.places) // _PLACES_IN_CACHE if self.places.has_coordinates else 0
            self.route = np.argsort(self.places.split(parts), kind="stable") if parts else None
        elif len(self.places) and not self.context.once:  # a single analysis waits until it knows the population
            self.zones = zones_of(self.settings, self.context.monitor, self.places)

    def work(self, streams: int) -> float:
        return float(streams * (self.zones.rings if self.settings.follows_satscan else self.rings).sizes.sum())

    def analyse(self, expectation: Expectation, signs: tuple[int, ...]) -> Analysis | StudyAnalysis:
        if not isinstance(expectation, Study):
            return super().analyse(expectation, signs)
        settings, monitor = self.settings, self.context.monitor
        at_risk = np.sum([model.at_risk for model in expectation.models], axis=0)
        share = (at_risk, settings.max_share) if settings.max_share else None
        if self.context.once:
            self.zones = zones_of(settings, monitor, self.places, share)
        zones = self.zones.within(share) if share and not self.context.once else self.zones
        return StudyAnalysis(scan_of(settings, monitor, expectation, zones, self.window, signs), expectation)

    def search(self, expectation: Expectation) -> Circles:
        members, sizes = self.rings.members, self.rings.sizes
        if self.settings.max_share:
            people = self.context.geography.population
            if people is None:
                people = expectation.expected.sum(axis=(0, 1))
            fits = people[members].cumsum(axis=1) <= self.settings.max_share * people.sum() * (1 + 1e-12)
            sizes = np.minimum(sizes, fits.sum(axis=1))
        return Circles(members, sizes, self.settings.combine == "separate", self.route)

    def locations(self, cluster: Cluster) -> tuple[str, ...]:
        return () if self.settings.is_temporal else super().locations(cluster)
