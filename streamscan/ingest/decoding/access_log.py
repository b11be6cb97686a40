"""Parses web servers' access logs in the common and combined formats of Apache and nginx."""

import re
from collections.abc import Sequence

import numpy as np

from streamscan.arrays import Ints
from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.chunk import Grid
from streamscan.ingest.limits import MAX_RECORD_BYTES, TOO_LARGE

LOG_FIELDS = ("time", "vhost", "client", "user", "method", "path", "status", "bytes", "referrer", "agent")
_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MONTHS = {name: f"{number:02}" for number, name in enumerate(_MONTH_NAMES, 1)}
_QUOTED = r'"((?:[^"\\]++|\\.)*+)"'
# A virtual host may come first and a proxy may list several clients. Whatever follows the known fields is ignored.
_LINE = re.compile(
    r"\s*+(?:([^\s,]++) )??((?:[^\s,]++, )*+\S++) \S++ (\S++) "
    r"\[(\d\d)/(\w{3})/(\d{4}):(\d\d:\d\d:\d\d(?:\.\d++)?) ?([-+]\d{4})?\] "
    rf"{_QUOTED} (\d{{3}}|-) (\d++|-)(?: {_QUOTED} {_QUOTED})?(?:\s|$)"
)


def log_cells(line: bytes) -> tuple[str, ...] | None:
    """The cells of LOG_FIELDS, or None if this is no line of an access log. A dash becomes an empty cell."""
    if not (match := _LINE.match(line.decode(errors="replace"))):
        return None
    vhost, client, user, day, month, year, clock, zone, request, *rest = match.groups("")
    time = f"{year}-{_MONTHS.get(month.title(), month)}-{day}T{clock}{zone}"
    method, _, target = request.partition(" ")
    # Without its query, a path repeats, and so can name a series. A request that is not HTTP has neither part.
    path = target.rsplit(" HTTP/", 1)[0].partition("?")[0]
    cells = (time, vhost, client, user, method if target else "", path, *rest)
    return tuple("" if cell == "-" else cell for cell in cells)


def parse_log(lines: Sequence[bytes], positions: Ints) -> Grid:
    rows = [log_cells(line) if len(line) <= MAX_RECORD_BYTES else None for line in lines]
    sound = np.array([row is not None for row in rows], dtype=bool)
    rejections = [
        Rejection(int(positions[row]), TOO_LARGE if len(lines[row]) > MAX_RECORD_BYTES else "not an access log line")
        for row in np.flatnonzero(~sound).tolist()
    ]
    columns = [list(column) for column in zip(*filter(None, rows), strict=True)] or [[] for _ in LOG_FIELDS]
    return Grid(list(LOG_FIELDS), columns, positions=positions[sound], rejections=rejections)
