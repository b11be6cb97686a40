"""Proposed settings, each with its reason, and how they are written down."""

from textwrap import indent
from typing import Any, NamedTuple

import yaml

from streamscan.config.load import load_config
from streamscan.config.monitor import MonitorSettings


class Choice(NamedTuple):
    value: Any
    reason: str


Choices = dict[str, Choice]
"""By the key of a monitor."""


def as_settings(choices: Choices, **more: Any) -> MonitorSettings:
    """Until a slice is chosen, a day stands in."""
    keys = {key: choice.value for key, choice in choices.items()}
    return load_config({"monitors": [{"name": "feed", "slice": "1d", **keys, **more}]}).monitors[0]


def as_sentences(choices: Choices) -> list[str]:
    return [f"{key}: {_flow(value)}  # {reason}" for key, (value, reason) in choices.items()]


def as_yaml(choices: Choices) -> str:
    text = "# Proposed by `streamscan init`. Try it with `streamscan replay -c THIS_FILE`.\nmonitors:\n  - name: feed\n"
    for key, (value, reason) in choices.items():
        written = "".join(f"\n  - {_flow(item)}" for item in value) if key == "detectors" else f" {_flow(value)}"
        text += indent(f"# {reason[0].upper()}{reason[1:]}.\n{key}:{written}\n", "    ")
    return text


def _flow(value: Any) -> str:
    text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=1 << 20)
    return text.strip()[1:-1].replace("${", "$${")  # a heading must not read the environment
