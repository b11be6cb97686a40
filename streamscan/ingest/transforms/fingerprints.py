"""Text as numbers, so that a million ids or series can be kept and searched without keeping their text."""

import hashlib
from collections.abc import Iterable

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.ingest.batch import Labels

_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it spreads each part over all bits before the next is added
_SPARE_BITS = np.uint64(11)  # a float holds 53


def fingerprints(labels: Iterable[Labels], numbers: Iterable[Floats] = ()) -> Floats:
    """For each row, a whole number that stands for its values, and is the same on every run and machine.

    Among a million others, a value meets a twin about once in ten billion.
    """
    parts = [*map(_hashes, labels), *(np.nan_to_num(column + 0.0).view(np.uint64) for column in numbers)]
    mixed = np.zeros(len(parts[0]), dtype=np.uint64)
    for part in parts:
        mixed = (mixed ^ (mixed >> np.uint64(32)) ^ part) * _ODD
    return (mixed >> _SPARE_BITS).astype(np.float64)


def search(known: Floats, wanted: Floats) -> tuple[Ints, Bools]:
    """Where each wanted value stands or belongs among the sorted known ones, and whether it is there."""
    at = np.searchsorted(known, wanted)
    return at, known[np.minimum(at, len(known) - 1)] == wanted if len(known) else np.zeros(len(wanted), dtype=bool)


def _hashes(labels: Labels) -> np.ndarray:
    used, rows = np.unique(labels.codes, return_inverse=True)
    digests = (hashlib.blake2b(labels.names[code].encode(), digest_size=8).digest() for code in used.tolist())
    return np.frombuffer(b"".join(digests), dtype="<u8")[rows]
