"""Settings of the Gaussian-process scans."""

from typing import Literal

from streamscan.config.detector import SpatialSettings


class GpSettings(SpatialSettings):
    pass


class GpnsSettings(GpSettings):
    kind: Literal["gpns"]


class GpssSettings(GpSettings):
    kind: Literal["gpss"]
    search: Literal["auto", "beta_max", "grq", "stepwise", "exact"] = "auto"
    blocks: bool = False
