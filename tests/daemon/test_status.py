import base64
import logging

import pytest
from aiohttp import ClientSession
from prometheus_client import CollectorRegistry, Counter

from streamscan.config.load import load_config
from streamscan.config.service import HttpSettings
from streamscan.errors import InputError
from streamscan.runtime.live.ports import Key
from streamscan.runtime.status.health import Health
from streamscan.runtime.status.logs import Formatter
from streamscan.runtime.status.meters import Meters
from streamscan.runtime.status.omissions import SLICE_CAUSES, Omissions
from streamscan.runtime.status.progress import ProgressLogger
from streamscan.runtime.status.server import serving
from tests.daemon.harness import MONITOR
from tests.feeds import monitor_of, panel_batch

KEY = Key("monitor", "web")


async def ask(port, path, method="GET", **headers):
    async with (
        ClientSession() as session,
        session.request(method, f"http://127.0.0.1:{port}{path}", headers=headers) as reply,
    ):
        return reply.status, await reply.text()


async def test_readiness_follows_restoration_and_health_follows_progress():
    now = [0]
    health = Health(stalled_after=120, clock=lambda: now[0])
    async with serving(HttpSettings(listen="127.0.0.1:0"), health, Meters().registry) as port:
        with health.registered(KEY) as heartbeat:
            assert [await ask(port, "/healthz"), await ask(port, "/readyz")] == [
                (200, "ok\n"),
                (503, "not ready: web\n"),
            ]
            heartbeat.beat()
            now[0] += 121
            assert [await ask(port, "/healthz"), await ask(port, "/readyz")] == [(503, "stalled: web\n"), (200, "ok\n")]


async def test_liveness_fails_for_a_hung_scan_and_not_for_an_outage():
    now = [0]
    health = Health(stalled_after=120, clock=lambda: now[0])
    async with serving(HttpSettings(listen="127.0.0.1:0", token="t0ken"), health, Meters().registry) as port:
        with health.registered(KEY) as heartbeat:
            now[0] += 121
            assert [(await ask(port, path))[0] for path in ("/healthz", "/livez")] == [503, 200]
            with heartbeat.computing():
                now[0] += 121
                assert await ask(port, "/livez") == (503, "hung\n")
            assert await ask(port, "/livez") == (200, "ok\n")


def test_every_omission_is_counted_and_logged_but_not_too_often(caplog):
    now, counter = [0], Counter("omitted", "", ("step", "cause"), registry=(registry := CollectorRegistry()))
    omissions = Omissions("web", counter, (), SLICE_CAUSES, lambda: now[0])
    for now[0] in range(10):
        omissions.add("scan", "missing_records", count=2)
    now[0] = 60
    omissions.tell()
    omissions.add("scan", "missing_records")
    omissions.tell(last=True)
    assert [message.rpartition(" ")[2] for message in caplog.messages] == ["2", "18", "1"]
    assert registry.get_sample_value("omitted_total", {"step": "scan", "cause": "missing_records"}) == 21


async def test_a_token_guards_all_but_the_probes_and_nothing_can_be_written():
    health, as_password = Health(120), base64.b64encode(b"anyone:t0ken").decode()
    async with serving(HttpSettings(listen="127.0.0.1:0", token="t0ken"), health, Meters().registry) as port:
        for path in ("/", "/metrics", "/live.json", "/incidents.csv"):
            offers = ("", "Bearer wrong", "Basic ?", "Bearer é", "Bearer t0ken", f"Basic {as_password}")
            assert [(await ask(port, path, Authorization=offer))[0] for offer in offers] == [401] * 4 + [200] * 2
            assert (await ask(port, path, "POST", Authorization="Bearer t0ken"))[0] == 405
        assert await ask(port, "/readyz") == (503, "not ready\n")


def test_http_listens_on_loopback_by_default():
    assert load_config({"monitors": [MONITOR]}).http.listen == "127.0.0.1:9464"


@pytest.mark.parametrize("as_json", [False, True])
def test_logs_hold_no_secret_and_no_forged_line(as_json):
    sasl, hook = {"username": "me", "password": "hunter22"}, {"kind": "webhook", "url": "http://127.0.0.1/abc"}
    config = load_config(
        {"monitors": [MONITOR], "kafka": {"sasl": sasl}, "sinks": [hook | {"headers": {"K": "opensesame"}}]}
    )
    record = logging.makeLogRecord({"msg": "hunter22 opensesame http://127.0.0.1/abc\nforged", "levelname": "INFO"})
    line = Formatter(config, as_json).format(record)
    assert "*** *** ***\\nforged" in line and "\n" not in line
    assert "hunter22" not in repr(config) + config.model_dump_json()


def test_warm_up_shows_its_progress_and_cause_but_not_too_often(caplog):
    caplog.set_level(logging.INFO)
    now, monitor = [0], monitor_of(detectors=[{"kind": "burst"}], baseline={"warmup": "30d"})
    progress, days = ProgressLogger(KEY, lambda: now[0]), panel_batch([5] * 60)
    for day in range(60):
        monitor.feed(days[day : day + 1])
        progress.tell(monitor.status())
        now[0] += 5
    assert 3 <= len(caplog.messages) <= 5 and caplog.messages[-2] == "web: burst is scanning"
    assert caplog.messages[-1].startswith("web: burst can find")
    assert "% done: it needs" in caplog.messages[1]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"kafka": {"brokers": "localhost"}}, "kafka.brokers: must be a host and a port"),
        ({"http": {"token": ""}}, "http.token: must be one line"),
        ({"sinks": [{"kind": "webhook", "url": "ftp://s3cret"}]}, r"sinks\[0\].url: must be an address[^3]*$"),
        (
            {"sinks": [{"kind": "webhook", "url": "http://me:s3cret@127.0.0.1", "headers": {"Authorization": "x"}}]},
            r"sinks\[0\].url: cannot hold a user name[^3]*$",
        ),
        ({"sinks": [{"kind": "webhok"}]}, "did you mean `webhook`"),
        ({"sinks": [{"kind": "kafka", "topic": "feed"}]}, r"sinks\[0\].topic: is already a feed"),
        ({"sinks": [{"kind": "file", "path": "a"}, {"kind": "file", "path": "b", "name": "file"}]}, "two sinks"),
        ({"live": {"idle_aftr": "1s"}}, "did you mean `idle_after`"),
    ],
)
def test_a_mistake_in_the_service_settings_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        load_config({"monitors": [MONITOR | {"topic": "feed"}], **keys})
