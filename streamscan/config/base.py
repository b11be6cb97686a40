"""What every group of settings is built from."""

import ast
import difflib
import inspect
import textwrap
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    GetJsonSchemaHandler,
    PlainSerializer,
    PlainValidator,
    SecretStr,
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
        defer_build=True,
    )

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        """Keys are described by their docstrings. pydantic would read those on import, for a tenth of a second."""
        schema = handler(core_schema)
        keys = handler.resolve_ref_schema(schema)["properties"]
        for owner in reversed(cls.__mro__[: cls.__mro__.index(Settings)]):
            for name, text in _docstrings(owner):
                if name in cls.model_fields:
                    keys[cls.model_fields[name].alias or name]["description"] = text
        return schema


def _docstrings(owner: type) -> Iterator[tuple[str, str]]:
    """Each attribute that the class itself annotates and describes."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
    assert isinstance(definition, ast.ClassDef)
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                yield name, inspect.cleandoc(text)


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


def web_address(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass  # its message would quote the address
    raise ValueError("must be an address that starts with http:// or https://")


def _header_value(secret: SecretStr) -> SecretStr:
    value = secret.get_secret_value().strip()
    if not value or not value.isascii() or not value.isprintable():
        raise ValueError("must be one line of ASCII, and not empty")
    return SecretStr(value)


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
SecretUrl = Annotated[SecretStr, AfterValidator(lambda url: SecretStr(web_address(url.get_secret_value())))]
Token = Annotated[SecretStr, AfterValidator(_header_value)]
