"""SaTScan's population file: location, date, population, covariates."""

from datetime import date

import numpy as np

from streamscan.arrays import distinct_rows
from streamscan.config.study import SatscanFile
from streamscan.errors import InputError
from streamscan.ingest.censuses import Censuses
from streamscan.ingest.satscan.rows import MONTH_ONLY, YEAR_ONLY, TextRows

MAX_CENSUS_CELLS = 50_000_000


def read_censuses(file: SatscanFile, encoding: str | None, near: date | None) -> Censuses:
    """A year means 1 July, and a month its 15th. A two-digit year is the one closest to `near`."""
    rows = TextRows(file, ["location", "date", "population"], encoding)
    days, precisions = rows.days(1, near)
    july = (days.astype("datetime64[D]").astype("datetime64[M]") + 6).astype("datetime64[D]").astype(np.int64)
    days, census = np.unique(
        np.where(precisions == YEAR_ONLY, july, days + 14 * (precisions == MONTH_ONLY)), False, True
    )
    places = rows.labels(0)
    examples, category = distinct_rows([rows.labels(column).codes for column in range(3, rows.width)], len(rows))
    shape = (len(days), len(examples), len(places.names))
    if shape[0] * shape[1] * shape[2] > MAX_CENSUS_CELLS:
        raise InputError(f"{file.path}: its dates × categories × places are more than {MAX_CENSUS_CELLS:,}")
    people, counted = np.zeros(shape), np.zeros(shape[::2], dtype=bool)
    np.add.at(people, (census, category, places.codes), rows.numbers(2, "the population"))
    counted[census, places.codes] = True
    for place in np.flatnonzero(~counted.all(axis=0)):
        known = counted[:, place]
        people[..., place] = np.transpose([np.interp(days, days[known], own) for own in people[known, :, place].T])
    return Censuses(days.astype(np.float64), [tuple(rows.rows[row][3:]) for row in examples], places.names, people)
