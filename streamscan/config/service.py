"""The whole configuration: monitors, and the service around them."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from streamscan.config.base import ConfigPath, KeyProblem, Settings
from streamscan.config.monitor import MonitorSettings


class Config(Settings):
    monitors: Annotated[tuple[MonitorSettings, ...], Field(min_length=1)]
    state: ConfigPath | None = None

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [monitor.name for monitor in self.monitors]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise KeyProblem("monitors", index, "name", cause=f"two monitors are named {name!r}")
        return self
