"""Settings of the count scans."""

from typing import Literal

from streamscan.config.base import Length
from streamscan.config.detector import SpatialSettings


class CountSettings(SpatialSettings):
    score: Literal["auto", "poisson", "gaussian", "kulldorff", "permutation"] = "auto"


class CircleSettings(CountSettings):
    kind: Literal["circle"]
    radius: Length | None = None


class SubsetSettings(CountSettings):
    kind: Literal["subset"]
    combine: Literal["pooled", "separate"] = "pooled"


class GraphSettings(CountSettings):
    kind: Literal["graph"]
