"""Parses JSON objects, one to a line or a message."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np

from streamscan.arrays import Ints
from streamscan.ingest.batch import Rejection
from streamscan.ingest.chunk import Objects
from streamscan.ingest.limits import MAX_NESTING, MAX_RECORD_BYTES, TOO_LARGE

_decode = msgspec.json.Decoder(dict).decode
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')


def parse_objects(texts: Sequence[Any], positions: Ints) -> Objects:
    with suppress(ValueError, TypeError):
        if max(map(len, texts)) > MAX_NESTING:
            _check_all(texts)
        return Objects(list(map(_decode, texts)), positions=positions)
    rows, rejections = [], []
    kept = np.ones(len(texts), dtype=bool)
    for index, text in enumerate(texts):
        try:
            rows.append(_parse(text))
        except ValueError as error:
            kept[index] = False
            rejections.append(Rejection(int(positions[index]), str(error)))
    return Objects(rows, positions=positions[kept], rejections=rejections)


def _check_all(texts: Sequence[bytes]) -> None:
    joined = b"".join(texts)
    flat = joined.count(b"{") + joined.count(b"[") < len(texts) + MAX_NESTING
    if not flat or max(map(len, texts)) > MAX_RECORD_BYTES:
        for text in texts:
            _check(text)


def _check(text: bytes) -> None:
    if len(text) > MAX_RECORD_BYTES:
        raise ValueError(TOO_LARGE)
    if text.count(b"{") + text.count(b"[") > MAX_NESTING:
        brackets = re.findall(rb"[][{}]", _STRING.sub(b"", text))
        if any(depth > MAX_NESTING for depth in accumulate(1 if b in b"[{" else -1 for b in brackets)):
            raise ValueError(f"the record is nested deeper than the limit of {MAX_NESTING} levels")


def _parse(text: bytes | None) -> dict[str, Any]:
    if not text:
        raise ValueError("the message is empty")
    _check(text)
    with suppress(ValueError):
        return _decode(text)
    try:
        row = json.loads(text.decode("utf-8-sig"))  # also takes the NaN that Python and pandas write
    except UnicodeDecodeError:
        raise ValueError("the record is not UTF-8") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON: {error.msg.lower()} at column {error.colno}") from None
    except ValueError:
        raise ValueError("not valid JSON: a number is too long") from None
    if not isinstance(row, dict):
        raise ValueError("the record is not a JSON object")
    return row
