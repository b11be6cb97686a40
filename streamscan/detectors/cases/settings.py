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
    """A cluster may be confined to some values of these record fields, such as age band and sex. Values are labels, so
    put ages in bands. An absent value is the empty label."""

    def label_fields(self) -> tuple[str, ...]:
        return self.attributes


class SubgroupSettings(CaseSettings):
    kind: Literal["subgroup"]
    """`subgroup` finds a cluster that is confined to part of the population."""


class TopicSettings(CaseSettings):
    kind: Literal["topic"]
    """`topic` finds a cluster of records whose `text` uses new words."""
    topics: Annotated[int, Field(ge=1, le=MAX_TOPICS)] = 25
    """This many background topics describe the history, and at most this many new topics describe the window."""
    quote: Annotated[int, Field(ge=0, le=MAX_QUOTES)] = 0
    """An alert's summary quotes this many of the cluster's records, 200 characters of each. They may be
    confidential."""

    def label_fields(self) -> tuple[str, ...]:
        return (*self.attributes, "text")
