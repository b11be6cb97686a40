"""A detection in the fields of an alert, with a plain sentence."""

import math
from collections.abc import Iterable
from typing import Any

from streamscan.alerts.detection import Detection
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY, Duration, spoken_duration
from streamscan.timeline.calendar import iso

MAX_LISTED = 500  # names in one field of an alert, which must fit a Kafka message
_MAX_SPOKEN = 5
_LEAST_FACTOR = 0.005  # a term nearer to one than this is counted in the level
_SMALLEST_P = 1e-300


def describe(
    found: Detection,
    settings: MonitorSettings,
    kind: str,
    end: int,
    p_value: float | None,
    every: Duration | None = None,
) -> dict[str, Any]:
    """Every field of an alert except `id`, `incident` and `status`. The scan is repeated `every`, or every slice."""
    p = None if p_value is None else max(p_value, _SMALLEST_P)
    return {
        "schema": 1,
        "monitor": settings.name,
        "detector": kind,
        "time": iso(end),
        "start": iso(found.start),
        "end": iso(end),
        "direction": "high" if found.sign > 0 else "low",
        "streams": _named(found.streams)[:MAX_LISTED],
        "locations": _named(found.locations)[:MAX_LISTED],
        "attributes": {name: sorted(values)[:MAX_LISTED] for name, values in sorted(found.attributes.items())},
        "terms": list(found.terms),
        "observed": _rounded(found.observed, 10),
        "expected": _rounded(found.expected, 8),
        "score": _rounded(found.score, 10),
        "p_value": None if p is None else _rounded(p, 4),
        "recurrence_days": None if p is None else _rounded((every or settings.slice).ms / DAY / p, 4),
        "summary": _sentence(found, settings, end),
        "baseline": _baseline(found, additive=settings.measure == "value"),
    }


def _baseline(found: Detection, additive: bool) -> dict[str, float]:
    """The level, and the terms that matter. Together they give `expected`."""
    if additive:
        least = 1e-3 * max(abs(found.observed - found.expected), 1e-300)
        terms = {name: part for name, part in found.factors().items() if abs(part) > least}
        level = found.expected - sum(terms.values())
    else:
        terms = {name: part for name, part in found.factors().items() if abs(part - 1) >= _LEAST_FACTOR}
        level = found.expected / math.prod(terms.values())
    parts = {"level": _rounded(level, 8 if additive else 4)} | {name: _rounded(x, 4) for name, x in terms.items()}
    return {name: part for name, part in parts.items() if part is not None}


def _sentence(found: Detection, settings: MonitorSettings, end: int) -> str:
    """A stream's name may be a verb, a code or a whole phrase, so it is quoted and never serves as the noun."""
    streams, locations = [f"“{name}”" for name in _named(found.streams)], _named(found.locations)
    observed, expected = _told_apart(found.observed, found.expected)
    if settings.measure == "value":
        text = f"{_spoken(streams)} values averaged {observed}".lstrip()
    else:
        number, noun = amount(found.observed) if found.observed else "no", "event" if found.observed == 1 else "events"
        if len(streams) > _MAX_SPOKEN:
            text = f"{number} {noun} of {_spoken(streams)} streams"
        else:
            text = " ".join(filter(None, (number, _spoken(streams, "and" if found.observed else "or"), noun)))
    if locations:
        text += f" at {_spoken(locations)}"
    if found.attributes:
        parts = (f"{name} {_spoken(sorted(values), 'or')}" for name, values in sorted(found.attributes.items()))
        text += f" with {'; '.join(parts)}"
    if found.terms:
        text += f" mentioning {', '.join(found.terms[:_MAX_SPOKEN])}"
    span = end - found.start
    if settings.slice.follows_calendar:
        span = max(1, round(span / DAY)) * DAY  # a day is still a day when the clocks change
    text += f" in {spoken_duration(span)}"
    if math.isfinite(found.expected):
        text += f", {expected if settings.measure == 'value' else amount(found.expected)} expected"
    return f"{text} ({found.note})" if found.note else text


def _told_apart(observed: float, expected: float) -> tuple[str, str]:
    """Two measurements in four digits, or in as many as show their difference. What is negligible beside that is 0."""
    difference, digits = abs(observed - expected), 4
    if 0 < difference < math.inf:
        digits = min(max(4, 3 + math.floor(math.log10(max(abs(observed), abs(expected)) / difference))), 15)
        expected *= abs(expected) > 1e-6 * difference
    return f"{observed:.{digits}g}", f"{expected + 0.0:.{digits}g}"


def amount(number: float) -> str:
    """Whole numbers in full, and small ones to two digits."""
    if abs(number) >= 10 or number == round(number):
        return f"{number:,.0f}"
    return f"{number:.2g}" if abs(number) >= 0.001 else "under 0.001"


def _spoken(names: list[str], conjunction: str = "and") -> str:
    if len(names) > _MAX_SPOKEN:
        names = [*names[: _MAX_SPOKEN - 1], f"{len(names) - _MAX_SPOKEN + 1:,} more"]
    comma = "; " if any("," in name for name in names[:-1]) else ", "
    return f"{comma.join(names[:-1])} {conjunction} {names[-1]}" if len(names) > 1 else "".join(names)


def _named(names: Iterable[str]) -> list[str]:
    return sorted(filter(None, names))


def _rounded(number: float, digits: int) -> float | None:
    """Short to read, and free of the last bits, in which processors may differ."""
    if not math.isfinite(number):
        return None
    rounded = float(f"{number:.{digits}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
