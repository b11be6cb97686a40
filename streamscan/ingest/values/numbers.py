"""Cells to numbers, with decimal commas and thousands separators."""

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from streamscan.arrays import Floats
from streamscan.config.reading import DecimalMark
from streamscan.ingest.limits import MAX_NUMBER
from streamscan.ingest.values.column import Column, Faults, as_floats, as_text, read_each, try_cast

WHOLE_FIELDS = ("count", "total", "population")
_RANGES = {
    "expected": (0, MAX_NUMBER),
    "population": (0, MAX_NUMBER),
    "lat": (-90, 90),
    "lon": (-180, 360),
}
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", ".", "\\n"}
_SPACERS = " '’\u00a0\u202f\u2009"
_TO_ASCII = str.maketrans("−－０１２３４５６７８９．，", "--0123456789.,")


def _grammar(mark: str, separator: str) -> re.Pattern[str]:
    group = f"[{separator}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # or lakhs
    return re.compile(rf"([-+]?)(\d*|{grouped})(?:[{mark}](\d*))?(e[-+]?\d{{1,3}})?", re.ASCII)


_GRAMMARS: dict[DecimalMark, re.Pattern[str]] = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def number_readings(text: str, field: str) -> dict[DecimalMark, float]:
    """What the text means under each decimal mark that fits it. A reading in the field's range wins."""
    text = text.strip().lower()
    if field == "value":
        text = text.removesuffix("%").rstrip()
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if text.endswith((")", "-")):  # accountants' negatives
        text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text)
    readings: dict[DecimalMark, float] = {}
    for mark, grammar in _GRAMMARS.items():
        if (match := grammar.fullmatch(text)) and (match[2] or match[3]):
            whole = "".join(filter(str.isdigit, match[2]))
            readings[mark] = float(f"{match[1]}{whole}.{match[3] or 0}{match[4] or ''}")
    low, high = _range(field)
    return {mark: value for mark, value in readings.items() if low <= value <= high} or readings


def _range(field: str) -> tuple[float, float]:
    return _RANGES.get(field, (-MAX_NUMBER, MAX_NUMBER))


class NumberReader:
    def __init__(self, decimal: DecimalMark | None, point_is_usual: bool = True) -> None:
        """Without `decimal`, 1.234 is a fraction only where `point_is_usual`: in JSON and between commas."""
        self.decimal = decimal
        self.point_is_usual = point_is_usual
        self.in_doubt = False
        """Whether a cell has depended on a decimal mark that is not known."""

    def read(self, column: Column, field: str) -> tuple[Floats, Faults]:
        values = as_floats(column)
        if values is None and (text := as_text(column)) is not None:
            has_points = self.decimal == "point" or self._assumes_point(field)
            parsed = try_cast(text, pa.float64()) if has_points else _whole_numbers(text)
            values = None if parsed is None else as_floats(parsed)
        low, high = _range(field)
        if values is not None and not ((values < low) | (values > high)).any():
            return values, {}
        codes, numbers, faults = read_each(column, lambda value: self.number(value, field), math.nan)
        return np.array(numbers, dtype=np.float64)[codes], faults

    def number(self, value: Any, field: str) -> float:
        """NaN for an empty cell."""
        if value is None or (isinstance(value, str) and is_missing(value)):
            return math.nan
        if isinstance(value, str):
            value = self._spelled(value, field)
        elif isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise ValueError("is not a number")
        low, high = _range(field)
        if value == value and not low <= value <= high:
            raise ValueError("is negative" if value < low == 0 else f"is outside {low:g} to {high:g}")
        return float(value)

    def _assumes_point(self, field: str) -> bool:
        return self.decimal is None and self.point_is_usual and field not in WHOLE_FIELDS

    def _spelled(self, text: str, field: str) -> float:
        readings = number_readings(text, field)
        if not readings:
            raise ValueError("is not a number")
        if self.decimal:
            if self.decimal not in readings:
                raise ValueError(f"is not a number with a decimal {self.decimal}")
            return readings[self.decimal]
        if "point" in readings and "," not in text and self._assumes_point(field):
            return readings["point"]
        self.in_doubt |= "." in text or "," in text
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self.point_is_usual and (field in WHOLE_FIELDS or "," not in text):
            return readings["point"]
        raise ValueError(f"could be {' or '.join(f'{v:.12g}' for v in readings.values())}; set `format.decimal`")


def _whole_numbers(text: pa.Array) -> "pa.Array | None":
    # The cast to integers alone would also take hexadecimal.
    return None if try_cast(text, pa.int64()) is None else try_cast(text, pa.float64())
