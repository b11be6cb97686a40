"""A real schema registry.

Apicurio Registry 2.3.1 runs on loopback, in memory. confluent-kafka's serializers register their schemas through its
Confluent-compatible API, and write 360 records in each format. streamscan then fetches the schemas and their references
from it, and must read the same records. Maven fetches the registry, which is 100 MB, so the tests do not run this.
"""

import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from deploy.kafka.broker import free_port
from tests.daemon.harness import fetch, hourly_records, wait_until
from tests.payloads.reading import Reading
from tests.payloads.writers import FORMATS, messages_of

ARTIFACT = "io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all"
CASES = {
    "avro": "Avro, with a reference and a change of schema",
    "protobuf": "Protobuf, with imports, message indexes and a change of schema",
    "json_schema": "JSON Schema",
    "debezium_avro": "Debezium's envelope in Avro",
}


@contextmanager
def apicurio():
    with tempfile.TemporaryDirectory() as folder:
        copy = ["dependency:copy", f"-Dartifact={ARTIFACT}", f"-DoutputDirectory={folder}"]
        subprocess.run(["mvn", "-q", "-B", *copy], cwd=folder, check=True)
        with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
            archive.extractall(folder, filter="data")
        port, jar = free_port(), next(Path(folder).rglob("*-runner.jar"))
        options = ["-XX:TieredStopAtLevel=1", "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
        with subprocess.Popen(["java", *options, "-jar", jar], stdout=subprocess.DEVNULL) as process:
            try:
                url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
                wait_until(lambda: fetch(f"{url}/subjects")[0] == 200)
                yield url
            finally:
                process.kill()


def measure():
    records, rows = hourly_records(60), []
    wanted = [(record["time"], record["location"], record["count"]) for record in records]
    with apicurio() as url:
        reading = Reading(SimpleNamespace(url=url))
        for name, title in CASES.items():
            found = reading.rows(messages_of(name, reading.writers, records), **FORMATS[name].keys)
            same = sum(one == other for one, other in zip(found, wanted, strict=True))
            rows.append({"Format": title, "Records read alike": f"{same} of {len(wanted)}"})
    return rows
