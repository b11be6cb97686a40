"""The pages in a real browser."""

import json
import shutil
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from msgspec.structs import replace as replace_alert
from playwright.sync_api import expect

from streamscan.alerts.notices import NoticeWriter
from streamscan.ingest.geography import Geography
from streamscan.studies.forecast.replay import forecast_feed
from streamscan.web.basemap import BaseMap
from streamscan.web.forecast import write_forecast_report
from streamscan.web.live import ROUTES, ShardView
from streamscan.web.recorder import Recorder
from streamscan.web.report import incidents, write_report
from tests.feeds import monitor_of, scattered
from tests.forecast.cities import city, city_batch, city_settings
from tests.study.running import clusters, copy_of
from tests.web.browser import chromium, open_page
from tests.web.monitors import HOSTILE, outbreak, recorded

pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(not shutil.which("chromium"), reason="install Chromium, so that `chromium` is on PATH"),
]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Opens a page, and in the end checks that it complained of nothing and asked for nothing from elsewhere."""
    pages = []

    def visit(address, **options):
        pages.append((address, open_page(browser, address, **options)))
        return pages[-1][1]

    yield visit
    for address, page in pages:
        assert page.complaints == []
        assert [url for url in page.requests if not url.startswith((address.partition("?")[0], "blob:"))] == []
        page.close()


@pytest.fixture
def report(visit, tmp_path):
    def report(*recorders, **options):
        write_report(tmp_path / "report.html", recorders)
        return visit((tmp_path / "report.html").as_uri(), offline=True, **options)

    return report


def drawn(page, chart):
    return page.eval_on_selector(chart, "node => node.data")


def test_a_reader_sorts_selects_zooms_and_downloads(report):
    recorder = recorded()
    page = report(recorder, timezone_id="Pacific/Honolulu")
    expect(page.locator(".when")).to_have_text(["15 Apr 2020", "26 Mar 2020"])
    assert drawn(page, ".timeline")[0]["y"] == outbreak().sum(axis=1).tolist()
    assert sum(y is not None for y in drawn(page, ".scores")[2]["y"]) == 2
    assert drawn(page, ".map")[-1]["text"] == ["b"]

    page.get_by_role("button", name="When").click()
    expect(page.locator(".when")).to_have_text(["26 Mar 2020", "15 Apr 2020"])
    page.locator("tbody tr").first.press("Enter")
    expect(page.locator(".lead")).to_have_text(recorder.incidents()[0].peak.summary)
    assert (drawn(page, ".map")[-1]["x"], drawn(page, ".map")[-1]["y"]) == ([2.35], [48.85])

    page.locator(".timeline").scroll_into_view_if_needed()
    box = page.locator(".timeline").bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 600, box["y"] + 100, steps=3)
    page.mouse.up()
    expect(page.get_by_role("button", name="Show all")).to_be_visible()
    assert 20 < len(drawn(page, ".scores")[0]["x"]) < 40
    page.get_by_role("button", name="Show all").click()
    assert len(drawn(page, ".scores")[0]["x"]) == 120

    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    assert download.value.path().read_bytes() == incidents([recorder]).csv()


def test_users_text_stays_text(report):
    counts = outbreak()
    counts[100] += 150
    page = report(recorded(counts, places=HOSTILE, stream=HOSTILE[1], name=HOSTILE[0]))
    expect(page.locator("h1")).to_have_text(HOSTILE[0])
    for text in HOSTILE:
        expect(page.locator(".lead")).to_contain_text(text)
    for point, text in enumerate(sorted(HOSTILE)):
        page.eval_on_selector(".map", f"node => Plotly.Fx.hover(node, [{{curveNumber: 4, pointNumber: {point}}}])")
        expect(page.locator(".map .hoverlayer")).to_have_text(text)
    page.eval_on_selector(".timeline", "node => Plotly.Fx.hover(node, [{curveNumber: 2, pointNumber: 1}])")
    expect(page.locator(".timeline .hoverlayer")).to_contain_text(HOSTILE[1])
    assert page.locator("main img, main a[href], main svg a, main script").count() == 0


def test_quiet_young_and_empty_monitors_say_so_and_fit_a_phone(report):
    empty = Recorder(monitor_of(name="empty", detectors=[{"kind": "gap"}]))
    recorders = recorded(name="busy"), recorded(outbreak(70), name="quiet"), recorded(outbreak(5), name="young"), empty
    page = report(*recorders, viewport={"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    for name, words in (("quiet", "No incident was found"), ("young", "not scanning yet"), ("empty", "No slice")):
        page.get_by_role("button", name=name).click()
        expect(page.locator("#content")).to_contain_text(words)


def test_a_forecast_has_its_map_ranking_and_back_test(visit, tmp_path):
    places = scattered(40)
    batch = city_batch(city(places, 30))
    names = [f"{HOSTILE[1]} {name}" for name in places.names]
    batch.labels["location"] = replace(batch.labels["location"], names=names)
    scan = forecast_feed(city_settings(), Geography(names, places.coordinates), [batch])
    write_forecast_report(tmp_path / "forecast.html", [scan])
    page = visit((tmp_path / "forecast.html").as_uri(), offline=True)
    best = scan.forecast().places[0].location
    expect(page.locator("tbody tr").first).to_contain_text(best)
    assert drawn(page, ".map")[-1]["x"] == [places.coordinates[names.index(best), 0]]
    assert drawn(page, ".scores")[1]["y"] == [catch.long_run for catch in scan.forecast().backtest.caught]
    assert page.locator("main img").count() == 0


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            address = urlsplit(self.path)
            route = ROUTES[address.path]
            body = route.render(server.shards, parse_qs(address.query).get("monitor", [""])[0])
            self.send_response(200)
            self.send_header("Content-Type", route.content_type)
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def shard_of(name, days, **more):
    recorder = recorded(outbreak(days), recent=True)
    return ShardView(name, recorder, recorder.monitor.status(), **more)


def test_the_live_page_follows_the_daemon_and_says_when_it_is_gone(visit, server):
    server.shards = [shard_of("young", 14, lag_records=1234, held_by="partition 2"), shard_of(HOSTILE[2], 90)]
    page = visit(f"http://127.0.0.1:{server.server_port}/")
    page.clock.install()
    page.reload()
    young = page.locator("#health tbody tr").first
    expect(young).to_contain_text("48% warmed up")
    expect(young).to_contain_text("1,234 records behind · waiting for partition 2")
    page.get_by_role("button", name=HOSTILE[2]).click()
    expect(page.locator(".when")).to_have_text(["26 Mar 2020"])

    server.shards = [server.shards[0], shard_of(HOSTILE[2], 101, lag_records=0)]
    page.clock.fast_forward(5000)
    expect(page.locator(".when")).to_have_text(["15 Apr 2020", "26 Mar 2020"])
    expect(page.locator("#health tbody tr").last).to_contain_text("caught up1 open")

    page.route("**/live.json*", lambda route: route.fulfill(status=503))
    page.clock.fast_forward(5000)
    expect(page.locator("#connection")).to_contain_text("not connected")
    page.complaints[:] = [text for text in page.complaints if "503" not in text]


def test_a_notification_links_to_its_incident(visit, server):
    server.shards = [shard_of("other", 14), shard := shard_of(HOSTILE[2], 101)]
    older = min(shard.recorder.incidents(), key=lambda incident: incident.peak.time).peak
    writer = NoticeWriter([], f"http://127.0.0.1:{server.server_port}")
    page = visit(link := writer.single(replace_alert(older, monitor=HOSTILE[2])).link)
    expect(page.locator(".panel h2")).to_have_text("26 Mar 2020")
    page.goto(link + "0")
    expect(page.get_by_text("not among this worker's recent ones")).to_be_visible()


def test_only_the_selected_shard_comes_with_charts():
    shards = [shard_of("a", 40), shard_of("b", 40)]
    monitors = json.loads(ROUTES["/live.json"].render(shards, "b"))["monitors"]
    assert ["starts" in monitor for monitor in monitors] == [False, True]
    assert np.diff(monitors[1]["starts"]).min() > 0


def test_the_map_draws_shapes_and_fills_those_of_an_incident(report):
    recorder = recorded()
    square = 0.5 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    geography = recorder.monitor.geography
    outlines = [[centre[::-1] + square] for centre in geography.coordinates]
    recorder.basemap = BaseMap(recorder.monitor.settings, replace(geography, outlines=outlines))
    page = report(recorder)
    expect(page.locator(".map .js-fill").first).to_be_attached()
    every, _, incident, _ = drawn(page, ".map")[-4:]
    assert (every["x"].count(None), incident["fill"]) == (4, "toself")
    assert incident["x"] == [3.85, 4.85, 4.85, 3.85, 3.85, None]


def test_the_report_of_a_parameter_file_draws_its_clusters(visit, tmp_path):
    parameters = copy_of("retrospective-permutation", tmp_path, MonteCarloReps=99)
    for path in (tmp_path / "cases.cas", tmp_path / "places.geo"):
        path.write_text(path.read_text().replace("P", "<b>"))
    found = clusters(parameters, "--top", 3, "--report", tmp_path / "report.html")
    page = visit((tmp_path / "report.html").as_uri(), offline=True)
    expect(page.locator("tbody tr")).to_have_count(3)
    page.locator("tbody tr").nth(1).click()
    expect(page.locator(".lead")).to_contain_text(found[1]["locations"][0])
    assert len(drawn(page, ".map")[-1]["x"]) == len(found[1]["locations"])
    bars = drawn(page, ".timeline")[0]
    inside = [
        count
        for day, count in zip(bars["x"], bars["y"], strict=True)
        if found[1]["start"][:10] <= day[:10] < found[1]["end"][:10]
    ]
    assert sum(inside) == found[1]["observed"]
