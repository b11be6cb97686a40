"""`--set` and `--format`: a monitor's keys, given on the command line."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamscan.errors import InputError

if TYPE_CHECKING:
    from streamscan.config.monitor import MonitorSettings

FormatOption = Annotated[
    list[str] | None,
    typer.Option("--format", metavar="KEY=VALUE", help="Resolve an ambiguous file, as in date_order=dmy."),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a monitor's key, as in fields.count=Cases. Repeatable."),
]
_FIELDS = ("time", "count", "total", "value", "stream", "location", "lat", "lon", "text")
_PATHS = ("locations", "edges", "population")
_BY_COLUMN = ("fields", "where")  # what follows these is one name, which may hold dots


def parse_keys(pairs: list[str] | None, format_: list[str] | None) -> dict[str, Any]:
    """The keys in the shape that they have in a configuration."""
    from streamscan.config.base import suggestion
    from streamscan.config.monitor import MonitorSettings

    keys: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        path = key.split(".", 1 if key.partition(".")[0] in _BY_COLUMN else -1)
        if not equals:
            raise InputError(f"--set {pair}: give a key and a value, as in fields.count=Cases")
        if path[0] not in MonitorSettings.model_fields:
            advice = (
                f"; did you mean `fields.{key}`?"
                if key in _FIELDS
                else suggestion(key, [*MonitorSettings.model_fields])
            )
            raise InputError(f"--set {key}: unknown key{advice}")
        value = text if path[0] == "fields" and len(path) > 1 else _value(key, text)
        if key in _PATHS:  # `init` may print it into a file that lies elsewhere
            value = str(Path(text).expanduser().absolute())
        for part in reversed(path):
            value = {part: value}
        keys = _merged(keys, value)
    for key in ("fields", "format", "where", "baseline"):
        if not isinstance(keys.get(key, {}), dict):
            raise InputError(f"--set {key}: name one of its keys, as in {key}.KEY=VALUE")
    if not all(isinstance(name, str) for name in keys.get("fields", {}).values()):
        raise InputError("--set fields: each field takes the name of one column")
    if format_ or "format" in keys:
        given = keys.get("format", {}) | {k: _value(k, v) for k, v in (p.partition("=")[::2] for p in format_ or ())}
        keys["format"] = _checked_format(given, "--format " if format_ else "--set format.")
    return keys


def _value(key: str, text: str) -> Any:
    """As in a configuration, scalars stay text until a setting says what they are."""
    import yaml

    try:
        return yaml.load(text, yaml.BaseLoader) if text.startswith(("[", "{")) else text
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"--set {key}: write a list like [a, b], and a mapping like {{not: a}}") from None


def _checked_format(given: dict[str, Any], flag: str) -> dict[str, Any]:
    from pydantic import ValidationError

    from streamscan.config.reading import FormatSettings

    for key in given.keys() - FormatSettings.model_fields.keys():
        raise InputError(f"{flag}{key}: unknown key; use one of {', '.join(FormatSettings.model_fields)}")
    try:
        return FormatSettings.model_validate(given).model_dump(mode="json", exclude_unset=True)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        cause = error["msg"].replace("Input should", "must").removeprefix("Value error, ")
        cause = "must be a list, like [a, b]" if error["type"] == "tuple_type" else cause
        raise InputError(f"{flag}{error['loc'][0]}: {cause}") from None


def with_keys(monitor: "MonitorSettings", keys: dict[str, Any]) -> "MonitorSettings":
    """A configured monitor, with these keys in place of its own."""
    from streamscan.inference.choices import as_settings

    if not keys:
        return monitor
    merged = _merged(_stated(monitor), keys)
    merged["fields"] = {field: name for field, name in merged.get("fields", {}).items() if name}
    return as_settings({}, **merged)


def _stated(settings: Any) -> Any:
    names = getattr(settings, "model_fields_set", None)
    return settings if names is None else {name: _stated(getattr(settings, name)) for name in names}


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict) and new):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}
