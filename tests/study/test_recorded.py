"""Parameter files against SaTScan's own results: in `scan`, as YAML, and as monitors."""

import math

import pytest
from pytest import approx

from streamscan.config.load import load_config
from streamscan.errors import InputError
from streamscan.ingest.feed import Feed
from streamscan.ingest.locations import read_geography
from streamscan.monitor.core import MonitorCore
from tests.feeds import opened
from tests.study.running import CASES, PROSPECTIVE, RECORDED, clusters, configured, copy_of, table


def agree(name, ours, theirs):
    if name == "P_VALUE":
        p = max(float(theirs), 0.003)
        return float(ours) == approx(float(theirs), abs=0.002 + 4 * math.sqrt(2 * p * (1 - p) / 999))
    # A mean that lies halfway may round either way.
    return ours == theirs or (name == "LOC_MEAN" and float(ours) == approx(float(theirs), abs=0.0101))


@pytest.mark.parametrize("case", CASES)
def test_every_cell_of_the_result_files_and_the_same_from_yaml(case, tmp_path):
    parameters = copy_of(case, tmp_path)
    printed = clusters(parameters)
    # Whether the very weakest clusters are listed depends on a few replicates.
    sure = {row["CLUSTER"] for row in table(RECORDED / case / "satscan.col.txt") if float(row["P_VALUE"]) < 0.99}
    for recorded in (RECORDED / case).glob("satscan.*.txt"):
        written = tmp_path / recorded.name
        assert written.read_text().partition("\n")[0] == recorded.read_text().partition("\n")[0]
        ours, theirs = ([row for row in table(path) if row["CLUSTER"] in sure] for path in (written, recorded))
        for our, their in zip(ours, theirs, strict=True):
            if our.pop("RECURR_INT", None):
                del their["RECURR_INT"]
            assert {name: cell for name, cell in our.items() if not agree(name, cell, their[name])} == {}
    best = table(tmp_path / "satscan.col.txt")[0]
    assert printed[0]["score"] == approx(float(best.get("TEST_STAT") or best["LLR"]), abs=1e-6)
    assert printed[0]["recurrence_days"] == (int(best["RECURR_INT"]) if case in PROSPECTIVE else None)
    assert best["P_VALUE"] in (tmp_path / "satscan.txt").read_text().partition("CLUSTER 1")[2]
    again = clusters("-c", configured(parameters), "--replicates", 0)
    assert again == [cluster | {"p_value": None, "recurrence_days": None} for cluster in printed]


@pytest.mark.parametrize("case", PROSPECTIVE)
def test_a_monitor_ends_with_satscans_cluster_even_if_it_is_restarted(case, tmp_path):
    (settings,) = load_config(configured(copy_of(case, tmp_path))).monitors
    (batch,) = Feed(settings.file, settings).batches()
    whole, first, second = (MonitorCore(settings, read_geography(settings)) for _ in range(3))
    alerts = list(whole.run([batch]))
    best = table(RECORDED / case / "satscan.col.txt")[0]
    places = sorted(row["LOC_ID"] for row in table(RECORDED / case / "satscan.gis.txt") if row["CLUSTER"] == "1")
    (found, *_) = whole.runners[0].findings()
    assert (found.score, list(found.locations)) == (approx(float(best.get("TEST_STAT") or best["LLR"])), places)
    assert any(set(alert.locations) & set(places) for alert in opened(alerts))
    early = first.feed(batch[: len(batch) * 3 // 4])
    second.restore(first.snapshot())
    assert early + list(second.run([batch[len(batch) * 3 // 4 :]])) == alerts


@pytest.mark.parametrize(("case", "key"), [("spatial-normal", "analysis: spatial"), ("temporal-poisson", "temporal")])
def test_a_monitor_refuses_what_only_scan_runs(case, key, tmp_path):
    (settings,) = load_config(configured(copy_of(case, tmp_path))).monitors
    with pytest.raises(InputError, match=f"only `streamscan scan` runs .*{key}"):
        MonitorCore(settings, read_geography(settings))


def test_a_population_file_serves_records_from_elsewhere(tmp_path):
    """As on a topic: the monitor gets only the cases."""
    config = configured(copy_of("low-rates", tmp_path))
    rows = [line.split() for line in (tmp_path / "cases.cas").read_text().splitlines()]
    (tmp_path / "feed.csv").write_text("location,count,time\n" + "\n".join(map(",".join, rows)))
    assert clusters("-c", config, tmp_path / "feed.csv", "--replicates", 0) == clusters("-c", config, "--replicates", 0)
