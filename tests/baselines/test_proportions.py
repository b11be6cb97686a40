import numpy as np
import pytest
from scipy import stats

import streamscan
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.scans.binomial import binomial_score
from tests.feeds import MONDAY, batch_of, monitor_of, opened, panel_batch, scattered, slice_of

BY_PLACE = {"kind": "burst", "by": ["location"], "direction": "both"}


def traffic(rng, days, places, usual=1000):
    return rng.poisson(usual * rng.uniform(0.5, 2, places) * rng.lognormal(0, 0.7, (days, places)))


def monitor(detector=BY_PLACE, **keys):
    return monitor_of(scattered(12), measure="proportion", detectors=[detector], **keys)


@pytest.mark.parametrize("trials", [1, 12, 400, 200_000])
@pytest.mark.parametrize(("share", "rho"), [(0.002, 1e-8), (0.3, 1e-8), (0.3, 0.02), (0.97, 0.001), (0.02, 0.01)])
def test_scores_are_those_of_the_plain_sum(trials, share, rho):
    counts = np.arange(trials + 1)
    mass = stats.betabinom.pmf(counts, trials, share * (1 / rho - 1), (1 - share) * (1 / rho - 1))
    below, above = mass.cumsum() - mass / 2, mass[::-1].cumsum()[::-1] - mass / 2
    plain = np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))
    for z in (-5, -2, 0, 1, 3, 7):
        count = int(np.nanargmin(np.abs(plain - z)))
        assert binomial_score(float(count), float(trials), share, rho) == pytest.approx(
            plain[count], abs=0.04, rel=0.01
        )


@pytest.mark.parametrize(("share", "wavering"), [(0.01, 0), (0.5, 0), (0.95, 0), (0.2, 0.004)])
def test_false_alarms_come_at_the_rate_set_and_rises_are_found(share, wavering):
    rng = np.random.default_rng(1)
    total = traffic(rng, 700, 12)
    chance = rng.beta(share / wavering, (1 - share) / wavering, total.shape) if wavering else share
    counts, deviation = rng.binomial(total, chance), np.sqrt(total * share * (1 - share) * (1 + wavering * total))
    plants = [(day, day % 12) for day in range(110, 690, 29)]
    for day, place in plants:
        counts[day : day + 4, place] += np.rint(2.5 * deviation[day : day + 4, place]).astype(int)
    alerts = opened(monitor(false_alarm_every="20d").run([panel_batch(np.minimum(counts, total), total=total)]))
    onsets = {(slice_of(alert), place) for alert in alerts for place in alert.locations if slice_of(alert) >= 100}
    found = {(t, f"p{place}") for day, place in plants for t in range(day, day + 4)} & onsets
    assert len(found) >= 0.7 * len(plants)
    assert 0.4 <= len(onsets - found) / (600 / 20) <= 1.5


@pytest.mark.parametrize("kind", ["burst", "circle", "subset", "graph", "gpss"])
def test_a_rush_of_traffic_is_no_news_but_a_rising_share_is(kind):
    rng = np.random.default_rng(2)
    total, share = traffic(rng, 75, 12), np.full((75, 12), 0.1)
    total[55:58, 3] *= 20
    share[70:, 5] = 0.2
    counts = rng.binomial(total, share)
    detector = BY_PLACE if kind == "burst" else {"kind": kind}
    (alert,) = opened(monitor(detector, false_alarm_every="20y").run([panel_batch(counts, total=total)]))
    assert (slice_of(alert), "p5" in alert.locations, "p3" in alert.locations) == (70, True, False)
    if kind == "burst":
        assert (alert.observed, alert.expected) == (counts[70, 5], pytest.approx(0.1 * total[70, 5], rel=0.06))


def test_a_gap_is_a_silence_of_the_total():
    total = np.random.default_rng(3).poisson(500, 90)
    counts = total // 20
    counts[60:70] = 0
    counts[80:], total[80:] = 0, 0
    (alert,) = opened(monitor({"kind": "gap"}).run([panel_batch(counts, total=total)]))
    assert slice_of(alert) == 80


def test_late_totals_count_and_neither_batches_nor_restores_change_anything():
    rng = np.random.default_rng(4)
    day = np.repeat(np.arange(60), 40)
    total = rng.poisson(np.where(day == 45, 500, 50))
    counts = rng.binomial(total, np.where(day == 55, 0.3, 0.1))
    feed = batch_of(MONDAY + DAY * day, counts, total=total)
    feed = feed[np.argsort(day + 1.5 * (rng.random(len(day)) < np.where(day == 45, 0.9, 0.1)), kind="stable")]
    whole = list(monitor({"kind": "burst"}, false_alarm_every="20y").run([feed]))
    assert [slice_of(alert) for alert in opened(whole)] == [55]
    alerts, core = [], monitor({"kind": "burst"}, false_alarm_every="20y")
    for rows in np.array_split(np.arange(len(feed)), 70):
        snapshot, core = core.snapshot(), monitor({"kind": "burst"}, false_alarm_every="20y")
        core.restore(snapshot)
        alerts += core.feed(Batch.concat([feed[rows]]))
    assert alerts + core.finish() == whole


def test_a_count_above_its_total_is_rejected(caplog):
    rows = [{"time": f"2024-01-0{day}", "errors": 3, "requests": 2 if day == 4 else 9} for day in range(1, 8)]
    fields = {"count": "errors", "total": "requests"}
    streamscan.replay(rows, {"name": "api", "slice": "1d", "measure": "proportion", "fields": fields})
    assert "errors is larger than requests" in caplog.text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"detectors": [{"kind": "topic"}]}, "needs burst, gap or a scan of counts"),
        ({"detectors": [{"kind": "circle", "score": "permutation"}]}, "no use for a `total`"),
        ({"baseline": {"kind": "given"}}, "learned from its `total`"),
    ],
)
def test_what_cannot_use_a_total_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        monitor_of(scattered(5), measure="proportion", **keys)
