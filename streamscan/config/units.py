"""Durations, distances and rates, as people write them."""

import re
from dataclasses import dataclass

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = round(365.25 * DAY)

_MILLISECONDS = {
    "ms": 1, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": WEEK, "mo": YEAR // 12, "y": YEAR,
}  # fmt: skip
_KILOMETRES = {"m": 0.001, "km": 1.0, "mi": 1.609344}
_NUMBER = r"(\d+(?:\.\d+)?(?:e[-+]?\d{1,2})?|\.\d+)"
_LONGEST = 10**6 * YEAR


@dataclass(frozen=True)
class Duration:
    """A length of time. The unit is kept because `1d` follows the calendar and `24h` does not."""

    amount: float
    unit: str

    @classmethod
    def parse(cls, text: object) -> "Duration":
        if isinstance(text, Duration):
            return text
        match = re.fullmatch(rf"{_NUMBER} ?({'|'.join(_MILLISECONDS)})", str(text).strip())
        if not match:
            raise ValueError(f"{text!r} is not a duration; write it like 30s, 5m, 1h, 1d, 1w, 1mo or 1y")
        if float(match[1]) * _MILLISECONDS[match[2]] > _LONGEST:
            raise ValueError(f"{text} is longer than the limit of a million years")
        return cls(float(match[1]), match[2])

    @classmethod
    def of(cls, milliseconds: int) -> "Duration":
        """In the largest unit, up to days, that divides the time."""
        unit = next(u for u in ("d", "h", "m", "s", "ms") if milliseconds % _MILLISECONDS[u] == 0)
        return cls(milliseconds // _MILLISECONDS[unit], unit)

    @property
    def ms(self) -> int:
        return round(self.amount * _MILLISECONDS[self.unit])

    @property
    def follows_calendar(self) -> bool:
        return self.unit in ("d", "w", "mo", "y")

    def slices(self, slice_: "Duration") -> int:
        """The nearest whole number of slices, and at least one."""
        return max(1, round(self.ms / slice_.ms))

    def __str__(self) -> str:
        return f"{self.amount:.15g}{self.unit}"


@dataclass(frozen=True)
class Distance:
    """Kilometres when written with a unit; otherwise the units of x and y."""

    amount: float
    on_sphere: bool

    @classmethod
    def parse(cls, text: object) -> "Distance":
        if isinstance(text, Distance):
            return text
        match = re.fullmatch(rf"{_NUMBER} ?({'|'.join(_KILOMETRES)})?", str(text).strip())
        if not match or not float(match[1]):
            raise ValueError(f"{text!r} is not a distance; write 500m, 3km, 2mi, or a plain number for x,y")
        return cls(float(match[1]) * _KILOMETRES.get(match[2], 1.0), on_sphere=bool(match[2]))

    def __str__(self) -> str:
        return f"{self.amount:.15g}{'km' if self.on_sphere else ''}"


def spoken_duration(milliseconds: float) -> str:
    for name, unit in (("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", SECOND)):
        if milliseconds >= 2 * unit or milliseconds == unit or unit == SECOND:
            number = round(milliseconds / unit, 1 if milliseconds >= SECOND else 3)
            return f"{number:,.15g} {name}{'' if number == 1 else 's'}"
    raise AssertionError


def parse_rate(text: str) -> float:
    """`4.23/d` or `10/5m`, in events per second."""
    match = re.fullmatch(rf"{_NUMBER} ?/ ?(\d*[a-z]+)", text.strip())
    if not match or not float(match[1]):
        raise ValueError(f"{text!r} is not a rate; write it like 4.23/d or 10/5m")
    per = Duration.parse(match[2] if match[2][0].isdigit() else f"1{match[2]}")
    if not per.ms:
        raise ValueError(f"{text!r} is a rate over no time")
    return float(match[1]) * SECOND / per.ms
