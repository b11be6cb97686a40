"""Settings of the scans over case-level records."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from streamscan.config.detector import SpatialSettings

MAX_ATTRIBUTES = 100
MAX_TOPICS = 200
MAX_QUOTES = 20


def _own_fields(names: tuple[str, ...]) -> tuple[str, ...]:
    for position, name in enumerate(names):
        if not name or not name.isprintable():
            raise ValueError(f"{name!r} is not the name of a field")
        if name in ("stream", "location"):
            raise ValueError(f"{name!r} is always scanned; leave it out")
        if name == "text":
            raise ValueError("'text' is free text, which `kind: topic` reads by itself; leave it out")
        if name in names[:position]:
            raise ValueError(f"{name!r} is listed twice")
    return names


class CaseSettings(SpatialSettings):
    attributes: Annotated[tuple[str, ...], Field(max_length=MAX_ATTRIBUTES), AfterValidator(_own_fields)] = ()
    """Record fields with a few values each, such as an age band, to which a cluster may be confined."""

    def label_fields(self) -> tuple[str, ...]:
        return self.attributes


class SubgroupSettings(CaseSettings):
    kind: Literal["subgroup"]


class TopicSettings(CaseSettings):
    kind: Literal["topic"]
    topics: Annotated[int, Field(ge=1, le=MAX_TOPICS)] = 25
    """How many background topics describe the history, and at most how many new ones the window."""
    quote: Annotated[int, Field(ge=0, le=MAX_QUOTES)] = 0
    """How many of a cluster's records to quote in an alert's summary. They may be confidential."""

    def label_fields(self) -> tuple[str, ...]:
        return (*self.attributes, "text")
