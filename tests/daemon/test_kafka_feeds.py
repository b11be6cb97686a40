"""Every kind of feed gives the alerts of a replay, through three partitions and across a restart."""

import numpy as np
import pytest

from streamscan.config.units import HOUR
from tests.daemon.harness import MONITOR, Daemon, hourly_records, replayed

pytestmark = pytest.mark.kafka

RECORDS = hourly_records(120)


def running_totals():
    totals = dict.fromkeys((record["location"] for record in RECORDS), 0)
    for number, record in enumerate(RECORDS):
        totals[record["location"]] = record["count"] + totals[record["location"]] * (number != 400)
        yield record | {"count": totals[record["location"]]}


def twice_and_corrected():
    for number, record in enumerate(RECORDS):
        yield from [record | {"id": number, "count": record["count"] + 500}] * 2
        yield record | {"id": -1 - number, "count": -500}
        yield record | {"id": f"test-{number}", "count": 900 * (number % 50 == 0), "test": True}


def shares_reported_late():
    rng, parts = np.random.default_rng(0), []
    for record in RECORDS:
        for hours, share in enumerate((0.5, 0.3, 0.2)):
            total = int(rng.poisson(2000 * share * (1 + record["time"] // HOUR % 3)))
            count = int(rng.binomial(total, 0.05 * (1 + 2 * (record["count"] > 100))))
            parts.append(record | {"reported": record["time"] + hours * HOUR, "count": count, "total": total})
    return sorted((part for part in parts if part["reported"] <= RECORDS[-1]["time"]), key=lambda p: p["reported"])


FEEDS = {
    "totals": (running_totals, {"cumulative": True}),
    "copies": (twice_and_corrected, {"unique_by": "id", "where": {"test": {"not": True}}}),
    "shares": (shares_reported_late, {"measure": "proportion", "reporting_delay": "3h"}),
}


def test_each_kind_of_feed_across_a_restart(cluster):
    feeds = {name: [record | {"stream": name} for record in make()] for name, (make, _) in FEEDS.items()}
    monitors = [
        MONITOR | keys | {"name": name, "topic": f"{cluster.topic}.{name}"} for name, (_, keys) in FEEDS.items()
    ]
    config = cluster.config(monitors=monitors)
    for monitor in monitors:
        cluster.create(monitor["topic"], 3)
    for half in (0, 1):
        for monitor in monitors:
            feed, cluster.topic = feeds[monitor["name"]], monitor["topic"]
            cluster.send(feed[half * len(feed) // 2 : (half + 1) * len(feed) // 2])
        goal = RECORDS[(half + 1) * len(RECORDS) // 2 - 1]["time"] / 1000 - 3600 * (1 - half)
        with Daemon(config) as daemon:
            daemon.wait(lambda g=goal: sum(s.value >= g for s in daemon.samples("scanned_timestamp_seconds")) == 3)
            causes = {s.labels["cause"] for s in daemon.samples("adjusted_records_total") if s.value}
            daemon.stop()
    assert causes == {"filtered", "duplicate", "correction", "reset"}
    for monitor in monitors:
        expected = replayed(feeds[monitor["name"]], monitor)
        assert sum('"open"' in alert for alert in expected) >= 3
        assert [alert for alert in cluster.alerts() if f'"monitor":"{monitor["name"]}"' in alert] == expected
