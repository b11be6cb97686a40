import asyncio
import json

import msgspec
import pytest

from deploy.kafka.broker import free_port
from streamscan.alerts.alert import Alert
from streamscan.config.kafka import KafkaSettings
from streamscan.config.sinks import AlertmanagerSettings, WebhookSettings
from streamscan.runtime.files.store import DEAD_LETTERS, FileLog, FileStore
from streamscan.runtime.live.ports import Key
from streamscan.runtime.sinks import dispatcher
from streamscan.runtime.sinks.alertmanager import LEASE_SECONDS, RESEND_SECONDS, Alertmanager
from streamscan.runtime.sinks.dispatcher import SinkDispatcher, Undelivered
from streamscan.runtime.sinks.file import FileSink
from streamscan.runtime.sinks.topic import TopicSink
from streamscan.runtime.sinks.webhook import Webhook, retry_after
from streamscan.runtime.sqlite import ALERTS, Saved, SqliteStore
from streamscan.runtime.status.meters import Meters
from streamscan.timeline.calendar import iso
from tests.daemon.endpoint import Endpoint
from tests.daemon.harness import hourly_records, replayed, wait_until


@pytest.fixture(scope="module")
def lines():
    return [line.encode() for line in replayed(hourly_records(80))]


@pytest.mark.parametrize("written", [0, 1, 500, 1000, 10**6])
async def test_a_file_holds_each_line_once_wherever_a_crash_cut_it(tmp_path, lines, written):
    text, path = b"".join(line + b"\n" for line in lines), tmp_path / "alerts.jsonl"
    path.write_bytes(text[:written])
    await FileSink(path).send(lines)
    assert path.read_bytes() == text


async def test_a_former_owner_repeats_nothing_in_a_shared_file(tmp_path, lines):
    former, owner = (FileSink(tmp_path / "alerts.jsonl") for _ in range(2))
    await former.send(lines[:1])
    await owner.send(lines[1:3])
    await former.send(lines[1:4])  # it was paused, and does not know yet
    await owner.send(lines[3:])
    assert owner.path.read_bytes().splitlines() == lines


async def test_when_input_ends_a_slow_sink_gets_all_that_is_left(tmp_path, lines, monkeypatch):
    monkeypatch.setattr(dispatcher, "_PARTING_SECONDS", 0)
    sink, ended = FileSink(tmp_path / "alerts.jsonl"), asyncio.Event()
    with SqliteStore(tmp_path / "state.db") as database:
        async with SinkDispatcher(
            Key("sink", "file"), sink, FileLog(database, ALERTS), FileStore(database), Meters()
        ) as one:
            database.commit("web", Saved(b"", {}), [msgspec.json.decode(line, type=Alert) for line in lines])
            ended.set()
            await one.run(ended, hurry=asyncio.Event())
    assert sink.path.read_bytes().splitlines() == lines


async def test_a_file_that_cannot_be_written_is_retried(tmp_path, lines):
    sink = FileSink(tmp_path / "later" / "alerts.jsonl")
    with pytest.raises(Undelivered, match="No such file"):
        await sink.send(lines)
    sink.path.parent.mkdir()
    await sink.send(lines)
    assert sink.path.read_bytes().splitlines() == lines


async def test_a_webhook_gets_every_alert_in_order_once_it_answers(tmp_path, lines, monkeypatch, caplog):
    monkeypatch.setattr(dispatcher, "_FIRST_RETRY_SECONDS", 0.001)
    alerts, stop = [msgspec.json.decode(line, type=Alert) for line in lines], asyncio.Event()
    with SqliteStore(tmp_path / "state.db") as database, Endpoint(status=302) as endpoint:
        database.commit("history", Saved(b"", {}), alerts[:2])  # from before the sink was configured
        hook = Webhook(WebhookSettings(kind="webhook", url=f"{endpoint.url}/s3cret", headers={"X-Key": "k3y"}))
        async with SinkDispatcher(
            Key("sink", "hook"), hook, FileLog(database, ALERTS), FileStore(database), Meters()
        ) as one:
            running = asyncio.create_task(one.run(stop))
            database.commit("web", Saved(b"", {}), alerts[2:])
            await asyncio.to_thread(wait_until, lambda: endpoint.refused > 2)
            endpoint.status = 200
            await asyncio.to_thread(wait_until, lambda: endpoint.bodies)
            stop.set()
            await running
    assert endpoint.bodies == [alert.to_json() for alert in alerts[2:]]
    path, headers = endpoint.requests[0]
    assert (path, headers["X-Key"], headers["ce-id"]) == ("/s3cret", "k3y", alerts[2].id)
    assert "status 302" in caplog.text and "s3cret" not in caplog.text


@pytest.mark.parametrize(("status", "kind"), [(400, "webhook"), (413, "webhook"), (422, "webhook"), (400, "manager")])
async def test_a_refused_alert_is_set_aside_and_the_rest_go_on(tmp_path, lines, caplog, status, kind):
    alerts, stop, meters = [msgspec.json.decode(line, type=Alert) for line in lines], asyncio.Event(), Meters()
    alerts[2] = bad = msgspec.structs.replace(alerts[2], summary="unwelcome")
    with (
        SqliteStore(tmp_path / "state.db") as database,
        Endpoint(lambda body: status if b"unwelcome" in body else 200) as endpoint,
    ):
        if kind == "webhook":
            sink = Webhook(WebhookSettings(kind="webhook", url=endpoint.url))
        else:
            sink = Alertmanager(AlertmanagerSettings(kind="alertmanager", url=endpoint.url))
            alerts[:] = [msgspec.structs.replace(alert, incident=alert.id) for alert in alerts]
            bad = alerts[2]
        async with SinkDispatcher(
            Key("sink", "hook"), sink, FileLog(database, ALERTS), FileStore(database), meters
        ) as one:
            database.commit("web", Saved(b"", {}), alerts)
            stop.set()
            await one.run(stop, hurry=asyncio.Event())
        ((_, letter),) = database.read(DEAD_LETTERS)
    assert [alert for alert in alerts if alert.id not in "".join(endpoint.bodies)] == [bad]
    cause = f"it answered with status {status}"
    assert json.loads(letter) == {"monitor": "web", "sink": "hook", "cause": cause, "record": bad.to_json()}
    assert (
        meters.registry.get_sample_value("streamscan_undelivered_alerts_total", {"sink": "hook", "cause": "refused"})
        == 1
    )
    assert [record.levelname for record in caplog.records if bad.id in record.message] == ["ERROR"]


async def test_a_sink_is_left_alone_for_as_long_as_it_asks(tmp_path, lines, monkeypatch):
    waits, stop = [], asyncio.Event()

    async def rest(_, seconds):
        waits.append(seconds)
        stop.set()

    monkeypatch.setattr(dispatcher, "rest", rest)
    with SqliteStore(tmp_path / "state.db") as database, Endpoint(429, {"Retry-After": "120"}) as endpoint:
        hook = Webhook(WebhookSettings(kind="webhook", url=endpoint.url))
        async with SinkDispatcher(
            Key("sink", "hook"), hook, FileLog(database, ALERTS), FileStore(database), Meters()
        ) as one:
            database.commit("web", Saved(b"", {}), [msgspec.json.decode(lines[0], type=Alert)])
            await one.run(stop)
        assert waits == [120] and not database.read(DEAD_LETTERS)


@pytest.mark.parametrize(
    ("header", "seconds"), [("7", 7), ("Thu, 01 Jan 1970 00:02:00 GMT", 20), ("-3", 0), ("soon", 0), ("", 0)]
)
def test_retry_after_is_seconds_or_a_date(header, seconds):
    assert retry_after(header, now=100) == seconds


async def test_an_incident_from_a_backlog_fires_long_enough_to_reach_a_person(lines):
    now, opened = [1e9], json.loads(lines[0])
    with Endpoint() as endpoint:
        settings = AlertmanagerSettings(kind="alertmanager", url=endpoint.url)
        first, second = (Alertmanager(settings, lambda: now[0]) for _ in range(2))
        await first.send([lines[0], json.dumps(opened | {"status": "close"}).encode()])
        second.load(first.state())
        for now[0] in (1e9 + 359, 1e9 + 360, 1e9 + 1000):
            await second.send([])
        await asyncio.gather(first.close(), second.close())
    ends = [entry["endsAt"] for (entry,) in map(json.loads, endpoint.bodies)]
    assert ends == [iso(1000 * (10**9 + seconds)) for seconds in (LEASE_SECONDS, 359 + LEASE_SECONDS, 360)]


async def test_a_failure_never_quotes_the_address(lines):
    hook = Webhook(WebhookSettings(kind="webhook", url=f"http://me:s3cret@127.0.0.1:{free_port()}/s3cret"))
    with pytest.raises(Undelivered, match=r"^it cannot be reached \(\w+\)$"):
        await hook.send(lines[:1])
    await hook.close()


async def test_alertmanager_is_reminded_of_open_incidents_also_after_a_restart(lines):
    now = [1e9]
    with Endpoint() as endpoint:
        settings = AlertmanagerSettings(kind="alertmanager", url=endpoint.url)
        first, second = (Alertmanager(settings, lambda: now[0]) for _ in range(2))
        await first.send(lines[:1])
        await first.send([])
        assert len(endpoint.bodies) == 1
        now[0] += RESEND_SECONDS
        await first.send([])
        second.load(first.state())
        await second.send([])
        await asyncio.gather(first.close(), second.close())
    (opened,), (reminder,), (after_restart,) = map(json.loads, endpoint.bodies)
    assert reminder == after_restart == opened | {"endsAt": reminder["endsAt"]} and reminder != opened
    assert {path for path, _ in endpoint.requests} == {"/api/v2/alerts"}


async def test_an_incident_keeps_its_labels_when_it_changes_direction(lines):
    opened = json.loads(lines[0])
    turned = opened | {"status": "update", "direction": "low" if opened["direction"] == "high" else "high"}
    with Endpoint() as endpoint:
        sink = Alertmanager(AlertmanagerSettings(kind="alertmanager", url=endpoint.url))
        for alert in (opened, turned):
            await sink.send([json.dumps(alert).encode()])
        await sink.close()
    (first,), (second,) = map(json.loads, endpoint.bodies)
    assert first["labels"] == second["labels"] and second["annotations"]["direction"] == turned["direction"]


@pytest.mark.kafka
def test_a_monitor_without_a_topic_can_publish_to_one(cluster, lines):
    sink = TopicSink(KafkaSettings(brokers=cluster.address), cluster.alert_topic, Meters().undelivered("kafka"))
    cluster.run(sink.send(lines))
    cluster.run(sink.close())
    assert [message.value for message in cluster.messages(cluster.alert_topic)] == lines
