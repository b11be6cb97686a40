"""Proposed settings, each with its reason, and how they are written down."""

import shlex
from textwrap import indent
from typing import Any, NamedTuple

import yaml

from streamscan.config.load import load_config
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError

_LISTS = ("detectors", "data_sets")  # written with an entry on each line


class Choice(NamedTuple):
    value: Any
    reason: str


Choices = dict[str, Choice]
"""By the key of a monitor."""
Readings = dict[str, dict[str, Any]]
"""For each description, the dotted keys that choose it."""


class Question(InputError):
    """The feed can be read in several ways, and only the user knows which is meant."""

    def __init__(self, source: str, doubt: str, readings: Readings) -> None:
        lines = [f"{source}: {doubt}. Add the flags of one line, or set those keys in a configuration:"]
        for meaning, keys in readings.items():
            lines.append(f"  {meaning}: {' '.join(flag(key, value) for key, value in keys.items())}")
        super().__init__("\n".join(lines))


def flag(key: str, value: Any) -> str:
    """As it is typed in a shell."""
    return "--set " + shlex.quote(f"{key}={value if isinstance(value, str) else _flow(value).replace('$${', '${')}")


def as_settings(choices: Choices, **more: Any) -> MonitorSettings:
    """Until a slice is chosen, a day stands in."""
    keys = {key: choice.value for key, choice in choices.items()}
    kafka = {"schema_registry": {"url": "http://unused.invalid"}}  # only the monitor is in question
    try:
        return load_config({"kafka": kafka, "monitors": [{"name": "feed", "slice": "1d", **keys, **more}]}).monitors[0]
    except InputError as error:  # there is no file to point into, and the guesses are valid by themselves
        raise InputError(str(error).replace("configuration: monitors[0].", "--set ")) from None


def as_sentences(choices: Choices) -> list[str]:
    return [f"{key}: {_flow(value)}  # {reason}" for key, (value, reason) in choices.items()]


def as_yaml(choices: Choices, command: str = "replay") -> str:
    text = f"# Proposed by `streamscan init`. Try it with `streamscan {command} -c THIS_FILE`.\nmonitors:\n"
    text += f"  - name: {_flow(choices['name'].value) if 'name' in choices else 'feed'}\n"
    for key, (value, reason) in choices.items():
        if key == "name":
            continue
        written = "".join(f"\n  - {_flow(item)}" for item in value) if key in _LISTS else f" {_flow(value)}"
        text += indent(f"# {reason[0].upper()}{reason[1:]}.\n{key}:{written}\n", "    ")
    return text


def _flow(value: Any) -> str:
    text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=1 << 20)
    return text.strip()[1:-1].replace("${", "$${")  # a heading must not read the environment
