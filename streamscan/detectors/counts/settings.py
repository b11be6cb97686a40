"""Settings of the count scans."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from streamscan.config.base import Length
from streamscan.config.detector import SpatialSettings

DEFAULT_NEIGHBORS = 15


class CountSettings(SpatialSettings):
    measures: ClassVar = ("count", "proportion")
    score: Literal["auto", "poisson", "gaussian", "kulldorff", "permutation"] = "auto"
    """This chooses the likelihood ratio. `auto` allows for overdispersion. `kulldorff` and `permutation` are SaTScan's
    discrete Poisson and space-time permutation models."""
    radius: Length | None = None
    """A neighbourhood reaches at most this far from its centre. Write it like `3km`, or as a plain number for x,y
    coordinates."""


class NeighbourhoodSettings(CountSettings):
    combine: Literal["pooled", "separate"] = "pooled"
    """With `pooled`, the affected streams share one relative risk (Burkom). With `separate`, each has its own
    (Kulldorff)."""

    @model_validator(mode="before")
    @classmethod
    def _limit_by_default(cls, given: Any) -> Any:
        """Any other limit lifts the default one, and so does `neighbors: null`."""
        if isinstance(given, dict) and not (given.get("radius") or given.get("max_share")):
            return {"neighbors": DEFAULT_NEIGHBORS, **given}
        return given


class CircleSettings(NeighbourhoodSettings):
    kind: Literal["circle"]
    """`circle` finds a round cluster of counts, as SaTScan does."""
    max_share: Annotated[float, Field(gt=0, le=1)] | None = None
    """A circle holds at most this share of the population. Expected cases stand for the population under `kulldorff`
    and `permutation`, and when the locations have none."""


class SubsetSettings(NeighbourhoodSettings):
    kind: Literal["subset"]
    """`subset` finds a cluster of counts in any subset of a neighbourhood."""


class GraphSettings(CountSettings):
    kind: Literal["graph"]
    """`graph` finds a cluster of counts in a connected set of places."""
    max_steps: Annotated[int, Field(ge=1000, le=10**12)] = 20_000_000
    """One search may follow this many edges before it settles for a set that is not proven best."""
