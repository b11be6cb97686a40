from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamscan.config.units import DAY, WEEK
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from streamscan.state import pack, unpack
from streamscan.studies.forecast.cityscan import WARMUP, CityScan
from streamscan.studies.forecast.forecaster import Forecaster
from streamscan.studies.forecast.replay import forecast_feed
from streamscan.timeline.calendar import iso
from tests.feeds import MONDAY, batch_of, scattered
from tests.forecast.cities import city, city_batch, city_settings, epidemic, forecasts_of

PLACES = scattered(100)


def test_a_true_indicator_is_chosen_and_beats_both_simple_maps():
    places = scattered(200)
    counts = city(places, 100)
    last, alone = forecasts_of(counts, places)[-1], forecasts_of(counts, places, indicators=[])[-1]
    assert [indicator.stream for indicator in last.indicators if indicator.used] == ["leading"]
    assert any(place.near == ["leading"] for place in last.places)
    for catch, without in zip(last.backtest.caught, alone.backtest.caught, strict=True):
        assert catch.forecast > max(catch.long_run, catch.last_period, without.forecast)


def test_no_forecast_depends_on_anything_after_it():
    counts = city(PLACES, 50)
    changed = np.concatenate([counts[:40], city(PLACES, 10, seed=9)])
    first, second = forecasts_of(counts, PLACES), forecasts_of(changed, PLACES)
    made_by_then = 40 - WARMUP + 1
    assert first[made_by_then - 1].start == iso(MONDAY + 40 * WEEK)
    assert first[:made_by_then] == second[:made_by_then]
    assert first[made_by_then] != second[made_by_then]


def test_the_back_test_is_what_the_published_forecasts_caught():
    counts = city(PLACES, 40)
    forecasts = forecasts_of(counts, PLACES)
    tops = [[int(place.location[1:]) for place in forecast.places[:5]] for forecast in forecasts[:-1]]
    caught = sum(week[0, top].sum() for week, top in zip(counts[WARMUP:], tops, strict=True))
    events = counts[WARMUP:, 0].sum()
    assert forecasts[-1].backtest.caught[1].forecast == pytest.approx(caught / events, rel=1e-3)


def test_expected_counts_follow_the_true_rates():
    rng = np.random.default_rng(4)
    rates = rng.gamma(3, 1, 100) * np.repeat([1, 3], [40, 10])[:, None]
    places = forecasts_of(rng.poisson(rates)[:, None], PLACES, top=100)[-1].places
    ratios = [place.expected / rates[-1, int(place.location[1:])] for place in places]
    assert np.percentile(ratios, [10, 50, 90]) == pytest.approx([0.9, 1, 1.1], abs=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_an_epidemic_is_foreseen_at_new_places_with_honest_probabilities(seed):
    result = forecasts_of(epidemic(PLACES, 90, seed), PLACES)[-1].backtest
    assert result.newly_affected.forecast > 1.15 * result.newly_affected.long_run
    assert result.log_score.forecast < 0.9 * result.log_score.long_run
    assert len(result.calibration) >= 5
    for band in result.calibration:
        assert abs(band.observed - band.probability) < 0.03 + 3 * (band.probability / band.count) ** 0.5


def test_a_missing_period_does_not_pass_for_a_quiet_one():
    counts = np.random.default_rng(0).poisson(5, (20, 1, 100)).astype(float)
    counts[10:, :, :50] *= 4  # so that the recent past matters
    whole = forecasts_of(counts, PLACES)[-1].expected
    counts[-1] = np.nan
    assert forecasts_of(counts, PLACES)[-1].expected == pytest.approx(whole, rel=0.2)


def test_released_state_forecasts_at_once_and_keeps_its_back_test():
    """The fixture is a forecaster of format 1, which has read the first 30 weeks of this city."""
    places = scattered(30)
    counts, forecaster = city(places, 31), Forecaster(MonitorCore(city_settings(), places))
    assert forecaster.load(unpack((Path(__file__).parent / "fixtures" / "format-1.forecaster").read_bytes())) == []
    batch = city_batch(counts)
    forecaster.scan.add(batch[batch.time >= MONDAY + 30 * WEEK])
    (resumed,) = [forecaster.scan.forecast() for _ in forecaster.scan.close(MONDAY + 31 * WEEK)]
    scan = CityScan(city_settings(), places)
    scan.add(batch)
    list(scan.close(MONDAY + 30 * WEEK))
    scan.model = None  # so that it tests its indicators at the same time
    (unbroken,) = [scan.forecast() for _ in scan.close(MONDAY + 31 * WEEK)]
    assert (resumed.backtest.periods, resumed.backtest.events) == (15, counts[WARMUP:, 0].sum())
    assert resumed.expected == unbroken.expected
    # The maps differ a little, because the kept clusters were found against the baseline of format 1.
    maps = [np.log(each.risk_map.risk.expected) for each in (forecaster.scan, scan)]
    assert np.corrcoef(maps)[0, 1] > 0.85


def daily_batch(counts):
    batch = city_batch(counts)
    batch = replace(batch, time=batch.time + np.random.default_rng(0).integers(WEEK, size=len(batch)))
    return batch[np.argsort(batch.time)]


def published(settings, geography, batch, cuts=()):
    """The forecasts of a daemon that is restarted after each cut."""
    forecasts, saved = [], None
    for rows in np.split(np.arange(len(batch)), cuts):
        monitor = MonitorCore(settings, geography)
        forecaster = Forecaster(monitor)
        if saved:
            monitor.restore(saved[0])
            forecaster.load(unpack(saved[1]))
        monitor.feed(batch[rows])
        forecasts += [forecast.to_json() for forecast in forecaster.take()]
        saved = monitor.snapshot(), pack(forecaster.state())
    monitor.finish()
    return forecasts + [forecast.to_json() for forecast in forecaster.take()]


def test_the_daemon_publishes_what_the_command_prints_wherever_it_restarts():
    settings, batch = city_settings(slice="1d"), daily_batch(city(PLACES, 50))
    whole = published(settings, PLACES, batch)
    assert len(whole) == 50 - WARMUP + 1
    assert published(settings, PLACES, batch, [1, 3000, 9001, 15000, 22222]) == whole
    assert forecast_feed(settings, PLACES, [batch[:777], batch[777:]]).forecast().to_json() == whole[-1]


def test_a_grid_grows_with_the_feed_and_survives_a_restart():
    rng = np.random.default_rng(3)
    time = np.sort(MONDAY + rng.integers(40 * WEEK, size=2000))
    lat, lon = rng.normal(0, 0.01 + 0.04 * np.linspace(0, 1, 2000), (2, 2000))
    batch = batch_of(time, stream="target", lat=41.88 + lat, lon=-87.63 + lon)
    settings = city_settings(locations=None, grid="1km")
    assert published(settings, None, batch, [900, 1500]) == published(settings, None, batch)
    best = forecast_feed(settings, Geography(), [batch]).forecast().places[0].location
    assert [float(degrees) for degrees in best.split(",")] == pytest.approx([41.88, -87.63], abs=0.03)


def test_late_records_join_their_own_period():
    counts, settings = city(PLACES, 30)[:, :1], city_settings(detectors=[{"kind": "burst", "window": "3w"}])
    monitor = MonitorCore(settings, PLACES)
    forecaster = Forecaster(monitor)
    monitor.feed(city_batch(counts))
    monitor.feed(batch_of([MONDAY + 28 * WEEK], 500, stream="target", location="p7"))
    monitor.finish()
    assert forecaster.scan.events_of("target") == counts.sum() + 500
    assert forecaster.scan.past.counts[28][0, 7] == counts[28, 0, 7] + 500


def test_state_learned_for_another_target_is_not_used():
    monitor = MonitorCore(city_settings(), PLACES)
    forecaster = Forecaster(monitor)
    monitor.feed(city_batch(city(PLACES, 20)))
    reset = ["the forecast starts afresh, because `target` changed"]
    for forecast, notes, periods in (({"top": 3}, [], 19), ({"target": "leading"}, reset, 0)):
        later = Forecaster(MonitorCore(city_settings(forecast), PLACES))
        assert later.load(unpack(pack(forecaster.state()))) == notes
        assert len(later.scan.past) == periods


@pytest.mark.parametrize("kind", ["zeros", "missing", "one huge count", "one place", "one position"])
def test_odd_feeds_give_finite_forecasts(kind):
    places = scattered(1 if kind == "one place" else 20)
    counts = city(places, 34)
    if kind == "zeros":
        counts[:] = 0
    if kind == "missing":
        counts[np.random.default_rng(0).random(counts.shape) < 0.2] = counts[25] = np.nan
    if kind == "one huge count":
        counts[25, :, 0] = 1e12
    if kind == "one position":
        places.coordinates[:] = 0
    for forecast in forecasts_of(counts, places):
        assert np.isfinite([[place.expected, place.probability, place.ratio] for place in forecast.places]).all()
        assert all(0 <= indicator.p_value <= 1 for indicator in forecast.indicators)


@pytest.mark.parametrize(
    ("slice_", "days", "weeks"), [("1d", 140, 20), ("1d", 145, 20), ("1w", 140, 20), ("1w", 143, 20)]
)
def test_the_forecast_is_for_the_first_period_that_the_feed_does_not_cover(slice_, days, weeks):
    batch = batch_of(MONDAY + DAY * np.arange(days), stream="target", location="p0")
    assert forecast_feed(city_settings(slice=slice_), PLACES, [batch]).risk_map.start == MONDAY + weeks * WEEK
