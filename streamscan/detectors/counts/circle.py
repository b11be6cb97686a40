"""`circle`: a round cluster of counts."""

import numpy as np

from streamscan.baselines.spatial import Expectation
from streamscan.detectors.counts.detector import CountDetector
from streamscan.detectors.counts.settings import CircleSettings
from streamscan.detectors.counts.study import Study
from streamscan.scans.counts.circles import Circles

_PLACES_IN_CACHE = 200


class Circle(CountDetector[CircleSettings]):
    Settings = CircleSettings

    def arrange(self) -> None:
        self.rings = self.nearest()
        parts = len(self.places) // _PLACES_IN_CACHE if self.places.has_coordinates else 0
        self.route = np.argsort(self.places.split(parts), kind="stable") if parts else None

    def work(self, streams: int) -> float:
        return float(streams * self.rings.sizes.sum())

    def search(self, expectation: Expectation) -> Circles:
        members, sizes = self.rings.members, self.rings.sizes
        if self.settings.max_share:
            people = self.context.geography.population
            if isinstance(expectation, Study):
                people = expectation.fitted.sum(axis=(0, 1))
            elif people is None:
                people = expectation.expected.sum(axis=(0, 1))
            fits = people[members].cumsum(axis=1) <= self.settings.max_share * people.sum() * (1 + 1e-12)
            sizes = np.minimum(sizes, fits.sum(axis=1))
        return Circles(members, sizes, self.settings.combine == "separate", isinstance(expectation, Study), self.route)
