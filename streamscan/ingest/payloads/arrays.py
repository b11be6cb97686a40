"""Arrays of records in one message."""

from collections.abc import Iterator, Mapping
from typing import Any

from streamscan.ingest.decoding.chunk import matches

_DEEPEST = 4  # levels in which to look for an array that nobody has named


def value_at(row: Any, path: str) -> Any:
    """As with any path, a dot is a step into an object or else part of a key."""
    if not isinstance(row, dict):
        return None
    if "." not in path and path in row:
        return row[path]
    keys, parts = list(row), path.split(".")
    for cut in range(1, len(parts) + 1):
        for index in matches(".".join(parts[:cut]), keys):
            inner = row[keys[index]]
            if (found := value_at(inner, ".".join(parts[cut:])) if parts[cut:] else inner) is not None:
                return found
    return None


def records_in(document: Any, path: str | None) -> dict[str, Any] | list[dict[str, Any]]:
    """The message's one record, or its array of them. Raises ValueError."""
    if path and not isinstance(document, list) and not isinstance(document := value_at(document, path), list):
        raise ValueError(f"there is no array at {path!r}, which `format.records` names")
    if isinstance(document, dict):
        return document
    if not isinstance(document, list):
        raise ValueError("the record is not a JSON object")
    return document


def overlooked_array(row: Mapping[str, Any], time: str) -> str | None:
    """The path of an array that seems to hold the records: its objects have the `time`, or the message has none."""
    arrays = dict(_arrays_of_objects(row, _DEEPEST))
    timed = [path for path, array in arrays.items() if value_at(array[0], time) is not None]
    candidates = timed or (list(arrays) if value_at(row, time) is None else [])
    return max(candidates, key=lambda path: len(arrays[path]), default=None)


def _arrays_of_objects(row: Mapping[str, Any], depth: int) -> Iterator[tuple[str, list[Any]]]:
    if "payload" in row and "schema" in row:  # Kafka Connect's envelope, whose schema lists fields
        row = {"payload": row["payload"]}
    for key, value in row.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield str(key), value
        elif isinstance(value, dict) and depth:
            yield from ((f"{key}.{path}", array) for path, array in _arrays_of_objects(value, depth - 1))
