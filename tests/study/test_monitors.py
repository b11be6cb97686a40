"""SaTScan's analyses from a configuration and an ordinary feed."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from streamscan.errors import InputError
from streamscan.ingest.batch import Batch, Labels
from streamscan.studies.scan import scan_feed
from tests.feeds import monitor_of, opened, panel_batch, scattered, settings_of, slice_of
from tests.study.running import clusters, configured, copy_of, run

PLACES = scattered(12, population=np.full(12, 1000.0))


def feed(detector, days, raised):
    """Counts with the pattern that the detector adjusts for. `raised` multiplies the rate of each cell."""
    rng, day = np.random.default_rng(0), np.arange(days)[:, None]
    if detector["score"] == "bernoulli":
        totals = rng.poisson(40, (days, 12)) * (1 + day % 3)
        return panel_batch(rng.binomial(totals, 0.1 * raised), total=totals)
    if "covariates" in detector:  # the young live in half the places, and come in waves
        means = {"young": 4 * (1 + 3 * (day % 9 < 3)) * (np.arange(12) < 6), "old": np.full((days, 12), 5)}
        parts = [(age, panel_batch(rng.poisson(mean * raised))) for age, mean in means.items()]
        batch = Batch.concat([replace(b, labels=b.labels | {"age": Labels.of([age] * len(b))}) for age, b in parts])
        return batch[np.argsort(batch.time, kind="stable")]
    pattern = np.ones((days, 12))
    if "weekdays" in detector:
        pattern = rng.uniform(0.3, 2, (7, 12))[day[:, 0] % 7]
    elif "trend" in detector:
        pattern *= rng.uniform(0.3, 2, (days, 1))
    return panel_batch(rng.poisson(6 * pattern * raised))


@pytest.mark.parametrize(
    "detector",
    [
        {"score": "bernoulli"},
        {"score": "permutation", "weekdays": True},
        {"score": "permutation", "covariates": ["age"]},
        {"score": "kulldorff", "trend": "stratified", "ellipses": {2: 2}},
        {"score": "kulldorff", "analysis": "prospective-temporal"},
    ],
    ids=lambda detector: " ".join(detector),
)
def test_a_monitor_keeps_its_false_alarm_rate_and_finds_an_outbreak(detector):
    raised = np.ones((430, 12))
    raised[-1, slice(None) if "analysis" in detector else 3] = 8
    keys = {"measure": "proportion"} if detector["score"] == "bernoulli" else {}
    monitor = monitor_of(
        PLACES, false_alarm_every="20d", detectors=[{"kind": "circle", "window": "2d", **detector}], **keys
    )
    alerts = list(monitor.run([feed(detector, 430, raised)]))
    assert 7 <= len(opened(alerts)) <= 36  # 20 are allowed
    strongest = max(alerts, key=lambda alert: alert.score)
    assert (slice_of(strongest), strongest.locations) == (429, [] if "analysis" in detector else ["p3"])


@pytest.mark.parametrize(
    ("case", "header"),
    [("spatial-normal", "value"), ("spatial-exponential", "value,censored"), ("spatial-multinomial", "category")],
)
def test_values_and_categories_from_csv(case, header, tmp_path):
    config = configured(copy_of(case, tmp_path))
    rows = ("2024-05-05," + ",".join(line.split()) for line in (tmp_path / "cases.cas").read_text().splitlines())
    (tmp_path / "feed.csv").write_text("\n".join([f"time,location,count,{header}", *rows]))
    assert clusters("-c", config, tmp_path / "feed.csv", "--replicates", 0) == clusters("-c", config, "--replicates", 0)


def test_values_over_space_and_time():
    values = np.random.default_rng(1).normal(50, 1, (20, 12))
    values[7:10, 4] -= 6
    detector = {"kind": "circle", "score": "normal", "analysis": "retrospective", "direction": "low"}
    settings = settings_of(measure="value", detectors=[detector])
    (found,) = scan_feed(settings, PLACES, [panel_batch(np.ones((20, 12)), value=values)], 1, 99).clusters
    assert (found["start"][:10], found["end"][:10], found["locations"]) == ("2020-01-13", "2020-01-16", ["p4"])
    assert (found["observed"], found["expected"], found["p_value"]) == (3, None, approx(0.01))
    assert f"mean {values[7:10, 4].mean():.4g}" in found["summary"]


@pytest.mark.parametrize(
    ("detector", "keys", "message"),
    [
        ({"weekdays": True}, {}, "weekdays: applies only to the scores"),
        ({"score": "permutation", "analysis": "spatial"}, {}, "needs both space and time"),
        ({"score": "permutation", "weekdays": True}, {"slice": "1h"}, "needs slices of one day"),
        ({"score": "kulldorff", "analysis": "spatial", "window": "3d"}, {}, "window: does not apply"),
        ({"score": "bernoulli"}, {}, "needs `measure: proportion`"),
        ({"score": "permutation"}, {"measure": "proportion"}, "no use for a `total`"),
        ({}, {"zones": {"network": "links.ntk"}}, "zones: applies only to"),
        ({}, {"data_sets": [{"cases": "a"}, {"cases": "b"}]}, "a name of its own"),
        ({}, {"data_sets": [{"cases": "a", "dated": False}]}, "needs `study.first_day`"),
        ({}, {"study": {"first_day": "2020-02-02", "last_day": "2020-01-01"}}, "must not come before"),
    ],
)
def test_settings_that_do_not_fit_are_refused(detector, keys, message):
    with pytest.raises(InputError, match=message):
        monitor_of(PLACES, detectors=[{"kind": "circle", **detector}], **keys)


def test_the_incomplete_end_of_an_export_is_no_drop_in_scan(tmp_path):
    counts = np.random.default_rng(2).poisson(50, (40, 4))
    counts[-1, 2] = 5
    days = np.datetime64("2024-01-01") + np.arange(40)
    rows = (f"{days[day]},p{place},{count}\n" for (day, place), count in np.ndenumerate(counts))
    (tmp_path / "feed.csv").write_text("time,location,count\n" + "".join(rows))

    def directions(**keys):
        detectors = [{"kind": "circle", "score": "permutation", "direction": "both"}]
        monitor = {"name": "export", "file": "feed.csv", "slice": "1d", "detectors": detectors, **keys}
        (tmp_path / "config.yaml").write_text(json.dumps({"monitors": [monitor]}))
        return {cluster["direction"] for cluster in clusters("-c", tmp_path / "config.yaml", "--replicates", 0)}

    assert "low" in directions()
    assert directions(reporting_delay="3d") == {"high"}


def test_a_long_simulation_shows_its_progress(tmp_path, monkeypatch):
    monkeypatch.setattr("streamscan.cli.scan._LOG_EVERY", 0)
    log = run("scan", copy_of("low-rates", tmp_path), "--replicates", 99).stderr
    assert re.findall(r"(\d+) of 99 replicates", log) == ["64", "99"]


def test_a_study_period_saved_in_format_1_goes_on_with_the_same_scores():
    """The first release saved this monitor after 61 days, and then gave these scores itself."""
    means = 0.5 * np.arange(1, 13) * np.ones((80, 2, 1))
    counts = np.random.default_rng(0).poisson(means)
    counts[58:64, 0, 3] += 12
    counts[74:, 1, 8] += 15
    places = scattered(12, population=1000.0 * np.arange(1, 13))
    monitor = monitor_of(places, detectors=[{"kind": "circle", "score": "kulldorff", "combine": "separate"}])
    assert monitor.restore((Path(__file__).parent / "format-1-kulldorff.snapshot").read_bytes()) == []
    alerts = list(monitor.run([panel_batch(counts)[61 * 24 :]]))
    assert [(alert.status, alert.score) for alert in (alerts[0], alerts[-1])] == [
        ("update", approx(60.2559, abs=1e-4)),
        ("update", approx(54.3576, abs=1e-4)),
    ]
