"""Parses JSON objects, one to a line or a message. An access log line or a Prometheus answer may stand for one."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import repeat
from operator import add
from typing import Any

import msgspec
import numpy as np

from streamscan.arrays import Ints
from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.access_log import LOG_FIELDS, log_cells
from streamscan.ingest.decoding.chunk import Objects
from streamscan.ingest.decoding.prometheus import SAMPLE, is_answer, sample_rows
from streamscan.ingest.decoding.uniform import Uniform, decode_uniform, decode_uniform_arrays
from streamscan.ingest.limits import MAX_NESTING, MAX_RECORD_BYTES, TOO_LARGE

_WORTH_A_DECODER = 4  # messages
_decode = msgspec.json.Decoder().decode
_decode_object = msgspec.json.Decoder(dict).decode
_STRING = re.compile(rb'"[^"]*"?')
_NEITHER_BRACKET_NOR_QUOTE = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


def _one_object(text: bytes) -> dict[str, Any]:
    if not isinstance(row := parse_json(text), dict):
        raise ValueError("the record is not a JSON object")
    return row


def parse_objects(
    texts: Sequence[Any], positions: Ints, parse: Callable[[bytes], Any] = _one_object
) -> Objects | Uniform:
    """`parse` gives a text's object, or a list of them."""
    with suppress(ValueError, TypeError):
        worthwhile = len(texts) >= _WORTH_A_DECODER and max(map(len, texts)) <= MAX_RECORD_BYTES
        first = parse(texts[0]) if worthwhile else None
        if isinstance(first, dict) and (alike := _all_like(first, texts, positions)) is not None:
            return alike
        if isinstance(first, list) and first and texts[0].startswith(b"["):
            return decode_uniform_arrays(first[0], texts, positions)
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


def _all_like(first: dict[str, Any], texts: Sequence[bytes], positions: Ints) -> Objects | Uniform | None:
    """The fast paths, for objects that have only keys of the first. They may raise ValueError instead."""
    if "status" in first and ("errorType" in first or isinstance(first.get("data"), dict)):
        return None  # some may be Prometheus's answers
    with suppress(ValueError):
        return decode_uniform(first, texts, positions, is_strict=True)
    if max(map(add, map(bytes.count, texts, repeat(b"{")), map(bytes.count, texts, repeat(b"[")))) > MAX_NESTING:
        return None
    with suppress(ValueError):
        return decode_uniform(first, texts, positions, is_strict=False)
    chunk = Objects(list(map(_decode_object, texts)), positions=positions)
    return chunk if first.keys() >= set(chunk.keys) else None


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
