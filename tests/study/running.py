"""Runs `scan` and `init` in this process, on copies of the recorded analyses."""

import json
import re
import shutil
from pathlib import Path

import typer
from typer.testing import CliRunner

from streamscan.cli.init import init
from streamscan.cli.scan import scan

RECORDED = Path(__file__).parent / "recorded"
CASES = sorted(path.name for path in RECORDED.iterdir() if path.is_dir())
PROSPECTIVE = [case for case in CASES if "AnalysisType=4" in (RECORDED / case / "analysis.prm").read_text()]
_APP = typer.Typer()
_APP.command()(scan)
_APP.command()(init)


def copy_of(case, folder, **changes):
    """The parameter file of a fresh copy. A key that is changed to None is removed, and a new one goes last."""
    shutil.copytree(RECORDED / case, folder, ignore=shutil.ignore_patterns("satscan.*"), dirs_exist_ok=True)
    text = (folder / "analysis.prm").read_text()
    for key, value in changes.items():
        line = "" if value is None else f"{key}={value}\n"
        text, found = re.subn(rf"^{key}=.*\n", lambda _, line=line: line, text, flags=re.MULTILINE)
        text += "" if found else line
    (folder / "analysis.prm").write_text(text)
    return folder / "analysis.prm"


def run(*arguments):
    result = CliRunner().invoke(_APP, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def clusters(*arguments):
    return [json.loads(line) for line in run("scan", *arguments).stdout.splitlines()]


def configured(parameters):
    path = parameters.with_suffix(".yaml")
    path.write_text(run("init", parameters).stdout)
    return path


def table(path):
    names, *rows = map(str.split, path.read_text().splitlines())
    return [dict(zip(names, row, strict=True)) for row in rows]
