"""Settings of the count scans."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from streamscan.config.base import KeyProblem, Length, Span
from streamscan.config.detector import SpatialSettings

DEFAULT_NEIGHBORS = 15
SATSCAN_SCORES = ("kulldorff", "permutation", "bernoulli", "normal", "ordinal", "multinomial", "exponential")
MEASURES = {"bernoulli": "proportion", "normal": "value", "exponential": "value"}  # the others need counts
_CircleScore = Literal[
    "auto", "poisson", "gaussian", "kulldorff", "permutation",
    "bernoulli", "normal", "ordinal", "multinomial", "exponential",
]  # fmt: skip
_OWN_FIELDS = {"ordinal": ("category",), "multinomial": ("category",), "exponential": ("censored",)}
_WORKS_WITH = {
    "weekdays": ("kulldorff", "permutation"),
    "covariates": ("kulldorff", "permutation"),
    "trend": ("kulldorff",),
    **dict.fromkeys(("analysis", "min_window", "min_count_low", "ellipses", "ellipse_penalty"), SATSCAN_SCORES),
}


class CountSettings(SpatialSettings):
    measures: ClassVar = ("count", "proportion")
    score: Literal["auto", "poisson", "gaussian", "kulldorff", "permutation"] = "auto"
    """This chooses the likelihood ratio. `auto` allows for overdispersion. `kulldorff` and `permutation` are SaTScan's
    discrete Poisson and space-time permutation models."""
    radius: Length | None = None
    """A neighbourhood reaches at most this far from its centre. Write it like `3km`, or as a plain number for x,y
    coordinates."""

    @property
    def follows_satscan(self) -> bool:
        return self.score in SATSCAN_SCORES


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
    and `permutation`, and when the locations have none. Under SaTScan's other scores it is a share of the
    individuals."""
    score: _CircleScore = "auto"  # type: ignore[assignment]
    """This chooses the likelihood ratio. `auto` allows for overdispersion. From `kulldorff`, the discrete Poisson
    model, onwards they are SaTScan's scores. Only `scan` runs the last four."""
    analysis: Literal["prospective", "retrospective", "spatial", "temporal", "prospective-temporal"] = "prospective"
    """Under SaTScan's scores, a `prospective` window ends with the last slice, and a `retrospective` one anywhere.
    `spatial` takes the study period whole, and the two temporal analyses take all places together. Only `scan` runs
    those that are not prospective."""
    min_window: Span | None = None
    """Under SaTScan's scores, this is the shortest duration scanned. The default is one slice."""
    min_count_low: Annotated[float, Field(ge=0)] | None = None
    """Under SaTScan's scores, a drop is reported only if it observes at least this many events, and `min_count` then
    applies only to rises."""
    weekdays: bool = False
    """If this is true, each day of the week has its own baseline: at each place under `permutation`, and over all
    places under `kulldorff`. Slices must be one day."""
    covariates: Annotated[tuple[str, ...], Field(max_length=20)] = ()
    """`kulldorff` and `permutation` are adjusted for these record fields. They name the covariates of SaTScan's files
    in order."""
    trend: Literal["loglinear", "stratified"] | Annotated[float, Field(gt=-100, le=10_000)] | None = None
    """`kulldorff` is adjusted for a trend that all places share. `loglinear` fits one, `stratified` compares places
    only within each slice, and a number is a known growth in percent a year."""
    ellipses: dict[Annotated[float, Field(gt=1, le=1000)], Annotated[int, Field(ge=1, le=360)]] | None = None
    """Under SaTScan's scores, zones are also ellipses, on x,y coordinates. This maps each ratio of the axes to its
    number of directions. SaTScan's are `{1.5: 4, 2: 6, 3: 9, 4: 12, 5: 15}`."""
    ellipse_penalty: Annotated[float, Field(ge=0, le=10)] = 0.5
    """The score of an ellipse with ratio s is multiplied by 4s/(1+s)² to this power. SaTScan's medium penalty is 0.5,
    and its strong one is 1."""

    @model_validator(mode="after")
    def _keys_fit_the_score(self) -> Self:
        for key, scores in _WORKS_WITH.items():
            if getattr(self, key) != type(self).model_fields[key].default and self.score not in scores:
                raise KeyProblem(key, cause=f"applies only to the scores {', '.join(scores)}")
        if self.score == "permutation" and (self.analysis == "spatial" or self.is_temporal):
            raise KeyProblem("analysis", cause="the permutation model needs both space and time")
        if self.trend == "stratified" and self.is_temporal:
            raise KeyProblem("trend", cause="comparing only within each slice leaves no temporal cluster to find")
        if self.min_ratio != 1 and self.score in ("normal", "ordinal", "multinomial"):
            raise KeyProblem("min_ratio", cause=f"`score: {self.score}` has no ratio of observed to expected")
        unused = ("window", "min_window", "weekdays", "trend") if self.analysis == "spatial" else ()
        for key in ("radius", "max_share", "ellipses") if self.is_temporal else unused:
            if getattr(self, key):
                raise KeyProblem(key, cause=f"does not apply to a {self.analysis} analysis")
        if clash := {"stream", "location"} & set(self.covariates):
            raise KeyProblem("covariates", cause=f"{min(clash)!r} cannot be a covariate")
        return self

    @property
    def measures(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*CountSettings.measures, *["value"] * self.has_values)

    @property
    def has_values(self) -> bool:
        return self.score in ("normal", "exponential")

    @property
    def is_temporal(self) -> bool:
        return self.analysis.endswith("temporal")

    @property
    def is_prospective(self) -> bool:
        return self.analysis.startswith("prospective")

    @property
    def follows_zones(self) -> bool:
        return self.follows_satscan and not self.is_temporal

    @property
    def is_one_off(self) -> bool:
        """Whether only `scan` can run it."""
        return not self.is_prospective or self.score in SATSCAN_SCORES[3:]

    def label_fields(self) -> tuple[str, ...]:
        return _OWN_FIELDS.get(self.score, self.covariates)


class SubsetSettings(NeighbourhoodSettings):
    kind: Literal["subset"]
    """`subset` finds a cluster of counts in any subset of a neighbourhood."""


class GraphSettings(CountSettings):
    kind: Literal["graph"]
    """`graph` finds a cluster of counts in a connected set of places."""
    max_steps: Annotated[int, Field(ge=1000, le=10**12)] = 20_000_000
    """One search may follow this many edges before it settles for a set that is not proven best."""
