from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamscan.arrays import distinct_rows
from streamscan.config.units import DAY, HOUR, SECOND, Distance, Duration
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.timeline import slicer as slicer_module
from streamscan.timeline.calendar import Calendar, iso
from streamscan.timeline.grid import EARTH_RADIUS_KM, cell_centre, grid_cells
from streamscan.timeline.places import Places
from streamscan.timeline.slicer import Slicer
from streamscan.timeline.watermark import Watermark
from tests.feeds import MONDAY, batch_of, monitor_of, scattered, settings_of

ZONES = ["UTC", "America/New_York", "Asia/Kolkata", "Pacific/Kiritimati", "America/Sao_Paulo"]


@given(st.integers(-2 * 10**12, 4 * 10**12), st.sampled_from(ZONES), st.sampled_from(["1d", "1w", "1mo", "3mo", "1y"]))
def test_calendar_slices_start_on_the_local_first_day(time, zone, length):
    calendar = Calendar(Duration.parse(length), zone)
    index = calendar.index(time)
    day = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time)).astimezone(ZoneInfo(zone)).date()
    first = {
        "1d": day,
        "1w": day - timedelta(day.weekday()),
        "1mo": day.replace(day=1),
        "3mo": day.replace(month=(day.month - 1) // 3 * 3 + 1, day=1),
        "1y": day.replace(month=1, day=1),
    }[length]
    assert calendar.start(index) <= time < calendar.start(index + 1)
    assert calendar.local(calendar.start(index)).date() == first


def test_times_print_in_utc_with_milliseconds_only_when_needed():
    assert [iso(MONDAY), iso(MONDAY + 500)] == ["2020-01-06T00:00:00Z", "2020-01-06T00:00:00.500Z"]


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([0, 5, 2**40]), st.sampled_from([1, 2**41])), min_size=1))
def test_distinct_rows_groups_equal_rows(rows):
    first, group = distinct_rows(list(np.array(rows).T), len(rows))
    assert len(first) == len(set(rows))
    assert [rows[first[g]] for g in group] == rows


def test_lateness_holds_a_slice_open():
    monitor = monitor_of(slice="1h", lateness="30m")
    monitor.feed(batch_of([MONDAY, MONDAY + 89 * 60 * SECOND, MONDAY + 1]))
    assert (monitor.closed_until, monitor.status().late) == (None, 0)
    monitor.feed(batch_of([MONDAY + 90 * 60 * SECOND, MONDAY + 2]))
    assert (monitor.closed_until, monitor.status().late) == (MONDAY + HOUR, 1)


def test_a_busy_slice_is_merged_and_old_names_are_forgotten(monkeypatch):
    monkeypatch.setattr(slicer_module, "_SPARE_NAMES", 10)
    settings = settings_of()
    slicer = Slicer(settings, Calendar(settings.slice, "UTC"), ["location"], reach=1)
    for day in range(60):
        for _ in range(300 if day == 0 else 1):
            slicer.add(batch_of(np.full(20, MONDAY + day * DAY), location=[f"{day}/{i % 10}" for i in range(20)]))
        for slice_ in slicer.close(MONDAY + day * DAY):
            assert set(slice_.records.labels["location"].values()) == {f"{day - 1}/{i}" for i in range(10)}
            assert slice_.records.count.sum() == (6000 if day == 1 else 20)
            assert len(slice_.records) < 1000
    assert len(slice_.records.labels["location"].names) < 300


def test_no_time_stamp_can_stall_a_monitor(monkeypatch):
    monkeypatch.setattr(slicer_module, "MAX_EMPTY_RUN", 50)
    monitor, seen = monitor_of(slice="1s"), []
    monitor.observers.append(lambda slice_, _: seen.append(slice_.records.count.sum()))
    list(monitor.run([batch_of([MONDAY, MONDAY + 100_000 * DAY])]))
    assert (len(seen), sum(seen)) == (52, 2)


def test_a_record_years_ahead_is_rejected_unless_the_feed_follows_it():
    watermark, far = Watermark(HOUR), MONDAY + 900 * DAY
    assert watermark.admit(np.array([MONDAY, far, MONDAY + 1, far])).kept.tolist() == [True, False, True, False]
    assert watermark.newest == MONDAY + 1
    assert watermark.admit(np.array([far, far, far + 1])).kept.tolist() == [False, True, True]


def test_fractional_counts_sum_alike_in_any_order():
    rng, totals = np.random.default_rng(0), set()
    batch = batch_of(np.full(500, MONDAY), rng.random(500) * 10.0 ** rng.integers(-6, 6, 500))
    for _ in range(5):
        monitor = monitor_of()
        monitor.observers.append(lambda *_, m=monitor: totals.add(m.runners[0].detector.totals()[""][0]))
        list(monitor.run([Batch.concat([batch[part] for part in np.array_split(rng.permutation(500), 3)])]))
    assert len(totals) == 1


@given(st.floats(-90, 90), st.floats(-180, 180), st.sampled_from([0.05, 3, 500]))
def test_a_point_lies_near_the_centre_of_its_grid_cell(lat, lon, side):
    (name,) = grid_cells(np.array([lat]), np.array([lon]), side).values()
    pair = Places(Geography(["a", "b"], np.array([(lat, lon), cell_centre(name)]), on_sphere=True), False).points()
    assert np.linalg.norm(pair[0] - pair[1]) < 1.3 * side


def test_neighbourhoods_are_the_nearest_places_with_the_centre_first():
    geography = scattered(60)
    geography.coordinates[7] = geography.coordinates[3]
    found = Places(geography, False).neighbourhoods(8, Distance.parse(15))
    for centre, (members, size) in enumerate(zip(found.members, found.sizes, strict=True)):
        distance = np.linalg.norm(geography.coordinates - geography.coordinates[centre], axis=1)
        assert members[0] == centre
        np.testing.assert_allclose(distance[members[:size]], np.sort(distance[distance <= 15])[:8])


def test_neighbourhoods_cross_the_date_line():
    places = Places(Geography(["a", "b", "c"], np.array([(0, 179.9), (0, -179.9), (0, 179.0)]), on_sphere=True), False)
    apart = np.radians(0.2) * EARTH_RADIUS_KM
    assert places.neighbourhoods(None, Distance.parse(f"{apart + 0.01}km")).sizes.tolist() == [2, 2, 1]
    with pytest.raises(InputError, match="like 3km"):
        places.neighbourhoods(None, Distance.parse(3))


@given(st.lists(st.integers(0, 12), min_size=1, max_size=30), st.sampled_from(["0s", "2d"]))
def test_records_in_any_order_count_alike_in_one_batch_or_one_by_one(days, lateness):
    batch, outcomes = batch_of(MONDAY + DAY * np.array(days)), []
    for parts in ([batch], [batch[row : row + 1] for row in range(len(days))]):
        monitor, seen = monitor_of(lateness=lateness), []
        monitor.observers.append(lambda s, _, seen=seen: seen.append((s.index, s.records.count.sum(), len(s.late))))
        list(monitor.run(parts))
        outcomes.append((seen, monitor.status().dropped))
    assert outcomes[0] == outcomes[1]


def test_a_first_record_years_ahead_is_rejected_too():
    assert Watermark(HOUR).admit(MONDAY + np.array([900 * DAY, 0, 1])).kept.tolist() == [False, True, True]
