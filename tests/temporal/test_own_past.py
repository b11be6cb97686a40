"""Past incidents hide nothing, and a series that no model fits is judged by its own peaks."""

import numpy as np
import pytest

from benchmarks import real_series
from streamscan.config.units import DAY, MINUTE
from streamscan.scans.bursts import HEIGHT
from tests.feeds import daily_curve, monitor_of, opened, panel_batch, scattered, slice_of, wandering

STEP = 30 * MINUTE


def run(counts, **keys):
    return opened(monitor_of(slice="30m", **keys).run([panel_batch(counts, STEP)]))


def spiky(rng, slices):
    mean = 200 * wandering(rng, slices, 0.8, 0.3)
    return rng.poisson(mean * (1 + rng.uniform(2, 6, slices) * (rng.random(slices) < 0.02)))


def test_the_usual_peak_is_the_ninth_decile_of_the_blocks_peaks():
    counts, monitor, heights = spiky(np.random.default_rng(0), 24 * 30 + 1), monitor_of(slice="30m"), []
    burst = monitor.runners[0].detector

    def note(*_):
        level, settled = burst.baseline.usual()[0], burst.baseline.dispersion.errors[0] > burst.peaks._settling
        heights.append(max(counts[len(heights)] - level, 1) ** 2 / level * settled)

    monitor.observers.append(note)
    list(monitor.run([panel_batch(counts, STEP)]))
    peaks = np.reshape(heights[:-1], (30, 24)).max(axis=1)
    assert burst.peaks.usual[HEIGHT, 0] == pytest.approx(np.exp(np.quantile(np.log(peaks[peaks > 0]), 0.9)), rel=0.01)


def test_usual_peaks_take_over_only_where_the_model_does_not_fit():
    rng = np.random.default_rng(1)
    counts = np.transpose([rng.poisson(200, 3000), rng.negative_binomial(5, 5 / 205, 3000), spiky(rng, 3000)])
    monitor = monitor_of(slice="30m", detectors=[{"kind": "burst", "by": ["location"]}])
    list(monitor.run([panel_batch(counts, STEP)]))
    assert monitor.runners[0].detector.peaks.misfit == pytest.approx([0, 0, 1], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_daily_spikes_are_no_news_but_one_three_times_as_high_is_and_so_is_a_collapse(seed):
    counts = spiky(np.random.default_rng(seed), 48 * 60)
    counts[2000], counts[2500:2504] = 3 * np.quantile(counts.reshape(-1, 24).max(axis=1), 0.9), 2
    told = {slice_of(alert, STEP): alert.direction for alert in run(counts)}
    assert told.get(2000) == "high" and "low" in (told.get(2501), told.get(2502), told.get(2503)) and len(told) <= 6


def test_an_incident_every_week_leaves_the_power_as_it_was():
    rng, starts = np.random.default_rng(2), range(48 * 21, 48 * 140, 48 * 7 + 17)
    mean = 4000 * daily_curve(48 * 140, STEP) * wandering(rng, 48 * 140, 0.97, 0.06)
    for start in starts:
        mean[start : start + 4] *= 1.25
    told = {slice_of(alert, STEP) for alert in run(rng.poisson(mean))}
    found = sum(bool(told & set(range(start, start + 4))) for start in starts)
    assert found >= 0.85 * len(starts) and len(told) <= found + 2


@pytest.mark.parametrize("lasts", [200, 2000])
def test_a_long_incident_or_a_step_hides_no_later_rise(lasts):
    mean = np.full(2700, 1000.0)
    mean[1400 : 1400 + lasts] *= 3
    mean[2600:2603] *= 2
    assert [slice_of(alert, STEP) for alert in run(np.random.default_rng(5).poisson(mean))][::-1][0] == 2600


@pytest.mark.parametrize("measure", ["count", "value", "proportion"])
@pytest.mark.parametrize("calibration", ["model", "history"])
def test_three_times_the_highest_value_is_always_an_alert(measure, calibration):
    counts = np.random.default_rng(3).negative_binomial(0.3, 0.3 / 30.3, 300)
    counts[-1] = 3 * counts.max()
    keys = {"measure": measure, "calibration": calibration, "false_alarm_every": "1000y"}
    feed = panel_batch(counts, DAY, value=counts, total=1e5)
    assert list(map(slice_of, monitor_of(detectors=[{"kind": "burst"}], **keys).run([feed]))) == [299]


def test_gpss_on_spiky_measurements_raises_few_alarms_and_finds_a_large_rise():
    values = spiky(np.random.default_rng(4), 48 * 30).astype(float)
    values[1400] = 4 * values.max()
    monitor = monitor_of(scattered(1), slice="30m", measure="value")
    told = [
        slice_of(alert, STEP) for alert in opened(monitor.run([panel_batch(np.ones(len(values)), STEP, value=values)]))
    ]
    assert 1400 in told and len(told) <= 3


@pytest.mark.parametrize("kind", real_series.KINDS)
def test_on_real_series_it_does_as_well_as_the_simple_rule(kind):
    ours, theirs = (
        sum(real_series.tally(path, method) for path in real_series.paths(kind))
        for method in (real_series.streamscan, real_series.rule)
    )
    assert real_series.f1(ours) >= real_series.f1(theirs) - 0.02  # an alert or two may differ between processors
