"""Settings of the Gaussian-process scans."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from streamscan.config.base import KeyProblem, Span
from streamscan.config.detector import SpatialSettings

MAX_EXACT_CELLS = 20


class GpSettings(SpatialSettings):
    measures: ClassVar = ("count", "value", "proportion")
    neighbors: Annotated[int, Field(ge=1, le=200)] = 10
    """Places in a neighbourhood, the centre included."""
    kernel: Literal["rbf", "matern"] = "rbf"
    """How correlation fades in space and time. `matern` has smoothness 3/2."""
    mean: Literal["constant", "linear"] = "constant"
    """The mean of the normal scores. `linear` tilts it across the map."""
    refit_every: Span | None = None
    """The longest time between fits of the model."""


class GpnsSettings(GpSettings):
    kind: Literal["gpns"]


class GpssSettings(GpSettings):
    kind: Literal["gpss"]
    search: Literal["auto", "beta_max", "grq", "stepwise", "exact"] = "auto"
    blocks: bool = False
    """Keep clusters contiguous in time: their places share one span that ends with the newest slice."""

    @model_validator(mode="after")
    def _exact_is_feasible(self) -> Self:
        if self.search == "exact" and self.neighbors > MAX_EXACT_CELLS:
            cause = f"`search: exact` tries every subset, so the limit is {MAX_EXACT_CELLS}; use `search: auto`"
            raise KeyProblem("neighbors", cause=cause)
        return self
