"""Reads a configuration file, and words each mistake with its file, line and key."""

import codecs
import os
import re
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from streamscan.config.base import KeyProblem, suggestion
from streamscan.config.detector import DetectorSettings
from streamscan.config.kafka import KafkaSettings
from streamscan.config.kinds import detector_class
from streamscan.config.service import Config
from streamscan.errors import InputError

MAX_BYTES = 1 << 20
MAX_VALUES = 200_000  # after aliases are expanded
MAX_DEPTH = 20

# Text pasted from a web page or a word processor has them for ordinary spaces. Inside a value, they may be meant.
_HARD_SPACES = "\u00a0\u2007\u202f"
_LAYOUT_SPACES = re.compile(
    rf"(?<![^\s:,\-\[{{])[{_HARD_SPACES}]++|(?<![{_HARD_SPACES}])[{_HARD_SPACES}]++(?![^\s:,#\]}}])"
)

Key = tuple[str | int, ...]


def load_config(source: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    """Read and validate a configuration, from a YAML file or from a mapping of the same shape."""
    if isinstance(source, Mapping):
        return _validate(dict(source), "configuration", {}, Path())
    path = Path(source)
    document = _Document(path)
    return _validate(document.read(_composed(path), ()), str(path), document.lines, path.parent)


def load_kafka(path: Path) -> tuple[KafkaSettings, str]:
    """The `kafka` section of a file that may have no other, and its YAML, with each `${NAME}` as it was written."""
    root, document = _composed(path), _Document(path)
    root.value = [(name, value) for name, value in root.value if name.value == "kafka"]
    if not root.value:
        raise InputError(f"{path}: it has no `kafka` section")
    data = document.read(root, ()) | {"monitors": [{"name": "any", "slice": "1d"}]}
    return _validate(data, str(path), document.lines, path.parent).kafka, yaml.serialize(root, allow_unicode=True)


def _composed(path: Path) -> yaml.MappingNode:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"{path}: a configuration may be at most {MAX_BYTES >> 20} MiB")
        root = yaml.compose(_as_text(content), yaml.SafeLoader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}:{line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, UnicodeError):
        raise InputError(f"{path}: not a YAML file in UTF-8, UTF-16 or Windows-1252") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}:1: expected a mapping with the key `monitors`")
    return root


def _as_text(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    else:
        # Line by line, since one pasted line may be in another encoding than the rest.
        text = "".join(map(_decoded, content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    return _LAYOUT_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252")


class _Document:
    """Turns YAML nodes into plain data and remembers each key's line.

    Scalars stay text until a setting says what they are, so `00501` and `NO` keep their spelling.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Key, int] = {}

    def read(self, node: yaml.Node, key: Key) -> Any:
        self.lines.setdefault(key, node.start_mark.line + 1)
        if len(self.lines) > MAX_VALUES or len(key) > MAX_DEPTH:
            raise InputError(f"{self.path}: the configuration is too large or too deeply nested")
        if isinstance(node, yaml.SequenceNode):
            return [self.read(item, (*key, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        if node.tag.endswith(":null"):
            return None
        return re.sub(r"\$\$\{|\$\{(\w+)\}", lambda m: self._environment(m[1], key) if m[1] else "${", node.value)

    def _mapping(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name_node, value in node.value:
            name = name_node.value if isinstance(name_node, yaml.ScalarNode) else "?"
            self.lines[*key, name] = name_node.start_mark.line + 1
            if name in own:
                raise self._error((*key, name), "this key appears twice")
            own[name] = self.read(value, (*key, name))
        inherited = own.pop("<<", [])
        for base in reversed(inherited if isinstance(inherited, list) else [inherited]):
            if not isinstance(base, dict):
                raise self._error((*key, "<<"), "can only merge a mapping")
            merged |= base
        return merged | own

    def _environment(self, name: str, key: Key) -> str:
        if name not in os.environ:
            raise self._error(key, f"the environment variable {name} is not set")
        return os.environ[name]

    def _error(self, key: Key, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.lines[key]}: {_dotted(key)}: {cause}")


def _validate(data: dict[str, Any], source: str, lines: dict[Key, int], folder: Path) -> Config:
    try:
        return Config.model_validate(data, context={"folder": folder})
    except ValidationError as invalid:
        errors = invalid.errors()
    # A list whose only item is wrong is also reported as too short, which would mislead.
    errors = [error for error in errors if error["type"] != "too_short" or not error["input"]]
    messages = []
    for error in sorted(errors, key=lambda error: error["type"] != "extra_forbidden")[:10]:
        key, cause = _explain(error, data)
        line = next((f":{lines[key[:n]]}" for n in range(len(key), -1, -1) if key[:n] in lines), "")
        messages.append(f"{source}{line}: {_dotted(key)}: {cause}")
    raise InputError("\n".join(dict.fromkeys(messages)))


def _explain(error: ErrorDetails, data: Any) -> tuple[Key, str]:
    """The key at fault and the cause. Values are not echoed, since one may be a secret."""
    key, context = _key_in(data, error["loc"]), error.get("ctx", {})
    match error["type"]:
        case "extra_forbidden":
            return key, "unknown key" + suggestion(str(key[-1]), _keys_at(error["loc"][:-1], data))
        case "missing":
            return key, "this key is required"
        case "union_tag_not_found":
            return (*key, "kind"), "this key is required"
        case "union_tag_invalid":
            kinds = re.findall(r"\w+", context["expected_tags"])
            return (*key, "kind"), "unknown kind" + suggestion(context["tag"], kinds)
        case "value_error":
            problem = context["error"]
            return (*key, *(problem.key if isinstance(problem, KeyProblem) else ())), str(problem)
        case "tuple_type":
            return key, "must be a list, like [a, b]"
        case "too_short":
            return key, "must not be empty"
        case "model_type" | "model_attributes_type" | "dict_type":
            return key, "must be a mapping of keys to values"
    return key, error["msg"].replace("Input should", "must")


def _key_in(data: Any, location: Key) -> Key:
    """The error's location without the names of union members, which the file does not hold."""
    key: list[str | int] = []
    for position, part in enumerate(location):
        if isinstance(data, list):
            data = dict(enumerate(data))
        if isinstance(data, dict) and part in data:
            data = data[part]
        elif position < len(location) - 1 or not isinstance(data, dict) or part == data.get("kind"):
            continue
        key.append(part)
    return tuple(key)


def _keys_at(location: Key, data: Any) -> list[str]:
    models: list[type[BaseModel]] = [Config]
    for part in location:
        fields = [model.model_fields[str(part)] for model in models if part in model.model_fields]
        tagged = [m for m in models if "kind" in m.model_fields and part in get_args(m.model_fields["kind"].annotation)]
        models = tagged or [model for field in fields for model in _models_in(field.annotation)] or models
    if models == [DetectorSettings]:
        models = [detector_class(reduce(getitem, location, data)["kind"]).Settings]
    return [name for model in models for name in model.model_fields]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
