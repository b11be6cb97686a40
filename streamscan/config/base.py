"""What every group of settings is built from."""

import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from streamscan.config.units import Distance, Duration


class Settings(BaseModel):
    """Frozen and strict: an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


class KeyProblem(ValueError):
    """Raised by a check across several keys, to say which of them to point at."""

    def __init__(self, *key: str | int, cause: str) -> None:
        super().__init__(cause)
        self.key = key


def suggestion(word: str, choices: Sequence[str]) -> str:
    """The end of a message about an unknown word."""
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"; did you mean `{close[0]}`?" if close else f"; use one of {', '.join(choices)}"


def _positive(duration: Duration) -> Duration:
    if duration.ms < 1:
        raise ValueError("must be at least 1ms")
    return duration


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if str(path) == "-" or not info.context:
        return path
    return info.context["folder"] / path.expanduser()


_AS_TEXT = PlainSerializer(str, return_type=str)

Delay = Annotated[
    Duration,
    PlainValidator(Duration.parse),
    _AS_TEXT,
    WithJsonSchema({"type": "string", "examples": ["30s", "5m", "1d"]}),
]
Span = Annotated[Delay, AfterValidator(_positive)]
Length = Annotated[
    Distance,
    PlainValidator(Distance.parse),
    _AS_TEXT,
    WithJsonSchema({"type": ["string", "number"], "examples": ["500m", "3km", 2.5]}),
]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
