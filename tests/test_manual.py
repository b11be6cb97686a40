"""The manual's commands run, its configurations are valid, and it leaves no key or link dangling."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
import yaml

from deploy.schemas import keys as key_reference
from streamscan.cli.main import build_app
from streamscan.config.load import load_config
from streamscan.config.service import Config

ROOT = Path(__file__).parent.parent
PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
# These are followed step by step, in test_guides.py, daemon/test_kafka_guide.py and core/test_plugins.py.
FOLLOWED = {
    f"docs/guides/{name}.md"
    for name in ("spreadsheet", "daily-cases", "coming-from-satscan", "kafka-to-alertmanager", "writing-a-detector")
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def commands(page):
    """Those with a placeholder, or that never end, are left to the daemon's tests."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("streamscan ")]
    return [
        line
        for line in lines
        if "CONFIG" not in line and not re.match(r"streamscan (run|publish|alerts|test-alert)", line)
    ]


def streamscan(arguments, folder):
    command = f"{shlex.quote(sys.executable)} -m {arguments}"
    return subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page) and page not in FOLLOWED])
def test_documented_commands_run(page, tmp_path):
    for folder in ("config", "replay_data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    rng, days = np.random.default_rng(0), (np.datetime64("2023-01-02") + np.arange(90)).tolist()
    rows = [
        f"{day:%m/%d/%Y},0100{zip_},{name},{rng.poisson(5)}"
        for day in days
        for zip_ in range(3)
        for name in ("ILI", "GI")
    ]
    (tmp_path / "visits.csv").write_text("\n".join(["Visit Date,ZIP,Syndrome,Visits", *rows]))
    for command in commands(page):
        done = streamscan(command, tmp_path)
        assert done.returncode == 0, f"{command}\n{done.stderr}"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml") and page not in FOLLOWED])
def test_documented_configurations_are_valid(page):
    for block in blocks(page, "yaml"):
        keys = yaml.safe_load(re.sub(r"\$\{\w+URL\}", "http://127.0.0.1/", block))
        assert load_config(
            keys if "monitors" in keys else {"monitors": [{"name": "a", "slice": "1d", **keys}]}
        ).monitors


@pytest.mark.parametrize("config", sorted(path.name for path in ROOT.glob("config/*.yaml")))
def test_example_configurations_pass_check(config):
    done = streamscan(f"streamscan check -c config/{config}", ROOT)
    assert done.returncode == 0, done.stderr


def test_the_reference_of_keys_is_current_and_complete():
    text = key_reference.PAGE.read_text()
    assert text == key_reference.text(), "run `make schemas`"
    schema = Config.model_json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model.get("properties", ())}
    assert keys == set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE))


def test_every_command_and_flag_is_in_the_reference():
    text = PAGES["docs/reference/commands.md"].read_text()
    introduction, *parts = re.split(r"^## `streamscan ([\w-]+)`", text, flags=re.MULTILINE)
    sections, found = dict(zip(parts[::2], parts[1::2], strict=True)), typer.main.get_command(build_app()).commands
    assert sections.keys() == found.keys()
    for name, command in found.items():
        flags = {flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")}
        assert flags <= set(re.findall(r"--[\w-]+", introduction + sections[name])), name


def test_the_index_lists_every_page():
    listed = re.findall(r"\]\(([^)#]+)", PAGES["docs/README.md"].read_text())
    assert {"README.md", "docs/README.md", *(f"docs/{page}" for page in listed)} >= PAGES.keys()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


def test_every_pin_is_a_version_that_any_machine_can_fetch():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert pins
    assert [pin for pin in pins if not re.fullmatch(r"[\w-]+==[\w.]+( ; .*)?", pin)] == []
