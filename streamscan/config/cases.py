"""Settings of the scans over case-level records."""

from typing import Literal

from streamscan.config.detector import SpatialSettings


class CaseSettings(SpatialSettings):
    attributes: tuple[str, ...] = ()

    def label_fields(self) -> tuple[str, ...]:
        return self.attributes


class SubgroupSettings(CaseSettings):
    kind: Literal["subgroup"]


class TopicSettings(CaseSettings):
    kind: Literal["topic"]

    def label_fields(self) -> tuple[str, ...]:
        return (*self.attributes, "text")
