import json
import subprocess
import sys

import numpy as np
import pytest

from streamscan.config.units import DAY
from streamscan.studies.evaluate.trials import Evaluation
from tests.case_feeds import quiet_cases
from tests.feeds import monitor_of, panel_batch, scattered


def streamscan(*arguments):
    return subprocess.run([sys.executable, "-m", "streamscan", *map(str, arguments)], capture_output=True, text=True)


def test_plan_designs_the_papers_earthquake_test():
    done = streamscan("plan", "--rate", "4.23/d", "--increase", 1.2, "--horizon", "40y", "--alpha", 0.05)
    design = json.loads(done.stdout)
    assert 135 < design["window_seconds"] / 86_400 < 155  # the paper's rule of thumb gives 100 days
    assert design["false_alarm_probability"] == pytest.approx(0.05, rel=1e-3)
    assert design["expected_delay_seconds"] < design["window_seconds"]
    assert design["critical_gap_seconds"] / 86_400 == pytest.approx(np.log(4.23 * 14_610 / 0.05) / 4.23, rel=1e-3)


@pytest.mark.parametrize(
    ("flag", "value"), [("--rate", "fast"), ("--window", "30y"), ("--alpha", 2), ("--increase", 1)]
)
def test_plan_names_the_flag_at_fault(flag, value):
    flags = {"--rate": "1/d", "--horizon": "40y", "--alpha": 0.05, flag: value}
    done = streamscan("plan", *(word for pair in flags.items() for word in pair))
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: {flag}: ")


def test_help_loads_no_numerical_library():
    check = "import sys, streamscan.cli.main as m; m.build_app(); print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"


def evaluated(batch, increase, detectors, every="10y"):
    monitor = monitor_of(scattered(30), false_alarm_every=every, detectors=detectors)
    evaluations = [Evaluation(monitor, runner, int(batch.time[-1]), 10, increase) for runner in monitor.runners]
    alerts = list(monitor.run([batch]))
    return alerts, {(r.detector, r.planted): r for evaluation in evaluations for r in evaluation.results()}


def test_evaluate_finds_large_incidents_misses_tiny_ones_and_leaves_the_feed_alone():
    batch = panel_batch(np.random.default_rng(0).poisson(20, (200, 30)))
    by = {"by": ["location"]}
    detectors = [
        {"kind": "burst", **by},
        {"kind": "gap", **by},
        {"kind": "circle"},
        {"kind": "burst", "direction": "low"},
    ]
    alerts, large = evaluated(batch, 4, detectors)
    assert alerts == list(monitor_of(scattered(30), false_alarm_every="10y", detectors=detectors).run([batch]))
    assert len(large) == 8
    assert all(result.trials == 10 and result.power == 1 for result in large.values())
    assert large["gap", "silence"].delay_seconds == DAY / 1000
    assert large["circle", "round"].overlap > 0.9 > large["circle", "irregular"].overlap
    _, tiny = evaluated(batch, 1.02, detectors[:3])
    assert all(result.power <= 0.1 for (detector, _), result in tiny.items() if detector != "gap")


def test_evaluate_plants_new_words_for_the_topic_scan():
    _, results = evaluated(quiet_cases(np.random.default_rng(0).poisson(1, (130, 30))), 6, [{"kind": "topic"}], "1y")
    assert results["topic", "round"].power >= 0.8


def test_evaluate_as_a_command(tmp_path):
    days = np.datetime64("2020-01-01") + np.arange(120)
    (tmp_path / "feed.csv").write_text("time,count\n" + "".join(f"{day},{40 + i % 5}\n" for i, day in enumerate(days)))
    (tmp_path / "c.yaml").write_text("monitors: [{name: a, file: feed.csv, slice: 1d}]")
    rows = [
        json.loads(line)
        for line in streamscan("evaluate", "-c", tmp_path / "c.yaml", "--trials", 3).stdout.splitlines()
    ]
    assert [(row["planted"], row["power"], row["incidents"]) for row in rows] == [
        ("step", 1, 0),
        ("pulse", 1, 0),
        ("silence", 1, 0),
    ]
