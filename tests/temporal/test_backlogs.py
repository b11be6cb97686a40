"""A backlog must give what its slices give one by one."""

import numpy as np
import pytest

from streamscan.config.units import DAY, HOUR, MINUTE
from streamscan.errors import RunError
from streamscan.ingest.batch import Batch, Labels
from streamscan.state import pack, unpack
from tests.feeds import MONDAY, monitor_of, panel_batch

BOTH = [{"kind": "burst"}, {"kind": "gap"}]
PERIOD = {"start": "2020-01-20", "end": "2020-01-22"}
CASES = {
    "defaults": ("1h", {}),
    "minutes": ("1m", {}),
    "days with holidays and daylight saving": ("1d", {"timezone": "America/New_York", "holidays": "US"}),
    "both directions": ("1h", {"detectors": [{"kind": "burst", "direction": "both", "by": ["stream", "location"]}]}),
    "a window": ("1h", {"detectors": [{"kind": "burst", "window": "5h"}, {"kind": "gap", "by": ["location"]}]}),
    "an increase": ("1h", {"detectors": [{"kind": "burst", "increase": 1.5}]}),
    "a fixed baseline": ("1h", {"baseline": {"kind": "fixed", "warmup": "4d"}}),
    "a bound": ("1h", {"baseline": {"kind": "fixed", "confidence": 0.9}, "detectors": BOTH[:1]}),
    "a boxcar that expires": ("1h", {"baseline": {"kernel": "boxcar", "bandwidth": "2d", "expire": "2d"}}),
    "periods": ("1h", {"periods": [PERIOD | {"learn": True}, {"start": "2020-02-10", "end": "2020-02-11"}]}),
    "lateness": ("1h", {"lateness": "3h"}),
}
STEPS = {"1m": MINUTE, "1h": HOUR, "1d": DAY}


def eventful_feed(step, seed, slices=2000):
    """Two streams at three places, of which one has no name. It has all that a backlog must stop for."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(8 * (1.5 + np.sin(np.arange(slices) / 3.82))[:, None, None], (slices, 2, 3)).astype(float)
    counts[:300, :, 1:] = counts[:700, 1] = 0  # late starters
    counts[900:905, 0] *= 4
    counts[1000:1030] = counts[1100:1120, 0, 1] = counts[1700:, 1, 2] = 0
    counts[1300:, 1] *= 3  # a lasting shift
    counts[rng.random(counts.shape) < 0.003] = np.nan
    counts[1500:1600] *= 0.9
    counts[1650, 0, 0] = -2
    index, stream, place = np.nonzero(counts)
    labels = {"stream": Labels(stream, ["a", "b"]), "location": Labels(place, ["", "x", "y"])}
    batch = Batch(MONDAY + index * step + step // 2, counts[index, stream, place], labels)
    return batch[np.argsort(index + 5 * (rng.random(len(index)) < 0.001), kind="stable")]


@pytest.mark.parametrize("case", CASES)
def test_alerts_and_state_are_the_same_bytes(case):
    (slice_, keys), seed = CASES[case], len(case)
    keys, feed = (
        {"slice": slice_, "false_alarm_every": f"300{slice_[1]}", "detectors": BOTH} | keys,
        eventful_feed(STEPS[slice_], seed),
    )
    plain, fast, singly = monitor_of(**keys), monitor_of(**keys), []
    plain.observers.append(lambda *_: None)
    runner, step = fast.runners[0], fast.runners[0].step
    runner.step = lambda slice_: singly.append(slice_) or step(slice_)
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(feed), 30))
    parts = [feed[rows] for rows in np.split(np.arange(len(feed)), cuts)]
    expected = [alert.to_json() for alert in plain.run([feed])]
    assert [alert.to_json() for alert in fast.run(parts)] == expected != []
    assert [pack(runner.state()) for runner in fast.runners] == [pack(runner.state()) for runner in plain.runners]
    assert fast.status() == plain.status() and fast.slicer.omitted == plain.slicer.omitted
    assert len(singly) < 1800, "next to no slice went through a backlog"


@pytest.mark.parametrize("keys", [{}, {"direction": "both"}, {"direction": "low"}, {"window": "6h"}])
def test_the_shortcut_to_a_bursts_top_score_equals_the_scan_of_every_series(keys):
    monitor, pairs = monitor_of(slice="1h", detectors=[{"kind": "burst", "by": ["location"]} | keys]), []
    burst = monitor.runners[0].detector

    def compare(*_):
        # At a dispersion near its limit, the bound that spares most series may miss a score far below any threshold.
        if (score := monitor.runners[0].score) is not None and burst.baseline.laws.spread.max() < 3:
            pairs.append((score, max((found.score for found in burst.detections(0.0)), default=0.0)))

    monitor.observers.append(compare)
    list(monitor.run([eventful_feed(HOUR, 0)]))
    shortcut, plain = np.array(pairs).T
    assert shortcut == pytest.approx(plain, abs=1e-9) and (plain > 0).sum() > 100


def test_a_holiday_that_first_comes_after_decades_changes_nothing_before_it():
    keys = {"holidays": "US", "false_alarm_every": "30d", "detectors": BOTH[:1]}
    feed = panel_batch(np.random.default_rng(0).poisson(50, 8000), start=MONDAY - 7300 * DAY)
    plain, fast = monitor_of(**keys), monitor_of(**keys)
    plain.observers.append(lambda *_: None)
    assert list(fast.run([feed])) == list(plain.run([feed]))
    assert pack(fast.runners[0].state()) == pack(plain.runners[0].state())


def test_a_holiday_that_is_renamed_while_it_is_learned_keeps_its_parts_apart():
    feed = panel_batch(np.random.default_rng(0).poisson(50, 24 * 40), HOUR, MONDAY + 322 * DAY)  # from 23 November
    keys, cut = {"slice": "1h", "detectors": [{"kind": "burst", "window": "1h"}]}, 32 * 24 + 12
    before, after = monitor_of(holidays="US", **keys), monitor_of(holidays=["2020-12-25"], **keys)
    before.feed(feed[:cut])
    assert after.restore(before.snapshot()) == []
    after.feed(feed[cut:])
    holidays = after.runners[0].detector.baseline.learner.model.holidays
    visits = dict(zip(holidays.names, holidays.visits.reshape(-1, 8) > 0, strict=True))
    assert visits["Christmas Day"].tolist() == [True] * 4 + [False] * 4
    assert visits[holidays.names[-2]].tolist() == [False] * 3 + [True] * 5


@pytest.mark.parametrize(
    ("part", "value"), [("age", None), ("seen", np.zeros(1)), ("window", {"ring": np.zeros((4, 1, 2))})]
)
def test_state_that_compiled_code_cannot_use_is_refused(part, value):
    monitor = monitor_of(detectors=BOTH[:1])
    monitor.feed(panel_batch(np.ones((9, 2, 1))))
    state = unpack(monitor.snapshot())
    baseline = state["watches"][0]["state"]["detector"]["baseline"]
    baseline[part] = baseline[part] | value if isinstance(value, dict) else value
    with pytest.raises(RunError, match="corrupt"):
        monitor_of(detectors=BOTH[:1]).restore(pack(state))
