"""Two workers on three brokers, with live feeds and a seeded series of faults. A benchmark uses this too."""

import asyncio
import json
import random
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from aiokafka import AIOKafkaProducer

from deploy.kafka.broker import Broker, free_port
from tests.daemon.cluster import Cluster
from tests.daemon.endpoint import Endpoint
from tests.daemon.harness import HOSTS, PATIENCE, Daemon, replayed, wait_until
from tests.daemon.leaders import move_leaders
from tests.daemon.peers import alertmanager

FAULTS = ("kill broker", "freeze broker", "move leaders", "kill worker", "freeze worker", "roll configuration")
SLICE_MS = 1000
_HISTORY = 150  # slices
_CALM = 110  # of them, without a spike
_SPIKE_EVERY = 9
LONGEST_QUIET = 120  # seconds; faults that come while there are no alerts to lose prove nothing
_BROKER = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    "transaction.state.log.num.partitions": 3,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 3000,
}
_MONITOR = {
    "slice": "1s",
    "false_alarm_every": "1d",
    # A baseline that went on learning would take such frequent spikes for noise within minutes.
    "baseline": {"kind": "fixed", "warmup": "100s", "season": []},
    "detectors": [{"kind": "burst", "by": ["location"], "window": "2s"}, {"kind": "gap", "by": ["location"]}],
}


@dataclass
class Outcome:
    faults: Counter
    expected: list[str]
    committed: list[str]
    registered: set[str]
    """The alerts that the webhook got."""
    paged: set[str]
    """The incidents that Alertmanager passed on while they fired."""
    slowest_recovery: float
    longest_quiet: float
    """The most seconds of the run in which the replay has no alert."""

    @property
    def incidents(self):
        return {json.loads(alert)["incident"] for alert in self.expected}


@contextmanager
def three_brokers(folder):
    port = free_port()
    brokers = [Broker(folder / f"broker-{n}", node=n, controller_port=port, properties=_BROKER) for n in (1, 2, 3)]
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(Broker.start, brokers))
        yield brokers
    finally:
        for broker in brokers:
            broker.send_signal(signal.SIGKILL)
            broker.wait()


class LiveFeeds:
    """The same counts as single events and as one total for each slice. The producer keeps what it cannot send."""

    def __init__(self, address, topics, seed):
        self.address, self.topics = address, topics
        self.sent = {name: [] for name in topics}
        self._rng, self._stop = np.random.default_rng(seed), threading.Event()

    def __enter__(self):
        self._pool = ThreadPoolExecutor(1)
        self._sending = self._pool.submit(asyncio.run, self._send())
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._sending.result(PATIENCE)
        self._pool.shutdown()

    def _records(self, number, calm):
        counts, start = self._rng.poisson(20, len(HOSTS)), number * SLICE_MS
        if number % _SPIKE_EVERY == 0 and not calm:
            counts[self._rng.integers(len(HOSTS))] *= self._rng.choice([0, 5, 5])
        totals = [{"time": start, "location": h, "count": int(n)} for h, n in zip(HOSTS, counts, strict=True)]
        places = self._rng.permutation(np.repeat(HOSTS, counts)).tolist()
        times = start + np.sort(self._rng.integers(SLICE_MS, size=len(places)))
        return {
            "totals": totals,
            "events": [{"time": t, "location": h} for t, h in zip(times.tolist(), places, strict=True)],
        }

    async def _send(self):
        number, receipts = int(time.time() * 1000) // SLICE_MS - _HISTORY, []
        calm_until = number + _CALM
        options = {"enable_idempotence": True, "request_timeout_ms": 3000, "max_batch_size": 900_000}
        async with AIOKafkaProducer(bootstrap_servers=self.address, **options) as producer:
            while not self._stop.is_set():
                await asyncio.sleep((number + 1) * SLICE_MS / 1000 - time.time())
                for name, records in self._records(number, number < calm_until).items():
                    self.sent[name] += records
                    for record in records:
                        value, partition = json.dumps(record).encode(), HOSTS.index(record["location"]) % 3
                        receipts.append(await producer.send(self.topics[name], value, partition=partition))
                await asyncio.gather(*(receipt for receipt in receipts if receipt.done()))
                number, receipts = number + 1, [receipt for receipt in receipts if not receipt.done()]
            await asyncio.gather(*receipts)


class Trial:
    def __init__(self, brokers, cluster, sinks, seed, bystanders):
        self.bystanders = bystanders
        self.brokers, self.cluster, self.sinks = brokers, cluster, sinks
        self.rng, self.rolls = random.Random(seed), 0
        self.topics = {"events": cluster.topic, "totals": f"{cluster.topic}.totals"}
        cluster.create(self.topics["totals"], 3)
        cluster.create(f"{cluster.topic}.empty", 1)
        self.config = self._write_config()
        self.workers = [Daemon(self.config) for _ in range(2)]

    def close(self):
        for worker in self.workers:
            worker.kill()

    def _write_config(self):
        # A producer that waits out a fault is not silent, so no partition may count as idle.
        live = {"idle_after": "10m", "commit_every": f"{1000 + self.rolls}ms"}
        monitors = [_MONITOR | {"name": name, "topic": topic} for name, topic in self.topics.items()]
        monitors += [
            _MONITOR | {"name": f"m{n}", "topic": f"{self.topics['events']}.empty"} for n in range(self.bystanders)
        ]
        return self.cluster.config(kafka={"session_timeout": "3s"}, monitors=monitors, sinks=self.sinks, live=live)

    def wait_until_scanned(self, goal_ms):
        def scanned():
            for worker in self.workers:
                assert worker.process.poll() is None, worker.log
            samples = (s for worker in self.workers for s in worker.samples("scanned_timestamp_seconds"))
            done = {sample.labels["monitor"] for sample in samples if sample.value >= goal_ms / 1000}
            return done == self.topics.keys() or time.sleep(0.2)

        wait_until(scanned, lambda: "\n".join(worker.log[-3000:] for worker in self.workers))

    def strike(self, fault):
        """Returns once the fault has been mended. Broker 1 is spared, as it is the only controller."""
        broker, number = self.rng.choice(self.brokers[1:]), self.rng.randrange(2)
        worker, seconds = self.workers[number], self.rng.uniform(0.5, 6)
        match fault:
            case "kill broker":
                broker.send_signal(signal.SIGKILL)
                broker.wait()
                broker.start()
            case "freeze broker":
                broker.send_signal(signal.SIGSTOP)
                time.sleep(seconds)
                broker.send_signal(signal.SIGCONT)
            case "move leaders":
                self.cluster.run(move_leaders(self.brokers[0].address, self.rng))
            case "kill worker":
                worker.kill()
                self.workers[number] = Daemon(self.config)
            case "freeze worker":
                worker.pause()
                time.sleep(seconds)
                worker.resume()
            case "roll configuration":
                self.rolls += 1
                self._write_config()
                for each in (worker, self.workers[1 - number]):
                    each.wait(lambda each=each: each.get("/livez")[0] == 200)
                    each.reload()
                    time.sleep(seconds / 4)


def run_faults(brokers, folder, faults, seed=0, bystanders=0):
    """With many `bystanders`, which are monitors of an empty topic, the others must read from the shared tail."""
    with ExitStack() as stack:
        hook, pager = stack.enter_context(Endpoint()), stack.enter_context(Endpoint())
        manager = stack.enter_context(alertmanager(folder, pager.url))
        cluster = stack.enter_context(Cluster(",".join(broker.address for broker in brokers), folder, replicas=3))
        sinks = [{"kind": "webhook", "url": hook.url}, {"kind": "alertmanager", "url": manager}]
        trial = Trial(brokers, cluster, sinks, seed, bystanders)
        stack.callback(trial.close)
        plan, slowest = [FAULTS[number % len(FAULTS)] for number in range(faults)], 0.0
        trial.rng.shuffle(plan)
        with LiveFeeds(cluster.address, trial.topics, seed) as feeds:
            trial.wait_until_scanned((began := time.time()) * 1000)
            for number, fault in enumerate(plan, 1):
                trial.strike(fault)
                mended = time.time()
                trial.wait_until_scanned(mended * 1000 - 2 * SLICE_MS)
                slowest = max(slowest, recovery := time.time() - mended)
                print(f"{number} of {faults}: {fault}, recovered in {recovery:.0f} s", file=sys.stderr)
        trial.wait_until_scanned(feeds.sent["totals"][-1]["time"] - SLICE_MS)
        # One last total on every partition, in the slice that then stays open for both the daemon and the replay.
        last = feeds.sent["totals"][-1]["time"] + SLICE_MS
        for name, cluster.topic in trial.topics.items():
            feeds.sent[name] += (closing := [{"time": last, "location": host, "count": 0} for host in HOSTS])
            cluster.send(closing)
        trial.wait_until_scanned(last)
        expected = [alert for name, sent in feeds.sent.items() for alert in replayed(sent, _MONITOR | {"name": name})]
        times = [datetime.fromisoformat(json.loads(alert)["time"]).timestamp() for alert in expected]
        quiet = np.diff(sorted([began, *times, last / 1000])).max()

        def outcome():
            committed = sorted(cluster.alerts(), key=lambda alert: json.loads(alert)["monitor"])
            paged = {alert["labels"]["incident"] for body in pager.bodies for alert in json.loads(body)["alerts"]}
            return Outcome(Counter(plan), expected, committed, set(hook.bodies), paged, slowest, quiet)

        deadline = time.monotonic() + PATIENCE / 2
        while not ((found := outcome()).registered >= set(expected) and found.paged >= found.incidents):
            if time.monotonic() > deadline:
                break
            time.sleep(0.5)
        return outcome()
