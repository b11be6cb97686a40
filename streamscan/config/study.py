"""Settings of SaTScan's analyses that belong to the monitor: the study period, and SaTScan's files."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from streamscan.config.base import ConfigPath, KeyProblem, Settings, Span

MAX_REPLICATES = 999_999
_Day = Annotated[
    date, Field(ge=date(1100, 1, 1), lt=date(8900, 1, 1)), WithJsonSchema({"type": "string", "format": "date"})
]


class SatscanFile(Settings):
    """A file without a header, whose fields are in SaTScan's order unless `columns` says otherwise."""

    path: ConfigPath
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    skip: Annotated[int, Field(ge=0)] = 0
    columns: tuple[Annotated[int, Field(ge=1)] | Literal["one"], ...] | None = None


_File = Annotated[
    SatscanFile,
    BeforeValidator(lambda given: {"path": given} if isinstance(given, str | Path) else given),
    WithJsonSchema({"type": ["string", "object"], "format": "path"}),
]


class DataSetSettings(Settings):
    name: str = ""
    """This is the stream of the data set's records. Each of several data sets needs its own."""
    cases: _File | None = None
    """This is the case file. It may be left out if the records come from a `topic` or another `file`."""
    controls: _File | None = None
    """This is the control file, for `score: bernoulli`."""
    population: _File | None = None
    """This is the population file, for `score: kulldorff`. It also serves records from a `topic` or another `file`."""
    dated: bool = True
    """If this is false, the case and control files have no column of dates, and `study` gives the period."""


class ZoneSettings(Settings):
    coordinates: _File | None = None
    """This is a SaTScan coordinates file. It takes the place of `locations` if its name does not end in `.geo`."""
    centers: _File | None = None
    """This is SaTScan's grid file. Zones grow around its points, and not around the places."""
    network: _File | None = None
    """This is SaTScan's network file. Zones grow by the shortest path along its links."""
    neighbors: _File | None = None
    """This is SaTScan's neighbors file. Each line gives a centre, and then the places in the order that they join."""
    population: _File | None = None
    """This is SaTScan's max circle size file, which gives each place a size."""
    max_share: Annotated[float, Field(gt=0, le=1)] = 0.5
    """A zone holds at most this share of the sizes in the `population` file above."""

    @model_validator(mode="after")
    def _one_way_to_grow(self) -> Self:
        given = [key for key in ("centers", "network", "neighbors") if getattr(self, key)]
        if len(given) > 1:
            raise KeyProblem(given[1], cause="zones follow only one of a grid file, a network and a neighbors file")
        if "max_share" in self.model_fields_set and not self.population:
            raise KeyProblem("max_share", cause="needs `population` beside it")
        return self

    @property
    def shapes_zones(self) -> bool:
        return bool(self.centers or self.network or self.neighbors or self.population)


class StudySettings(Settings):
    first_day: _Day | None = None
    """`scan` leaves out the records before this day. By default the study begins with the feed's first slice."""
    last_day: _Day | None = None
    """`scan` leaves out the records after this day. Slices of a day or longer are counted back from it, in every
    command. In `scan`, a remainder joins the first slice."""
    replicates: Annotated[int, Field(ge=0, le=MAX_REPLICATES)] = 999
    """`scan` runs this many Monte Carlo replicates, unless `--replicates` is given."""
    p_value: Literal["standard", "sequential", "gumbel", "auto"] = "standard"
    """`standard` ranks a score among all replicates. `sequential` stops early if the best cluster is plainly not
    significant. `gumbel` fits a tail to the replicates. `auto` is SaTScan's default: sequential, with Gumbel p-values
    for the strongest clusters."""
    stop_after: Annotated[int, Field(ge=1)] = 50
    """A sequential simulation stops once this many replicates have reached the best cluster's score."""
    frequency: Span | None = None
    """The analysis is repeated this often, which scales the recurrence intervals of `scan`. The default is a slice."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise KeyProblem("last_day", cause="must not come before the study's first day")
        return self


def implied_files(monitor: dict[str, Any]) -> dict[str, Any]:
    """The `file` and `locations` that a monitor's keys imply before they are validated."""

    def inner(value: Any, *keys: str | int) -> Any:
        for key in keys:
            value = dict(enumerate(value)) if isinstance(value, list | tuple) else value
            value = value.get(key) if isinstance(value, dict) else getattr(value, str(key), None)
        return value if isinstance(value, str | Path) else value and inner(value, "path")

    paths = {"file": inner(monitor, "data_sets", 0, "cases"), "locations": inner(monitor, "zones", "coordinates")}
    return {key: path for key, path in paths.items() if path}
