"""The tests of `where`, which choose the records that a monitor counts."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from streamscan.config.base import KeyProblem, suggestion

_KEYS = ("not", "min", "max")


@dataclass(frozen=True)
class Condition:
    """What one field must hold. Every part that is given must be met."""

    one_of: tuple[str, ...] | None = None
    """As text. The empty text stands for an empty or absent field."""
    least: float | None = None
    most: float | None = None
    unless: "Condition | None" = None

    @classmethod
    def parse(cls, given: Any) -> "Condition":
        if isinstance(given, Condition):
            return given
        if isinstance(given, dict | list | tuple) and not given:
            raise ValueError("must not be empty")
        if not isinstance(given, dict):
            return cls(one_of=tuple(map(_text, given if isinstance(given, list | tuple) else [given])))
        for key in given:
            if key not in _KEYS:
                raise KeyProblem(str(key), cause=f"unknown test{suggestion(str(key), _KEYS)}; write a path as a.b")
        least, most = _bound(given, "min"), _bound(given, "max")
        if least is not None and most is not None and least > most:
            raise KeyProblem("max", cause="must be at least `min`")
        return cls(None, least, most, cls.parse(given["not"]) if "not" in given else None)

    @property
    def compares_numbers(self) -> bool:
        return self.least is not None or self.most is not None or bool(self.unless and self.unless.compares_numbers)

    def written(self) -> Any:
        """As a configuration spells it."""
        if self.one_of is not None:
            return self.one_of[0] if len(self.one_of) == 1 else list(self.one_of)
        parts = {"min": self.least, "max": self.most, "not": self.unless and self.unless.written()}
        return {key: part for key, part in parts.items() if part is not None}


def _text(value: Any) -> str:
    if isinstance(value, dict | list | tuple):
        raise ValueError("a list may hold only plain values")
    return "" if value is None else str(value)


def _bound(given: dict[str, Any], key: str) -> float | None:
    if key not in given:
        return None
    try:
        bound = float(given[key])
    except (TypeError, ValueError, OverflowError):
        bound = math.nan
    if not math.isfinite(bound):
        raise KeyProblem(key, cause="must be a number, like 500 or 0.25")
    return bound


_VALUE = {"type": ["string", "number", "boolean", "null"]}
_SCHEMA = {
    "anyOf": [
        _VALUE,
        {"type": "array", "items": _VALUE, "minItems": 1},
        {
            "type": "object",
            "properties": {"not": {}, "min": {"type": "number"}, "max": {"type": "number"}},
            "additionalProperties": False,
            "minProperties": 1,
        },
    ]
}

FieldTest = Annotated[
    Condition, PlainValidator(Condition.parse), PlainSerializer(Condition.written), WithJsonSchema(_SCHEMA)
]
