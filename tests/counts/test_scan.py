"""`streamscan scan`, against the recorded answers of other programs and on awkward input."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import typer
from pytest import approx
from typer.testing import CliRunner

from streamscan.cli.scan import scan
from streamscan.errors import InputError
from streamscan.ingest.feed import Feed
from streamscan.ingest.locations import read_geography
from streamscan.monitor.core import MonitorCore
from streamscan.significance.monte_carlo import Maxima
from streamscan.studies.scan import scan_feed
from tests.feeds import panel_batch, quiet_counts, scattered, settings_of

RECORDED = Path(__file__).parent / "recorded"
ANSWERS = json.loads((RECORDED / "answers.json").read_text())
DETECTORS = {
    "permutation_k15": {"kind": "circle", "score": "permutation"},
    "poisson_k15": {"kind": "circle", "score": "kulldorff"},
    "permutation_50pct": {"kind": "circle", "score": "permutation", "max_share": 0.5},
    "poisson_50pct": {"kind": "circle", "score": "kulldorff", "max_share": 0.5},
    "eb_poisson_k15": {"kind": "circle", "score": "poisson"},
    "subset_aggregation": {"kind": "subset", "score": "poisson", "neighbors": None},
    "score_aggregation": {"kind": "subset", "score": "poisson", "neighbors": None, "combine": "separate"},
    "score_aggregation_k15": {"kind": "circle", "score": "poisson", "combine": "separate"},
}


def keys_of(case):
    feed = ANSWERS[case]["feed"]
    files = {"file": str(RECORDED / f"{feed}.csv.gz"), "locations": str(RECORDED / f"{feed}-locations.csv")}
    return {**files, "baseline": {"kind": "given"}, "detectors": [DETECTORS[case]]}


def inputs(case):
    settings = settings_of(**keys_of(case))
    return settings, read_geography(settings), Feed(settings.file, settings).batches()


def command(tmp_path, monitors, *flags):
    config = tmp_path / "config.yaml"
    config.write_text(json.dumps({"monitors": [{"name": f"m{i}", "slice": "1d", **m} for i, m in enumerate(monitors)]}))
    app = typer.Typer()
    app.command()(scan)
    result = CliRunner().invoke(app, ["-c", str(config), *flags], catch_exceptions=False)
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


@pytest.mark.parametrize("case", ANSWERS)
def test_recorded_clusters(case):
    wanted = ANSWERS[case]["clusters"]
    found = scan_feed(*inputs(case), top=len(wanted), replicates=999 if "null" in ANSWERS[case] else 0).clusters
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours["locations"] == theirs["locations"]
        assert ours["start"][:10] == theirs["start"]
        assert ours["score"] == approx(theirs["score"], abs=1e-6)
        for key in theirs.keys() & {"observed", "streams"}:
            assert ours[key] == theirs[key]
        if p := theirs.get("p_value"):
            assert ours["p_value"] == approx(p, abs=0.003 + 4 * math.sqrt(2 * p * (1 - p) / 999))
            assert ours["recurrence_days"] == approx(1 / ours["p_value"], rel=1e-3)


@pytest.mark.parametrize("case", [case for case in ANSWERS if "null" in ANSWERS[case]])
def test_recorded_null_maxima_whatever_the_threads(case):
    settings, geography, batches = inputs(case)
    monitor = MonitorCore(settings, geography, once=True)
    list(monitor.run(batches))
    detector, wanted = monitor.runners[0].detector, ANSWERS[case]["null"]
    detector.scan()
    maxima = detector.replicates(999)
    assert maxima.mean() == approx(wanted["mean"], abs=4 * wanted["sd"] * math.sqrt(2 / 999))
    assert maxima.std() == approx(wanted["sd"], rel=0.2)
    assert np.array_equal(maxima, detector.replicates(999, threads=3))


@pytest.mark.parametrize("case", [case for case in ANSWERS if "gumbel" in ANSWERS[case].get("null", ())])
def test_replicates_like_satscans_give_its_gumbel_p_value(case):
    null, best = ANSWERS[case]["null"], ANSWERS[case]["clusters"][0]
    maxima = Maxima(null["mean"] + null["sd"] * np.array([-1, 0, 1]))
    assert maxima.p_value(best["score"], gumbel=True) == approx(null["gumbel"], abs=6e-5)


def test_command_prints_ranked_clusters_and_skips_temporal_monitors(tmp_path):
    keys = keys_of("subset_aggregation")
    temporal = {**keys, "detectors": [{"kind": "burst"}]}
    rows, log = command(tmp_path, [temporal, keys], "--top", "2", "--replicates", "0")
    assert [(row["monitor"], row["p_value"]) for row in rows] == [("m1", None)] * 2
    assert rows[0]["score"] > rows[1]["score"]
    assert not {"id", "incident", "status"} & rows[0].keys()
    assert "m0: skipped" in log
    with pytest.raises(InputError, match="no spatial detector"):
        command(tmp_path, [temporal])


@pytest.mark.parametrize("kind", ["circle", "subset", "graph"])
def test_a_learned_baseline_needs_its_warm_up(kind):
    places, settings = scattered(12), settings_of(detectors=[{"kind": kind}, {"kind": "gap"}])
    counts = quiet_counts("poisson", 60, places)
    counts[-2:, 3] += 40
    findings = scan_feed(settings, places, [panel_batch(counts)], top=1, replicates=99)
    assert [(c["locations"], c["p_value"]) for c in findings.clusters] == [(["p3"], 0.01)]
    assert "gap left out" in findings.notes[0]
    with pytest.raises(InputError, match="warm-up"):
        scan_feed(settings, places, [panel_batch(counts[:9])], top=1, replicates=99)


def test_replicates_that_tie_count_against_a_cluster():
    """Every shuffle of these two dates gives the same score."""
    settings = settings_of(detectors=[{"kind": "circle", "score": "permutation", "window": "1d", "min_count": 1}])
    findings = scan_feed(settings, scattered(2), [panel_batch([[1, 0], [0, 1]])], top=1, replicates=99)
    assert findings.clusters[0]["p_value"] == 1


def test_a_window_longer_than_the_study_period_is_cut_to_it():
    def scanned(window):
        settings = settings_of(detectors=[{"kind": "circle", "score": "permutation", "window": window}])
        return scan_feed(settings, scattered(3), [panel_batch([[9, 2, 5], [3, 3, 6], [1, 8, 4]])], 1, 199).clusters

    assert scanned("30d") == scanned("3d") != []


def test_a_feed_of_zeros_has_no_cluster():
    settings = settings_of(detectors=[{"kind": "circle", "score": "permutation"}])
    findings = scan_feed(settings, scattered(3), [panel_batch(np.zeros((9, 3)))], top=3, replicates=9)
    assert not findings.clusters
    assert "nothing to scan" in findings.notes[0]
