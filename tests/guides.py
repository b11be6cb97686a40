"""Follows a guide of the manual as its reader would.

A `yaml` block that begins with a file's name in a comment is saved under that name. An `sh` block is run on a terminal.
A `text` or `json` block that comes straight after it shows lines of its output, in order.
"""

import math
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
_FRACTION = re.compile(r"\d+(?:\.\d+)?e[-+]?\d+|\d+\.\d+")


class Step(NamedTuple):
    script: str
    shown: str


class Guide:
    def __init__(self, name, folder, **environment):
        self.folder = folder
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        terminal = {"TERM": "xterm", "COLUMNS": "200", "NO_COLOR": "1"}
        self.environment = os.environ | terminal | {"PATH": path, "no_proxy": "127.0.0.1"} | environment
        text = (ROOT / "docs" / "guides" / f"{name}.md").read_text()
        for part in ("docs", "replay_data", "tests"):
            (folder / part).symlink_to(ROOT / part)
        for file, content in re.findall(r"```yaml\n# (\S+)\n(.*?)```", text, re.DOTALL):
            (folder / file).write_text(content)
        pattern = r"```sh\n([^`]*)```(?:\s+```(?:text|json)\n(.*?)```)?"
        self.steps = [Step(*found) for found in re.findall(pattern, text, re.DOTALL)]

    def run(self, script):
        """What the reader sees: standard error, then the terminal's standard output."""
        screen, terminal = pty.openpty()
        output, log = b"", self.folder / "stderr.txt"
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        with (
            log.open("wb") as errors,
            subprocess.Popen(command, cwd=self.folder, env=self.environment, stdout=terminal, stderr=errors) as process,
        ):
            os.close(terminal)
            with suppress(OSError):  # Linux's way to say that the terminal has closed
                while chunk := os.read(screen, 1 << 16):
                    output += chunk
        os.close(screen)
        assert process.returncode == 0, script + log.read_text()
        return log.read_text() + re.sub(r"\x1b\[[\d;]*m", "", output.decode())

    def follow(self, step):
        output = self.run(step.script)
        assert shows(output, step.shown), f"{step.script}printed:\n{output}"


def shows(output, shown):
    """Fractions may differ a little, since they depend on the processor. Counts, dates and words may not."""

    def lines(text):
        return [" ".join(line.split()) for line in text.replace("─", "").splitlines() if line.strip()]

    def alike(one, other):
        pairs = zip(map(float, _FRACTION.findall(one)), map(float, _FRACTION.findall(other)), strict=True)
        return _FRACTION.sub("#", one) == _FRACTION.sub("#", other) and all(
            a == b or (a * b > 0 and math.isclose(math.log(a), math.log(b), rel_tol=0.15, abs_tol=0.3))
            for a, b in pairs
        )

    printed = iter(lines(output))
    return all(any(alike(line, candidate) for candidate in printed) for line in lines(shown))
