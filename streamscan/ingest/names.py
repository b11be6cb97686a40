"""What people call the record fields, from the likeliest name to the least."""

import re
from collections.abc import Iterable

from streamscan.ingest.decoding.chunk import simplified

TOTALS = ("total", "totals", "grandtotal", "sum")
"""Names of a spreadsheet's summing row or column."""
CALENDAR_PARTS = ("year", "quarter", "month", "week", "day", "weekday", "dayofweek", "hour")
_USUAL = {
    "time": "time timestamp datetime date ts day datum fecha week epiweek yearweek month year period when at created",
    "count": "count counts n cases freq frequency events total num number anzahl qty quantity visits "
    "calls admissions deaths requests errors hits incidents orders tickets complaints volume",
    "stream": "stream series syndrome disease type category event metric kind topic signal service "
    "condition diagnosis complaint level status",
    "location": "location place zip zipcode postcode postal fips geoid county district region site area "
    "borough ward tract zone city town municipality hospital facility station store host hostname server sensor device "
    "state country",
    "value": "value measurement reading",
    "lat": "lat latitude",
    "lon": "lon longitude lng long",
    "population": "population pop inhabitants residents",
    "text": "text description narrative comment comments complaint message summary notes",
}
_HINTS = {
    "count": "count counts n cases",
    "events": "freq frequency events visits calls admissions deaths requests errors hits incidents orders tickets "
    "complaints positives failures",
    "amount": "total num number anzahl qty quantity volume",
    "denominator": "total tests tested requests specimens samples attempts patients denominator",
    "running": "cumulative cum cumul accumulated ytd",
    "average": "avg average mean median rolling moving smoothed ma",
    "rate": "rate ratio pct percent percentage share proportion incidence per",
    "reading": "value measurement reading temp temperature humidity pressure concentration",
    "code": "id code",
    "postal": "zip zipcode postcode postal fips geoid",
    "position": "lat latitude lon longitude lng",
    "population": "population pop inhabitants",
    "flag": "flag is has holiday weekend provisional incomplete",
    "trait": "age sex gender race ethnicity",
}
"""Words in a heading that hint at what its column holds."""


def says(name: str, hint: str) -> bool:
    return not set(words(name)).isdisjoint(_HINTS[hint].split())


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def likely_columns(field: str, names: Iterable[str]) -> list[str]:
    """The columns whose names suggest the field, best first. A whole name outranks a word in one."""
    usual = _USUAL.get(field, field).split()
    ranks = {}
    for name in names:
        if simplified(name) in usual:
            ranks[name] = (0, usual.index(simplified(name)))
        elif shared := set(words(name)).intersection(usual):
            ranks[name] = (1, min(map(usual.index, shared)))
    return sorted(ranks, key=ranks.__getitem__)


def is_usual_name(field: str, name: str) -> bool:
    return simplified(name) in _USUAL[field].split()


def names_a_total(label: str) -> bool:
    """Like `Total`, `All ages` or `Statewide`."""
    return simplified(label) in (*TOTALS, "overall", "statewide", "national") or words(label)[:1] in (
        ["all"],
        ["total"],
    )


def listed(names: Iterable[str], most: int = 12) -> str:
    """Users' names for a message, bounded in length."""
    names = list(names)
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
