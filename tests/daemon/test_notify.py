"""Messages for people, through Apprise to servers on loopback, and what any sink can be limited to."""

import asyncio
import email
import email.policy
import io
import json
import logging
import re
from contextlib import suppress

import pytest
from msgspec.structs import replace

from streamscan.alerts.notices import NoticeWriter
from streamscan.cli.main import build_app
from streamscan.config.load import load_config
from streamscan.config.sinks import WebhookSettings
from streamscan.errors import InputError, RunError
from streamscan.runtime.files.store import FileLog, FileStore
from streamscan.runtime.live.ports import Key
from streamscan.runtime.sinks import dispatcher
from streamscan.runtime.sinks.build import build_selection, build_sink
from streamscan.runtime.sinks.dispatcher import SinkDispatcher, Undelivered
from streamscan.runtime.sinks.notify import PAGERS, Notifier
from streamscan.runtime.sinks.trial import made_up_incident
from streamscan.runtime.sinks.webhook import Webhook
from streamscan.runtime.sqlite import ALERTS, Saved, SqliteStore
from streamscan.runtime.status.meters import Meters
from tests.daemon.endpoint import Endpoint
from tests.daemon.harness import MONITOR, hourly_records, replayed, write_config
from tests.daemon.inside import InsideWorker
from tests.feeds import MONDAY, settings_of
from tests.payloads.registry import WebServer, self_signed

WRITER = NoticeWriter([settings_of(name="web", timezone="Europe/Berlin")], "https://scan.example/live")
HOSTILE = "@channel <!here> <@U1> <at>all</at> [x](https://evil.example) *b* &lt;!everyone&gt;\n# h"


def alert(incident, status="open", **fields):
    fields = {"monitor": "web", "summary": f"summary of {incident}", **fields}
    return replace(made_up_incident(MONDAY)[0], incident=incident, status=status, **fields)


def lines(*alerts):
    return [alert.to_json().encode() for alert in alerts]


def at(server, scheme="json", rest=""):
    return f"{scheme}://{server.url.partition('://')[2]}{rest}"


def titles(endpoint):
    return [json.loads(body)["title"] for body in endpoint.bodies]


class Chat(WebServer):
    def answer(self, method, path, headers, body):
        self.body = json.loads(body)
        return 200, None


async def test_people_hear_when_an_incident_opens_and_closes():
    with Endpoint() as endpoint:
        sink = Notifier(at(endpoint), WRITER)
        await sink.send(lines(alert("a-2", summary="no “orders” events in 1 minute, 12 expected", detector="gap")))
        resumed = Notifier(at(endpoint), WRITER)
        resumed.load(sink.state())
        await resumed.send(lines(alert("a-2", "update"), alert("b", "update"), alert("a-2", "close")))
    assert titles(endpoint) == ["web: silence detected", "web: rise detected", "web: rise ended"]
    assert json.loads(endpoint.bodies[0])["message"].splitlines() == [
        "No “orders” events in 1 minute, 12 expected.",
        "From 00:59 to 01:00 on 6 January 2020 (CET).",
        "Why that much was expected: the usual level is 10, × 1.2 for the time of day.",
        "By chance alone, this would happen about once in 69 days.",
        "https://scan.example/live/?monitor=web%5B2%5D&incident=a",
    ]
    assert list(resumed.announced) == ["b"]


async def test_a_pager_gets_no_second_page_for_a_close():
    with Endpoint() as endpoint:
        await Notifier(at(endpoint, "goalert", "/ab12cd34-ab12-cd34-ef56-abcdef123456"), WRITER).send(
            lines(alert("a"), alert("a", "update"), alert("a", "close"))
        )
    assert len(endpoint.bodies) == 1 and "detected" in endpoint.bodies[0]
    for name in PAGERS:
        __import__(f"apprise.plugins.{name}")


def _texts(value):
    if isinstance(value, dict | list):
        return " ".join(map(_texts, value.values() if isinstance(value, dict) else value))
    return str(value)


@pytest.mark.parametrize("service", ["slack", "discord", "mattermost", "teams"])
async def test_users_text_pings_nobody(service, monkeypatch, tmp_path):
    with Chat(self_signed(tmp_path)[0] if service == "teams" else None) as chat:
        url, address = {
            "slack": ("slack://T0000/B0000/madeup", "webhook_url"),
            "discord": (f"discord://{'1' * 18}/{'a' * 64}?format=markdown", "notify_url"),
            "mattermost": (at(chat, "mmost", "/madeup"), None),
            "teams": (at(chat, "workflows", "/madeup/signature?verify=no"), None),
        }[service]
        sink = Notifier(url, WRITER)
        if address:  # these have a fixed host
            assert getattr(sink._services[0], address).startswith("https://")
            monkeypatch.setattr(sink._services[0], address, chat.url)
        with suppress(Undelivered):  # Slack answers with a bare `ok`
            await sink.send(lines(alert("a", summary=HOSTILE, monitor="@everyone")))
    text = _texts(chat.body).replace("[Open the live page](", "")
    assert "channel" in text and not re.search(r"@\w|<[!@/\w]|\]\(|&lt;[!@]|://evil|\n#", text)
    assert "https://scan.example/live/?monitor=%40everyone&incident=a" in text.replace("&amp;", "&")


async def test_an_email_holds_users_text_as_text():
    received = []

    async def serve(reader, writer):
        writer.write(b"220 ready\r\n")
        while line := await reader.readline():
            if line.lower().startswith(b"data"):
                writer.write(b"354 go on\r\n")
                received.append(await reader.readuntil(b"\r\n.\r\n"))
            writer.write(b"250 ok\r\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"mailto://127.0.0.1:{server.sockets[0].getsockname()[1]}?from=scan@example.com&to=team@example.com"
        url += "&format=html"
        await Notifier(url, WRITER).send(lines(alert("a", summary="<img src=x>")))
    message = email.message_from_bytes(received[0], policy=email.policy.default)
    assert message["Subject"] == "web: rise detected" and "<img" not in message.get_body(("html",)).get_content()


async def test_a_failure_names_no_secret_and_a_retry_repeats_nothing(monkeypatch):
    # Not `caplog`, which also hears loggers that pass nothing on to the process's log.
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(log := io.StringIO())])
    with Endpoint(lambda body: 500 if b"of b" in body else 200) as endpoint:
        sink, batch = Notifier(at(endpoint, rest="/s3cret-path"), WRITER), lines(alert("a", "close"), alert("b"))
        with pytest.raises(Undelivered, match="500") as failure:
            await sink.send(batch)
        endpoint.status = 200
        await sink.send(batch)
    assert titles(endpoint) == ["web: rise ended", "web: rise detected"]
    assert "s3cret" not in f"{failure.value}{log.getvalue()}"
    with pytest.raises(InputError, match=r"sinks\[0\].urls\[0\]: is not a URL") as failure:
        load_config({"monitors": [MONITOR], "sinks": [{"kind": "notify", "urls": ["nosuch://s3cret"]}]})
    assert "s3cret" not in f"{failure.value}{log.getvalue()}"


async def dispatch(database, sink, alerts, selection=None, stop=None):
    """Returns the meters. Without `stop`, it ends once it has delivered the alerts."""
    meters, ended = Meters(), asyncio.Event()
    ended.set()
    async with SinkDispatcher(
        Key("sink", "out"), sink, FileLog(database, ALERTS), FileStore(database), meters, selection
    ) as one:
        database.commit("web", Saved(b"", {}), alerts)
        await one.run(stop or ended, hurry=asyncio.Event())
    return meters


async def test_a_storm_becomes_a_digest_a_minute(tmp_path, monkeypatch):
    now, waits, stop = 0, [], asyncio.Event()

    async def rest(_, seconds):
        nonlocal now
        now += seconds
        waits.append(seconds)
        database.commit("web", Saved(b"", {}), waves.pop(0))
        if not waves:
            stop.set()

    monkeypatch.setattr(dispatcher, "rest", rest)
    storm = [alert(f"i{n}", recurrence_days=n + 1) for n in range(1200)]
    waves = [[alert(f"i{n}", "close") for n in range(9)] + [alert("new")], [alert("calm")]]
    with SqliteStore(tmp_path / "state.db") as database, Endpoint() as endpoint:
        await dispatch(database, Notifier(at(endpoint), WRITER, lambda: now), storm, stop=stop)
    assert titles(endpoint) == [
        "Many incidents: 1,200 opened",
        "Many incidents: 1 opened and 9 closed",
        "web: rise detected",
    ]
    first, second = (json.loads(body)["message"].splitlines() for body in endpoint.bodies[:2])
    assert (first[0], first[-2], second[0]) == (
        "• web: summary of i1199",
        "And 1,192 more: 1,192 in web.",
        "• web: summary of new",
    )
    assert waits == [60, 60]


async def test_a_limited_sink_hears_an_incident_to_its_end(tmp_path):
    monitors = [MONITOR, MONITOR | {"name": "other"}]
    sinks = [{"kind": "file", "path": tmp_path / "out", "monitors": ["web"], "min_recurrence_days": 1000}]
    config = load_config({"monitors": monitors, "sinks": sinks})
    before = [alert("weak"), alert("grows"), alert("x", monitor="other", recurrence_days=1e9)]
    before.append(alert("grows", "update", recurrence_days=1000))
    after = [alert("weak", "close"), alert("grows", "close")]
    with SqliteStore(tmp_path / "state.db") as database:
        for alerts, left_out in ((before, 3), (after, 1)):
            sink = build_sink(config.sinks[0], config, Meters().undelivered("out"))
            meters = await dispatch(database, sink, alerts, build_selection(config.sinks[0]))
            labels = {"sink": "out", "cause": "filtered"}
            assert meters.registry.get_sample_value("streamscan_undelivered_alerts_total", labels) == left_out
    assert (tmp_path / "out").read_bytes().splitlines() == lines(before[-1], after[-1])


def send_test_alert(*arguments):
    build_app()(["test-alert", "-c", *map(str, arguments)], standalone_mode=False)


def test_a_test_alert_goes_through_each_sink(tmp_path, capsys):
    with Endpoint() as endpoint, Endpoint(503) as down:
        sinks = [
            {"kind": "notify", "urls": [at(endpoint), at(down)], "min_recurrence_days": 1e6},
            {"kind": "alertmanager", "url": endpoint.url},
            {"kind": "file", "path": "out"},
        ]
        with pytest.raises(RunError, match=r"did not reach notify/2$"):
            send_test_alert(path := write_config(tmp_path, sinks=sinks))
        rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
        assert [(row["sink"], row["delivered"]) for row in rows] == [
            ("notify", True), ("notify/2", False), ("alertmanager", True), ("file", True),
        ]  # fmt: skip
        send_test_alert(path, "file")
    assert len(endpoint.bodies) == 4 == len((tmp_path / "out").read_text().splitlines())
    assert all("nothing is wrong" in body for body in endpoint.bodies)


@pytest.mark.kafka
def test_on_kafka_a_limited_topic_or_a_dead_url_takes_nothing_from_other_sinks(cluster):
    records = hourly_records(60)
    wanted = replayed(records)
    least = max(json.loads(line)["recurrence_days"] for line in wanted)
    with Endpoint() as hook, Endpoint() as chat, Endpoint(503) as down:
        sinks = [
            {"kind": "kafka", "topic": (rare := f"{cluster.group}.rare"), "min_recurrence_days": least},
            {"kind": "kafka", "name": "all", "topic": cluster.alert_topic},
            {"kind": "webhook", "url": hook.url},
            {"kind": "notify", "urls": [at(down), at(chat)]},
        ]
        path = cluster.config(kafka={"state_partitions": 1}, sinks=sinks)
        send_test_alert(path, "all")
        cluster.send(records)
        with InsideWorker(path) as worker:
            worker.wait(lambda: len(hook.bodies) >= len(wanted) and chat.bodies and down.refused)
            worker.wait(lambda: worker.metric("sink_deliveries_total", sink="kafka") == 2)
    assert sorted(hook.bodies) == sorted(wanted) and len(cluster.alerts()) == len(wanted) + 2
    assert [json.loads(message.value)["recurrence_days"] for message in cluster.messages(rare)] == [least] * 2


class Proxy(WebServer):
    def answer(self, method, path, headers, body):
        self.headers = headers
        return (407 if method == "CONNECT" else 200), None


async def test_http_sinks_go_through_the_proxy_unless_told_not_to(monkeypatch):
    async def post(url):
        hook = Webhook(WebhookSettings(kind="webhook", url=url, headers={"X-Key": "k3y"}))
        try:
            await hook.send(lines(alert("a")))
        finally:
            await hook.close()

    with Proxy() as proxy, Endpoint() as endpoint:
        for name in ("http_proxy", "https_proxy", "no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("HTTPS_PROXY", proxy.url.replace("//", "//user:pass@"))
        monkeypatch.setenv("HTTP_PROXY", proxy.url.removeprefix("http://"))
        host = endpoint.url.removeprefix("http://")
        with pytest.raises(Undelivered, match="the proxy answered with status 407"):
            await post(f"https://{host}/hook")
        assert proxy.headers["Proxy-Authorization"] == "Basic dXNlcjpwYXNz" and "X-Key" not in proxy.headers
        await post(f"http://{host}/hook")
        await Notifier(at(endpoint, rest="/chat"), WRITER).send(lines(alert("a")))
        assert proxy.requests == [f"CONNECT {host}", f"POST http://{host}/hook", f"POST http://{host}/chat"]
        monkeypatch.setenv("NO_PROXY", "example.com, 127.0.0.1")
        await post(f"http://{host}/hook")
    assert len(proxy.requests) == 3 and len(endpoint.bodies) == 1
