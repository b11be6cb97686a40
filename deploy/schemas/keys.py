"""Writes the manual's reference of configuration keys from the settings classes: `python -m deploy.schemas.keys`.

A key's description is its field's docstring. Its values, limits and default come from the configuration's JSON Schema.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamscan.config.service import Config
from streamscan.config.units import Duration

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "keys.md"
Schema = dict[str, Any]

_INTRODUCTION = """\
# Configuration keys

<!-- Written by `make schemas` from the docstrings of the settings classes. Edit those, not this page. -->

This page lists every key. [The configuration file](configuration.md) gives an example, the syntax of durations, and the
defaults that depend on the slice. Where the default is blank, the key is unset unless its meaning says otherwise.
"""
_TYPES = {"string": "text", "integer": "whole number", "number": "number", "boolean": "`true` or `false`"}
_FORMATS = {"path": "path", "date": "date", "date-time": "date or time", "password": "secret text"}
_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
    "maxItems": "of at most",
}


def text() -> str:
    schema = Config.model_json_schema()
    return "\n".join([_INTRODUCTION, *_sections("", [schema], schema["$defs"])])


def _sections(path: str, groups: list[Schema], definitions: Schema) -> Iterator[str]:
    """The table of the keys at `path`, then those of the keys under them. Several groups are one for each `kind`."""
    rows: dict[tuple[str, ...], list[str]] = {}
    nested: dict[str, list[Schema]] = {}
    kinds: dict[str, str] = {}
    for group in groups:
        kind = group["properties"]["kind"]["const"] if len(groups) > 1 else ""
        for key, field in group["properties"].items():
            meaning = " ".join(field.get("description", "").split())
            if not meaning.endswith("."):
                raise ValueError(f"{group['title']}.{key} needs a docstring in full sentences")
            if kind and key == "kind":
                kinds[f"`{kind}`"] = f"- {meaning}"
                continue
            values, default = _values(field), _default(field)
            if names := _references(field):
                listed = field.get("type") == "array"
                nested[f"{path}.{key}{'[]' * listed}".lstrip(".")] = [definitions[name] for name in names]
                values, default = f"[{'list' if listed else 'keys'}](#{key})", ""
            default = "required" if key in group.get("required", ()) else default
            rows.setdefault((f"`{key}`", values, default, meaning), []).append(f"`{kind}`")

    yield f"## `{path.split('.')[-1].removesuffix('[]')}`\n" if path else "## Top level\n"
    if "." in path:
        yield f"These keys go under `{path}`{' and `kafka.schema_registry.tls`' * (path == 'kafka.tls')}.\n"
    if kinds:
        yield "\n".join(["Each entry needs a `kind`:\n", *kinds.values(), ""])
    table = [["Key", *["Kinds"] * bool(kinds), "Values", "Default", "Meaning"]]
    table.append(["---"] * len(table[0]))
    for (key, *cells), users in rows.items():
        table.append([key, *[_some(users, list(kinds))] * bool(kinds), *cells])
    yield "".join(f"| {' | '.join(row)} |\n" for row in table)
    for inner, members in nested.items():
        if inner != "kafka.schema_registry.tls":  # it shares the section of `kafka.tls`
            yield from _sections(inner, members, definitions)


def _some(users: list[str], kinds: list[str]) -> str:
    others = [kind for kind in kinds if kind not in users]
    return "all" if not others else f"all but {others[0]}" if len(others) == 1 else ", ".join(users)


def _references(field: Schema) -> list[str]:
    """The names of the groups of keys that a field can hold."""
    if "$ref" in field:
        return [field["$ref"].split("/")[-1]]
    parts = [*field.get("anyOf", ()), *field.get("oneOf", ()), *([field["items"]] if "items" in field else ())]
    return [name for part in parts for name in _references(part)]


def _values(field: Schema) -> str:
    if "anyOf" in field:
        return " or ".join(_values(part) for part in field["anyOf"] if part.get("type") != "null")
    if "enum" in field:
        return ", ".join(f"`{choice}`" for choice in field["enum"])
    if "examples" in field and field["examples"][0] in ("30s", "500m"):
        return "duration" if field["type"] == "string" else "distance"
    if field.get("type") == "array":
        name = f"list of {_values(field['items'])}" if "enum" in field["items"] else "list"
    else:
        name = _FORMATS.get(field.get("format", "")) or _TYPES.get(field.get("type", ""), "mapping")
    bounds = " and ".join(f"{words} {field[bound]:,.15g}" for bound, words in _BOUNDS.items() if bound in field)
    return f"{name}{' ' if 'maxItems' in field else ', '}{bounds}" if bounds else name


def _default(field: Schema) -> str:
    value = field.get("default")
    if value in (None, [], ""):
        return ""
    if isinstance(value, dict) and "unit" in value:
        value = str(Duration(**value))
    return "`" + json.dumps(value).replace('"', "") + "`"


if __name__ == "__main__":
    PAGE.write_text(text())
