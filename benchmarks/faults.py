"""Faults on three brokers.

Two workers read two live feeds in slices of a second, one of single events and one of a total for each slice. Seeded
faults come one after another: a broker or a worker is killed or frozen, leaders are moved, or the configuration is
rolled. The committed alerts are compared, byte for byte and in order, with those of an undisturbed replay. A webhook
must get every alert, and a real Alertmanager must pass every incident on. A second, shorter run adds 48 idle monitors,
so that each worker reads through its shared consumer. `FAULTS` and `SEED` in the environment choose other runs.
Recovery is the time from the mending of a fault until both monitors have caught up.
"""

import os
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.daemon.faults import LONGEST_QUIET, run_faults, three_brokers


def measure():
    faults, seed = int(os.environ.get("FAULTS", 300)), int(os.environ.get("SEED", 0))
    return [trial(faults, seed, bystanders=0), trial(faults // 5, seed, bystanders=48)]


def trial(faults, seed, bystanders):
    folder = Path(tempfile.mkdtemp(prefix="streamscan-faults-"))
    print(f"The logs are in {folder}, and stay there if the run fails.", file=sys.stderr)
    with three_brokers(folder) as brokers:
        outcome = run_faults(brokers, folder, faults, seed, bystanders)
    expected, committed = Counter(outcome.expected), Counter(outcome.committed)
    misses = {
        "Lost": (expected - committed).total(),
        "Repeated or extra": (committed - expected).total(),
        "Not at the webhook": len(expected.keys() - outcome.registered),
        "Incidents not paged": len(outcome.incidents - outcome.paged),
    }
    if any(misses.values()) or outcome.committed != outcome.expected:
        (folder / "expected.jsonl").write_text("\n".join(outcome.expected))
        (folder / "committed.jsonl").write_text("\n".join(outcome.committed))
        sys.exit(f"the alerts differ from the replay's, in content or order: {misses}")
    if outcome.longest_quiet > LONGEST_QUIET:
        sys.exit(f"the feeds raised no alert for {outcome.longest_quiet:.0f} s, so faults went untested")
    shutil.rmtree(folder)
    return {
        "Monitors": 2 + bystanders,
        "Faults": faults,
        "Alerts in the replay": f"{expected.total():,}",
        **misses,
        "Slowest recovery": f"{outcome.slowest_recovery:.0f} s",
    }
