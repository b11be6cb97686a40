"""Exactly once under kill -9.

A daemon reads a three-partition topic on a real broker while records keep arriving, and is killed with SIGKILL 100
times at random moments: four times in five while it scans and commits, otherwise while it fences and restores. Each
successor starts with no local state. The alerts that a `read_committed` consumer sees are compared, byte for byte and
in order, with those of an undisturbed replay. Aborted alerts are those that a kill caught inside a transaction.
"""

import tempfile
from collections import Counter
from pathlib import Path

from deploy.kafka.broker import Broker
from tests.daemon.cluster import Cluster, kill_repeatedly
from tests.daemon.harness import MONITOR, hourly_records, replayed

KILLS = 100
# A baseline that went on learning would take such frequent spikes for noise, and leave few alerts to lose.
FIXED = MONITOR | {"baseline": MONITOR["baseline"] | {"kind": "fixed"}}


def measure():
    records = hourly_records(KILLS * 200)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        Cluster(broker.address, Path(folder)) as cluster,
    ):
        kill_repeatedly(cluster, records, KILLS, monitor=FIXED)
        committed, written = cluster.alerts(), cluster.alerts("read_uncommitted")
    expected = replayed(records, FIXED)
    return [
        {
            "Kills": KILLS,
            "Records": f"{len(records):,}",
            "Alerts in the replay": f"{len(expected):,}",
            "Committed": f"{len(committed):,}",
            "Aborted": len(written) - len(committed),
            "Lost (target 0)": (Counter(expected) - Counter(committed)).total(),
            "Repeated or extra (target 0)": (Counter(committed) - Counter(expected)).total(),
            "Same bytes and order": "yes" if committed == expected else "NO",
        }
    ]
