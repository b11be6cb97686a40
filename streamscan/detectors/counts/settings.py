"""Settings of the count scans."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from streamscan.config.base import Length
from streamscan.config.detector import SpatialSettings

DEFAULT_NEIGHBORS = 15


class CountSettings(SpatialSettings):
    measures: ClassVar = ("count", "proportion")
    score: Literal["auto", "poisson", "gaussian", "kulldorff", "permutation"] = "auto"
    """`auto` allows for overdispersion. `kulldorff` and `permutation` are SaTScan's models."""
    radius: Length | None = None
    """The farthest that a neighbourhood reaches from its centre."""


class NeighbourhoodSettings(CountSettings):
    combine: Literal["pooled", "separate"] = "pooled"
    """Whether the affected streams share one relative risk (Burkom) or each has its own (Kulldorff)."""

    @model_validator(mode="before")
    @classmethod
    def _limit_by_default(cls, given: Any) -> Any:
        """Any other limit lifts the default one, and so does `neighbors: null`."""
        if isinstance(given, dict) and not (given.get("radius") or given.get("max_share")):
            return {"neighbors": DEFAULT_NEIGHBORS, **given}
        return given


class CircleSettings(NeighbourhoodSettings):
    kind: Literal["circle"]
    max_share: Annotated[float, Field(gt=0, le=1)] | None = None
    """The largest share of the population that a circle may hold."""


class SubsetSettings(NeighbourhoodSettings):
    kind: Literal["subset"]


class GraphSettings(CountSettings):
    kind: Literal["graph"]
    max_steps: Annotated[int, Field(ge=1000, le=10**12)] = 20_000_000
    """How many edges one search may follow before it settles for a set that is not proven best."""
