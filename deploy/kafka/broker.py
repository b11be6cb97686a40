"""A real Apache Kafka broker on loopback, for trials and tests. It needs Java 17 and Maven, not Docker.

Run it with `python deploy/kafka/broker.py [--port 9092] [--data FOLDER]`, and stop it with Ctrl-C.
"""

import argparse
import contextlib
import fcntl
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

HERE = Path(__file__).resolve().parent
JARS = HERE / "lib"
_CLUSTER_ID = "c3RyZWFtc2Nhbi10cmlhbA"
_LIGHT_JVM = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")
_START_SECONDS = 180


def missing_tools() -> str | None:
    """What to install, if anything."""
    if shutil.which("java") and (_jars_are_current() or shutil.which("mvn")):
        return None
    return "a local broker needs Java 17 or newer and Maven: apt install default-jre-headless maven"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _jars_are_current() -> bool:
    stamp = JARS / "pom.xml"
    return stamp.exists() and stamp.read_bytes() == (HERE / "pom.xml").read_bytes()


def _fetch_jars() -> None:
    with (HERE / "pom.xml").open() as pom:
        fcntl.flock(pom, fcntl.LOCK_EX)  # parallel test runs fetch once
        if not _jars_are_current():
            shutil.rmtree(JARS, ignore_errors=True)
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={JARS}"]
            subprocess.run(["mvn", "-q", "-B", "-f", pom.name, *goal], check=True, stdout=sys.__stderr__)
            shutil.copy(pom.name, JARS)


class Broker:
    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        *,
        listeners: Mapping[str, int] | None = None,
        properties: Mapping[str, object] | None = None,
        format_options: Sequence[str] = (),
        node: int = 1,
        controller_port: int | None = None,
    ) -> None:
        """`listeners` gives ports for further security protocols, such as SASL_SSL.

        Node 1 is also the controller. Other nodes join it at its `controller_port`.
        """
        self.folder = folder
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._format_options = format_options
        self._process: subprocess.Popen[bytes] | None = None
        self.ports = ports = {"PLAINTEXT": self.port, **(listeners or {})}
        public = ",".join(f"{protocol}://127.0.0.1:{number}" for protocol, number in ports.items())
        controller = f"127.0.0.1:{controller_port or free_port()}"
        self._properties = {
            "process.roles": "broker,controller" if node == 1 else "broker",
            "node.id": node,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{public},CONTROLLER://{controller}" if node == 1 else public,
            "advertised.listeners": public,
            "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *(f"{p}:{p}" for p in ports)]),
            "log.dirs": folder.resolve() / "log",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            "log.index.size.max.bytes": 1 << 20,
            **(properties or {}),
        }

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Returns once the broker serves. Data from an earlier start is kept."""
        self.launch()
        self.wait_until_serving()

    def launch(self) -> None:
        _fetch_jars()
        self.folder.mkdir(parents=True, exist_ok=True)
        settings, output = self.folder / "server.properties", self.folder / "broker.log"
        settings.write_text("".join(f"{key}={value}\n" for key, value in self._properties.items()))
        java = ["java", *_LIGHT_JVM, "-cp", f"{JARS}/*"]
        with output.open("wb") as log:
            if not (self.folder / "log" / "meta.properties").exists():
                options = [f"--cluster-id={_CLUSTER_ID}", f"--config={settings}", *self._format_options]
                subprocess.run([*java, "kafka.tools.StorageTool", "format", *options], stdout=log, stderr=log)
            self._process = subprocess.Popen([*java, "kafka.Kafka", settings], stdout=log, stderr=log)

    def wait_until_serving(self) -> None:
        assert self._process
        output, deadline = self.folder / "broker.log", time.monotonic() + _START_SECONDS
        while b"Kafka Server started" not in output.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"the broker did not start:\n{output.read_text()[-2000:]}")
            time.sleep(0.2)

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(30)
            self._process.kill()
            self._process.wait()

    def send_signal(self, number: signal.Signals) -> None:
        if self._process:
            self._process.send_signal(number)

    def wait(self) -> None:
        if self._process:
            self._process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--data", type=Path, default=HERE / "data", help="where topics are kept")
    arguments = parser.parse_args()
    if problem := missing_tools():
        sys.exit(problem)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    broker = Broker(arguments.data, arguments.port)
    try:
        broker.start()
        print(f"Kafka is listening on {broker.address}. Stop it with Ctrl-C.", flush=True)
        broker.wait()
    except RuntimeError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass
    finally:
        broker.stop()


if __name__ == "__main__":
    main()
