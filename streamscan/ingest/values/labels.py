"""Cells to labels, which are always text."""

import math
import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np

from streamscan.ingest.batch import Labels
from streamscan.ingest.values.column import Column, Faults, distinct, read_distinct

_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")  # as in text copied from a web page
_NEEDS_NO_CLEANING = re.compile(r"[!#-~]*")  # printable ASCII, without spaces and quotes


def label(value: Any) -> str:
    """The same text whether a file holds 7, 7.0, "7" or " 7 "."""
    if isinstance(value, str):
        text = value.strip().rstrip("\0")
        if text[:2] == '="' and text.endswith('"'):  # how exports shield leading zeros from Excel
            text = text[2:-1]
        if text.isascii():
            return text
        text = text.encode(errors="replace").decode().translate(_INVISIBLE)
        return unicodedata.normalize("NFC", text).strip()
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, bytes):
        return label(value.decode(errors="replace"))
    if isinstance(value, list | dict):
        raise ValueError("is a list or an object, not a label")
    return str(value)


def read_labels(column: Column) -> tuple[Labels, Faults]:
    codes, values = distinct(column)
    with suppress(TypeError):  # some are not text
        if _NEEDS_NO_CLEANING.fullmatch("".join(values)) and len(set(values)) == len(values):
            return Labels(codes, values), {}
    names, faults = read_distinct(codes, values, label, "")
    if len(set(names)) == len(names):
        return Labels(codes, names), faults
    merged = Labels.of(names)
    return Labels(merged.codes[codes], merged.names), faults
