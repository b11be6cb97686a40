import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streamscan.config.kinds import GROUP, detector_class
from streamscan.errors import InputError
from tests.feeds import monitor_of, opened, panel_batch, settings_of, slice_of

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "ears"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which the example has been installed."""
    folder = tmp_path_factory.mktemp("site")
    install = ["pip", "install", "--offline", "--no-build-isolation", "--python", sys.executable, "--target", folder]
    subprocess.run([sys.executable, "-m", "uv", *install, "--no-cache", EXAMPLE], check=True)
    return folder


@pytest.fixture
def importable(monkeypatch):
    yield monkeypatch.syspath_prepend
    detector_class.cache_clear()


def register(folder, name="plugin", **kinds):
    (info := folder / f"{name}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[{GROUP}]\n" + "".join(f"{k} = {v}\n" for k, v in kinds.items()))


def run_suite(suite):
    tests = [name for name in dir(suite) if name.startswith("test_")]
    assert len(tests) > 5
    for name in tests:
        getattr(suite(), name)()


def test_the_example_is_short_and_passes_the_common_suite(site, importable):
    importable(site)
    assert len((EXAMPLE / "ears_c2.py").read_text().splitlines()) < 80
    run_suite(runpy.run_path(str(EXAMPLE / "test_ears_c2.py"))["TestEars"])


def test_the_example_runs_from_the_command_line(site, tmp_path, monkeypatch):
    counts = np.random.default_rng(0).poisson(30, 90)
    counts[80] = 150
    days = np.datetime64("2024-01-01") + np.arange(90)
    rows = "".join(f"{day},{count}\n" for day, count in zip(days, counts, strict=True))
    (tmp_path / "visits.csv").write_text("time,count\n" + rows)
    (tmp_path / "c.yaml").write_text(re.search(r"```yaml\n(.*?)```", guide(), re.DOTALL)[1])
    monkeypatch.setenv("PYTHONPATH", str(site))
    command = [sys.executable, "-m", "streamscan", "replay", "-c", tmp_path / "c.yaml"]
    alert = json.loads(subprocess.run(command, check=True, capture_output=True).stdout.splitlines()[0])
    assert (alert["detector"], alert["observed"]) == ("ears", 150)
    assert alert["expected"] == pytest.approx(counts[64:78].mean())


def test_the_example_keeps_the_budget_and_finds_spikes(site, importable):
    importable(site)
    counts, spikes = np.random.default_rng(1).poisson(40, (1200, 5)), set(range(100, 1200, 50))
    counts[list(spikes), 0] += 60
    monitor = monitor_of(false_alarm_every="30d", detectors=[{"kind": "ears"}])
    days = {slice_of(alert) for alert in opened(monitor.run([panel_batch(counts)]))}
    assert len(days & spikes) >= 0.9 * len(spikes)
    assert 0.6 <= len(days - spikes) / (1170 / 30) <= 1.5


def guide():
    return (ROOT / "docs" / "guides" / "writing-a-detector.md").read_text()


@pytest.mark.parametrize("suite", ["TestJump", "TestCusum"])
def test_the_detectors_of_the_guide_pass_the_suite(tmp_path, importable, suite):
    (tmp_path / "from_guide.py").write_text("\n\n".join(re.findall(r"```python\n(.*?)```", guide(), re.DOTALL)))
    register(tmp_path, jump="from_guide:Jump", cusum="from_guide:Cusum")
    importable(tmp_path)
    run_suite(getattr(__import__("from_guide"), suite))


@pytest.mark.parametrize(
    ("detector", "cause"),
    [
        ({"kind": "eras"}, "unknown kind; did you mean `ears`"),
        ({"kind": "ears", "guard_slice": 1}, "guard_slice: unknown key; did you mean `guard_slices`"),
        ({"kind": "absent"}, "the plug-in nowhere:Class cannot be loaded: ModuleNotFoundError"),
        ({"kind": "plain"}, "the plug-in json:JSONDecoder needs `Settings`"),
        ({"kind": "twice"}, "several installed packages register this kind: a:A, b:B"),
    ],
)
def test_a_mistake_with_a_plugin_is_named(site, tmp_path, importable, detector, cause):
    register(tmp_path, absent="nowhere:Class", plain="json:JSONDecoder", twice="a:A")
    register(tmp_path, "other", twice="b:B")
    importable(site)
    importable(tmp_path)
    with pytest.raises(InputError, match=cause):
        settings_of(detectors=[detector])


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("def window", "def windows", "Jump needs `window`"),
        ("** 2 / 2, expected", "** 2 / 2, expected.mean()", "Jump: for counts shaped .* must return two arrays"),
    ],
)
def test_a_plugin_that_breaks_a_rule_is_told_which(tmp_path, importable, right, wrong, cause):
    code, module = "\n\n".join(re.findall(r"```python\n(.*?)```", guide(), re.DOTALL)), f"broken_{len(cause)}"
    (tmp_path / f"{module}.py").write_text(code.replace(right, wrong))
    register(tmp_path, jump=f"{module}:Jump")
    importable(tmp_path)
    with pytest.raises(InputError, match=cause):
        list(monitor_of(detectors=[{"kind": "jump"}]).run([panel_batch(np.full((60, 2), 5))]))
