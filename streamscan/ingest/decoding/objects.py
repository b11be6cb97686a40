"""Parses JSON objects, one to a line or a message. An access log line or a Prometheus answer may stand for one."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from streamscan.arrays import Ints
from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.access_log import LOG_FIELDS, log_cells
from streamscan.ingest.decoding.chunk import Chunk, Objects, matches
from streamscan.ingest.decoding.prometheus import SAMPLE, is_answer, sample_rows
from streamscan.ingest.limits import MAX_NESTING, MAX_RECORD_BYTES, TOO_LARGE
from streamscan.ingest.values.column import Column

_WORTH_A_DECODER = 4  # messages
_MOST_KEYS = 200
_decode = msgspec.json.Decoder().decode
_STRING = re.compile(rb'"[^"]*"?')
_NEITHER_BRACKET_NOR_QUOTE = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


@dataclass
class _Uniform(Chunk):
    """Flat objects that all have the same keys. They decode twice as fast as dictionaries."""

    keys: tuple[str, ...]
    rows: list[Any]

    @property
    def names(self) -> list[str]:
        return list(self.keys)

    def column(self, name: str, absent: Any = None) -> "Column | None":
        found = [self.keys[index] for index in matches(name, self.keys)]
        return list(map(attrgetter(f"f{self.keys.index(min(found))}"), self.rows)) if found else None


@lru_cache(maxsize=64)
def _uniform_decoder(keys: tuple[str, ...]) -> Callable[[bytes], Any]:
    names = {f"f{index}": key for index, key in enumerate(keys)}
    fields: list[Any] = [(name, str | int | float | bool | None) for name in names]
    row = msgspec.defstruct("Row", fields, rename=names, forbid_unknown_fields=True, gc=False)
    return msgspec.json.Decoder(row).decode


def _one_object(text: bytes) -> dict[str, Any]:
    if not isinstance(row := parse_json(text), dict):
        raise ValueError("the record is not a JSON object")
    return row


def parse_objects(texts: Sequence[Any], positions: Ints, parse: Callable[[bytes], Any] = _one_object) -> Chunk:
    """`parse` gives a text's object, or a list of them."""
    with suppress(ValueError, TypeError):
        worthwhile = len(texts) >= _WORTH_A_DECODER and max(map(len, texts)) <= MAX_RECORD_BYTES
        first = parse(texts[0]) if worthwhile else None
        if isinstance(first, dict) and len(first) <= _MOST_KEYS and not is_answer(first):
            keys = tuple(first)
            return _Uniform(keys, list(map(_uniform_decoder(keys), texts)), positions=positions)
    rows, rejections, count_column = [], [], None
    sizes = np.ones(len(texts), dtype=np.int64)
    for index, text in enumerate(texts):
        try:
            row = parse(text)
            if isinstance(row, list):
                rows += row
                sizes[index] = len(row)
            elif "status" in row and is_answer(row):
                samples = sample_rows(row)
                rows += samples
                sizes[index], count_column = len(samples), SAMPLE
            else:
                rows.append(row)
        except ValueError as error:
            sizes[index] = 0
            rejections.append(Rejection(int(positions[index]), str(error)))
    return Objects(rows, positions=np.repeat(positions, sizes), rejections=rejections, count_column=count_column)


def _check(text: bytes) -> None:
    if len(text) > MAX_RECORD_BYTES:
        raise ValueError(TOO_LARGE)
    if len(text) > MAX_NESTING and text.count(b"{") + text.count(b"[") > MAX_NESTING:
        unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in text else text
        brackets = _STRING.sub(b"", unescaped.translate(None, _NEITHER_BRACKET_NOR_QUOTE).replace(b'""', b""))
        if np.frombuffer(brackets.translate(_STEPS), np.int8).cumsum().max(initial=0) > MAX_NESTING:
            raise ValueError(f"the record is nested deeper than the limit of {MAX_NESTING} levels")


def parse_json(text: bytes | None) -> Any:
    """Raises ValueError."""
    if not text:
        raise ValueError("the message is empty")
    _check(text)
    try:
        return _decode(text)
    except ValueError:
        cells = None if text.startswith(b"{") else log_cells(text)
        return dict(zip(LOG_FIELDS, cells, strict=True)) if cells else _parse_leniently(text)


def _parse_leniently(text: bytes) -> Any:
    try:
        return json.loads(text.decode("utf-8-sig"))  # also takes the NaN that Python and pandas write
    except UnicodeDecodeError:
        raise ValueError("the record is not UTF-8") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON: {error.msg.lower()} at column {error.colno}") from None
    except ValueError:
        raise ValueError("not valid JSON: a number is too long") from None
