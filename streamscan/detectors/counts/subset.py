"""`subset`: an irregular cluster of counts, over any subset of streams."""

from streamscan.baselines.spatial import Expectation
from streamscan.detectors.counts.detector import CountDetector
from streamscan.detectors.counts.settings import SubsetSettings
from streamscan.scans.counts.subsets import Subsets


class Subset(CountDetector[SubsetSettings]):
    Settings = SubsetSettings

    def arrange(self) -> None:
        self.rings = self.neighbourhoods()

    def work(self, streams: int) -> float:
        return float(streams**2 * self.rings.sizes.sum())

    def search(self, expectation: Expectation) -> Subsets:
        return Subsets(self.rings.members, self.rings.sizes, self.settings.combine == "separate")
