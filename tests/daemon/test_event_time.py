"""A shard on a timeline, with the wall clock in the test's hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamscan.config.service import LiveSettings
from streamscan.config.units import DAY, MINUTE, SECOND, YEAR
from streamscan.errors import RunError
from streamscan.runtime.kafka.reachability import Reachability
from streamscan.runtime.live.event_time import MAX_RECORDS_AHEAD
from streamscan.runtime.live.poll_loop import CommitPolicy
from streamscan.runtime.live.ports import Arrival, DeadLetter, Key, Output, Reading
from streamscan.runtime.live.shard import Shard
from streamscan.runtime.sqlite import Saved
from streamscan.runtime.status.meters import Meters
from streamscan.state import pack, unpack
from streamscan.timeline.calendar import iso
from tests.feeds import MONDAY, batch_of, monitor_of, settings_of

SLICE = 10 * SECOND
IDLE_AFTER = LiveSettings().idle_after.ms
MONITOR = {
    "slice": "10s",
    "baseline": {"warmup": "5m"},
    "detectors": [{"kind": "burst", "window": "30s"}, {"kind": "gap"}],
}


class Timeline:
    def __init__(self, partitions=1, now=MONDAY, **keys):
        self.settings = settings_of(**MONITOR, **keys)
        self.partitions, self.now = range(partitions), now
        self.alerts, self.letters, self.meters = [], [], Meters()
        self.shard = self._new_shard()

    def _new_shard(self):
        key = Key("monitor", "test")
        return Shard(key, self.settings, None, self.partitions, LiveSettings(), self.meters.of_shard(key))

    def see(self, reading):
        self.shard.take(reading, self.now)
        while self.shard.scan(self.now):
            pass
        self.shard.report()
        self.alerts += self.shard.output.alerts
        self.letters += self.shard.output.dead_letters
        self.shard.output = Output()

    def deliver(self, times, partition=0, count=5.0, drained=(), **facts):
        arrival = Arrival(batch_of(times, count), [], lambda row, cause: DeadLetter({"row": row}, cause, b""))
        self.see(Reading({partition: arrival}, dict.fromkeys(drained, self.now), **facts))

    def live(self, duration, delay=0, **facts):
        """A record every second on partition 0, while any other partitions are confirmed empty."""
        for _ in range(duration // SECOND):
            self.now += SECOND
            self.deliver([self.now - delay], drained=self.partitions, **facts)

    def silence(self, duration, drained=None, **facts):
        for _ in range(duration // SECOND):
            self.now += SECOND
            self.see(Reading(drained=dict.fromkeys(self.partitions if drained is None else drained, self.now), **facts))

    def restart(self, downtime):
        saved, _ = self.shard.checkpoint("feed", "here")
        self.now += downtime
        self.shard = self._new_shard()
        assert self.shard.restore(Saved(saved.snapshot, unpack(pack(saved.position))), "feed") == "here"

    def count(self, name):
        return self.meters.registry.get_sample_value(f"streamscan_{name}_total", {"monitor": "test", "shard": "all"})

    def omitted(self, step, cause):
        labels = {"monitor": "test", "shard": "all", "step": step, "cause": cause}
        return self.meters.registry.get_sample_value("streamscan_omitted_slices_total", labels)

    @property
    def time(self):
        return self.shard.clock.time


@pytest.fixture
def warm():
    timeline = Timeline()
    timeline.now += 10 * MINUTE
    timeline.deliver(seconds(MONDAY + SECOND, timeline.now + SECOND))
    assert all(watch.threshold for watch in timeline.shard.monitor.status().detectors)
    return timeline


def seconds(start, end):
    return np.arange(start, end, SECOND)


def test_a_silent_feed_raises_a_gap_on_time(warm):
    warm.silence(SECOND + IDLE_AFTER + 2 * SLICE)  # the first empty slice has just closed
    assert [(alert.detector, alert.status) for alert in warm.alerts] == [("gap", "open")]


def test_an_idle_historical_feed_moves_on_from_where_it_stood():
    timeline = Timeline(now=MONDAY + 3 * YEAR)
    timeline.deliver([MONDAY], drained=[0])
    timeline.silence(IDLE_AFTER)
    assert timeline.time == MONDAY
    timeline.silence(MINUTE)
    assert timeline.time == timeline.shard.monitor.closed_until == MONDAY + MINUTE


def test_an_empty_partition_does_not_hold_time_back():
    timeline = Timeline(partitions=3)
    timeline.live(IDLE_AFTER + 2 * SECOND)
    assert timeline.time == timeline.now and timeline.shard.clock.holder == 0


def test_a_lagging_partition_holds_time_back_and_is_not_late():
    timeline = Timeline(partitions=2, now=MONDAY + DAY)
    timeline.deliver(seconds(MONDAY, MONDAY + 10 * MINUTE), partition=0)
    timeline.deliver(seconds(MONDAY, MONDAY + MINUTE), partition=1)
    timeline.silence(MINUTE, drained=[0])
    assert timeline.time == MONDAY + MINUTE - SECOND and timeline.shard.clock.holder == 1
    timeline.deliver(seconds(MONDAY + MINUTE, MONDAY + 10 * MINUTE), partition=1)
    assert timeline.count("late_records") == timeline.count("dropped_records") == len(timeline.alerts) == 0


def test_a_feed_that_wakes_waits_for_all_its_partitions():
    timeline = Timeline(partitions=2, now=MONDAY + DAY)
    timeline.silence(MINUTE)
    timeline.deliver(seconds(MONDAY, MONDAY + 10 * MINUTE), partition=0, drained=[0, 1])
    timeline.deliver(seconds(MONDAY, MONDAY + 10 * MINUTE), partition=1, drained=[0, 1])
    assert timeline.count("dropped_records") == 0 and timeline.time == MONDAY + 10 * MINUTE - SECOND


def test_a_partition_far_ahead_waits_so_that_memory_is_bounded():
    timeline = Timeline(partitions=2, now=MONDAY + DAY)
    backlog = MONDAY + np.arange(MAX_RECORDS_AHEAD)
    timeline.deliver(backlog, partition=0)
    assert timeline.shard.clock.held() == {0}
    timeline.deliver(backlog, partition=1)
    assert timeline.shard.clock.held() == set()


@pytest.mark.parametrize("now", [MONDAY, MONDAY + 10 * YEAR], ids=["live", "historical"])
def test_a_record_years_ahead_is_rejected_and_moves_nothing(now):
    timeline = Timeline(now=now)
    timeline.deliver([MONDAY - SECOND, MONDAY + 3 * YEAR, MONDAY])
    assert timeline.time == MONDAY and [letter.place for letter in timeline.letters] == [{"row": 1}]


def test_a_producers_fast_clock_closes_no_slice_early(warm):
    warm.deliver([warm.now + 4 * MINUTE])
    warm.live(MINUTE)
    assert not warm.alerts and warm.count("dropped_records") == 0


@pytest.mark.parametrize("restart", [False, True], ids=["outage", "downtime"])
def test_a_record_from_a_fast_clock_does_not_keep_time_running_while_we_are_cut_off(warm, restart):
    began = warm.now
    warm.deliver([began + 4 * MINUTE], count=0.0)
    if restart:
        warm.restart(downtime=2 * MINUTE)
    warm.silence(MINUTE, drained=[])
    warm.deliver(seconds(began + SECOND, warm.now + SECOND))
    assert not warm.alerts and warm.count("late_records") == warm.count("dropped_records") == 0


def test_late_records_count_within_the_window_and_are_dropped_beyond_it(warm):
    warm.deliver([warm.now - SECOND, MONDAY], count=500.0)
    warm.live(SLICE)
    assert (warm.count("late_records"), warm.count("dropped_records")) == (1, 1)
    assert [(alert.detector, alert.status) for alert in warm.alerts] == [("burst", "open")]


def test_a_steady_ingest_delay_raises_no_gap():
    timeline = Timeline()
    timeline.live(15 * MINUTE, delay=20 * MINUTE)
    assert not timeline.alerts and timeline.shard.monitor.status().detectors[1].threshold


@pytest.mark.parametrize("kept", [True, False], ids=["producers kept their records", "records were lost"])
def test_a_broker_outage_raises_no_gap(warm, kept):
    began = warm.now
    warm.silence(10 * MINUTE, drained=[])
    assert warm.time == began
    outages = {0: (began + SECOND, warm.now - SECOND)}
    if kept:
        warm.deliver(seconds(began + SECOND, warm.now + SECOND), outages=outages)
    else:
        warm.silence(45 * SECOND, outages=outages)  # producers are slow to return
    warm.live(2 * MINUTE, outages=outages)
    assert not warm.alerts
    warm.silence(2 * MINUTE, outages=outages)
    assert warm.alerts[0].detector == "gap"  # a real silence still counts


def test_a_burst_during_an_outage_is_still_found(warm):
    times = seconds(warm.now + SECOND, warm.now + 5 * MINUTE)
    warm.now = int(times[-1])
    warm.deliver(times, count=np.where(times == times[100], 500.0, 5.0), outages={0: (int(times[0]), warm.now)})
    assert warm.alerts[0].detector == "burst"


def test_an_outage_takes_nothing_from_totals_that_all_arrive():
    """No total is dated within these outages, which fall between two of them."""
    times = MONDAY + SLICE * np.arange(100)
    counts = np.where(np.arange(100) % 10 == 9, np.where(np.arange(100) > 60, 500.0, 50.0), 50.0)
    counts[84] = 0
    timeline = Timeline()
    for time, count in zip(times.tolist(), counts, strict=True):
        timeline.now = time
        timeline.deliver([time], count=count, outages={0: (time - 7 * SECOND, time - 2 * SECOND)})
    assert timeline.alerts == monitor_of(**MONITOR).feed(batch_of(times, counts))
    assert {alert.direction for alert in timeline.alerts} == {"high", "low"}
    assert timeline.omitted("scan", "missing_records") == timeline.omitted("learn", "missing_records") == 0


def test_lost_totals_are_excused_and_counted_and_the_next_is_scanned(caplog):
    timeline = Timeline(now=MONDAY + 60 * SLICE)
    timeline.deliver(MONDAY + SLICE * np.arange(61), count=50.0)
    began = timeline.now
    timeline.now += 5 * SLICE
    timeline.deliver([timeline.now - SLICE, timeline.now], count=500.0, outages={0: (began + SECOND, timeline.now)})
    assert [(alert.detector, alert.direction) for alert in timeline.alerts] == [("burst", "high")]
    assert timeline.omitted("scan", "missing_records") == timeline.omitted("learn", "missing_records") == 3
    assert "slices not scanned, since their records were lost on the way: 3" in caplog.text


@pytest.mark.parametrize("burst", [False, True])
def test_one_partitions_loss_raises_no_drop_and_hides_no_burst_on_another(burst):
    timeline = Timeline(partitions=2, now=MONDAY + DAY)
    times, began = seconds(MONDAY, MONDAY + 15 * MINUTE), MONDAY + 10 * MINUTE
    kept = times[(times < began) | (times > began + MINUTE)]
    timeline.deliver(kept, partition=1, count=20.0, outages={1: (began, began + MINUTE)})
    timeline.deliver(times, partition=0, count=np.where(burst & (times == began + 30 * SECOND), 2000.0, 5.0))
    assert [alert.direction for alert in timeline.alerts if alert.status == "open"] == ["high"] * burst
    assert timeline.omitted("scan", "missing_records") == 0 < timeline.omitted("scan_drops", "missing_records")


def test_a_lull_in_a_busy_feed_is_no_hole():
    timeline = Timeline(now=MONDAY + DAY)
    times, began = np.arange(MONDAY, MONDAY + 2 * MINUTE, 20), MONDAY + MINUTE
    timeline.deliver(times[times < began])
    timeline.deliver(times[times > began + 500], outages={0: (began - SECOND, began + 5 * SECOND)})
    assert timeline.omitted("learn", "missing_records") == 0


def test_producers_that_return_after_us_are_not_late(warm):
    began = warm.now
    warm.silence(10 * SECOND, drained=[])
    outages = {0: (began, warm.now)}
    warm.silence(25 * SECOND, outages=outages)
    warm.deliver(seconds(began + SECOND, warm.now + SECOND), outages=outages)
    assert warm.count("late_records") == warm.count("dropped_records") == warm.omitted("learn", "missing_records") == 0


def test_the_outage_of_an_empty_partition_excuses_nothing():
    timeline = Timeline(partitions=2)
    timeline.live(10 * MINUTE)
    timeline.silence(MINUTE, outages={1: (timeline.now - MINUTE, timeline.now)})
    assert "gap" in {alert.detector for alert in timeline.alerts}


def test_only_a_partition_whose_fetches_stop_is_out_of_reach():
    reachability = Reachability()
    reachability.expect([0, 1], 0)
    reachability.hear(1, 500)
    for now in range(SECOND, 10 * SECOND, SECOND):
        reachability.hear(0, now)
        assert reachability.judge(now) == ({1} if now == 3 * SECOND else set())
    reachability.expect([0, 1], 10 * SECOND)  # a new consumer, after a failed commit
    reachability.hear(1, 10 * SECOND)
    reachability.judge(10 * SECOND)
    assert reachability.outages == {1: (500, 10 * SECOND)} and not reachability.cut_off


def test_slices_in_warm_up_and_in_periods_are_counted_by_cause():
    timeline = Timeline(periods=[{"start": iso(MONDAY + 8 * MINUTE), "end": iso(MONDAY + 9 * MINUTE)}])
    timeline.live(10 * MINUTE)
    assert timeline.omitted("scan", "period") == timeline.omitted("learn", "period") == 6
    assert 29 <= timeline.omitted("scan", "warm_up") < 48


def test_a_changed_configuration_mutes_a_noisy_stream(warm):
    def burst():
        warm.now += MINUTE
        warm.deliver(seconds(warm.now - MINUTE + SECOND, warm.now + SECOND), count=50.0)
        return warm.alerts[-1].status

    assert burst() != "close"
    warm.settings = settings_of(**MONITOR, periods=[{"start": iso(warm.now), "end": "2100-01-01", "streams": [""]}])
    warm.restart(0)
    assert burst() == "close"
    assert warm.omitted("scan_series", "period") == 6 and warm.omitted("scan", "period") == 0


def test_a_slice_at_the_limit_of_series_is_counted_and_logged(monkeypatch, caplog):
    monkeypatch.setattr("streamscan.timeline.series.MAX_SERIES", 1)
    timeline = Timeline(now=MONDAY + DAY)
    batch = batch_of(MONDAY + SLICE * np.array([0, 2, 3]), stream=["old", "new", "new"])
    timeline.see(Reading({0: Arrival(batch, [], None)}))
    assert timeline.omitted("scan_series", "series_limit") == 1 and "series were evicted" in caplog.text


@pytest.mark.parametrize("kept", [True, False], ids=["the source kept its records", "records were lost"])
def test_our_own_downtime_raises_no_gap_and_needs_no_warm_up(warm, kept):
    began = warm.now
    warm.restart(downtime=30 * MINUTE)
    if kept:
        warm.deliver(seconds(began + SECOND, warm.now + SECOND))
    else:
        warm.see(Reading(lost={0}))
    warm.live(2 * MINUTE)
    assert not warm.alerts
    warm.deliver([warm.now], count=500.0)
    warm.live(SLICE)
    assert warm.alerts[0].detector == "burst"


def test_a_paused_process_does_not_take_its_pause_for_silence(warm):
    warm.silence(IDLE_AFTER + SECOND)
    stood = warm.time
    warm.now += 30 * MINUTE
    warm.silence(SECOND)  # an answer that waited in the socket looks fresh
    assert warm.time == stood


@given(st.integers(0, 2**32))
def test_any_interleaving_and_any_restart_give_the_alerts_of_one_sorted_feed(seed):
    rng = np.random.default_rng(seed)
    times = MONDAY + np.sort(rng.integers(8 * MINUTE, size=300))
    times = np.concatenate([times, np.full(3, MONDAY + 8 * MINUTE)])
    partitions = np.concatenate([rng.integers(3, size=300), np.arange(3)])
    counts = np.where(np.arange(303) == 250, 900.0, 3.0)
    timeline = Timeline(partitions=3, now=MONDAY + DAY)
    queues = [np.array_split(np.flatnonzero(partitions == partition), 5) for partition in range(3)]
    for partition in rng.permutation(np.repeat(np.arange(3), 5)).tolist():
        rows = queues[partition].pop(0)
        timeline.deliver(times[rows], partition, counts[rows])
        if rng.random() < 0.1:
            timeline.restart(MINUTE)
    assert timeline.alerts == monitor_of(**MONITOR).feed(batch_of(times, counts)) != []


def test_a_mistyped_stream_is_not_an_endless_silent_warm_up(caplog):
    Timeline(streams=["mistyped"]).live(MINUTE)
    assert caplog.messages == ["test: no record so far is of one of its `streams`"]


def test_corrupt_state_is_refused_by_name(warm):
    saved, _ = warm.shard.checkpoint("feed", None)
    for broken in (Saved(saved.snapshot[:-1], saved.position), Saved(saved.snapshot, {"live": {"source": "feed"}})):
        with pytest.raises(RunError, match=r"test: .*corrupt"):
            Timeline().shard.restore(broken, "feed")


def test_alerts_commit_at_once_and_a_large_state_seldom():
    policy, alerting = CommitPolicy(every=10, ended=0, took=2), Output(alerts=["an alert"])
    assert policy.is_due(alerting, backlog=False, now=0)
    assert [policy.is_due(alerting, backlog=True, now=now) for now in (9, 10)] == [False, True]
    assert [policy.is_due(Output(), backlog=False, now=now) for now in (39, 40)] == [False, True]


def adjusted(timeline, cause):
    labels = {"monitor": "test", "shard": "all", "cause": cause}
    return timeline.meters.registry.get_sample_value("streamscan_adjusted_records_total", labels)


def test_a_record_a_month_ahead_in_a_backlog_opens_no_gap_and_drops_nothing():
    timeline = Timeline(now=MONDAY + YEAR)
    timeline.deliver(seconds(MONDAY, MONDAY + 10 * MINUTE))
    timeline.deliver([MONDAY + 30 * DAY])
    timeline.restart(SECOND)
    timeline.deliver(seconds(MONDAY + 10 * MINUTE, MONDAY + 11 * MINUTE))
    assert (timeline.alerts, timeline.letters, timeline.count("dropped_records")) == ([], [], 0)
    assert (timeline.time, adjusted(timeline, "stray_time")) == (MONDAY + 11 * MINUTE - SECOND, 1)


def test_running_totals_survive_a_restart_and_a_reset_is_counted_once(caplog):
    timeline, times = Timeline(now=MONDAY + DAY, cumulative=True), seconds(MONDAY, MONDAY + 10 * MINUTE)
    totals = 5.0 * (1 + np.arange(len(times)) % 400)
    with caplog.at_level("INFO"):
        timeline.deliver(times[:505], count=totals[:505])
    timeline.restart(SECOND)
    timeline.deliver(times[505:], count=totals[505:])
    assert (timeline.alerts, adjusted(timeline, "reset"), adjusted(timeline, "first_total")) == ([], 1, 1)
    assert "taken for resets: 1" in caplog.text
