// Starts the page: from the data inside it or, when live, from the daemon.
"use strict";

const REFRESH_MS = 5000;
const byId = (id) => document.getElementById(id);
const embedded = JSON.parse(byId("data").textContent);
const linked = new URLSearchParams(location.search); // a notification's link names a monitor and an incident
let current = { name: null, view: null };

function show(monitors, name, onSelect) {
  const monitor = monitors.find((m) => m.name === name && m.starts) ?? monitors.find((m) => m.starts);
  const tab = (m) =>
    el(
      "button",
      { ariaCurrent: m === monitor, onclick: () => onSelect(m.name) },
      m.name,
      el(m.open ? "span.count.alarming" : "span.count", amount(m.total)),
    );
  fill(byId("tabs"), embedded && monitors.length > 1 && monitors.map(tab));
  if (monitor?.name !== current.name) {
    release(byId("content"));
    fill(byId("content"), el("p.empty", "This worker runs no monitor at the moment."));
    current = { name: monitor?.name, view: monitor && new MonitorView(byId("content"), !embedded, linked.get("incident")) };
  }
  current.view?.update(monitor);
}

function healthTable(monitors, onSelect) {
  const line = (m) => {
    const slowest = m.warmup.reduce((a, b) => (b.share < a.share ? b : a));
    const lag = m.lagRecords === null ? "–" : m.lagRecords ? `${counted(m.lagRecords, "record")} behind` : "caught up";
    return el(
      "tr",
      { ariaSelected: m.name === current.name, onclick: () => onSelect(m.name) },
      el("td", el("button.link", m.name)),
      el("td", el("progress", { value: slowest.share }), slowest.share < 1 ? warmupWords(slowest) : "scanning"),
      el("td", m.until === null ? "–" : moment(m.until - m.daily, m)),
      el("td", lag, m.heldBy && el("span.note", ` · waiting for ${m.heldBy}`)),
      el("td.number", m.open ? el("span.badge", `${m.open} open`) : "none"),
    );
  };
  const titles = [
    ...["Monitor", "Warm-up", "Scanned through", "Lag"].map((title) => el("th", title)),
    el("th.number", "Open incidents"),
  ];
  return el("table", el("thead", el("tr", titles)), el("tbody", monitors.map(line)));
}

function offerDownloads(name, address) {
  const link = ([suffix, title]) => el("a", { href: address(suffix), download: `${name}.${suffix}` }, title);
  fill(
    byId("downloads"),
    [
      ["csv", "CSV"],
      ["geojson", "GeoJSON"],
    ].map(link),
  );
}

function startLive() {
  let [wanted, previous] = [linked.get("monitor") ?? "", ""];
  const select = (name) => ((wanted = name), refresh());
  const refresh = async () => {
    const asked = wanted;
    const text = await fetch(`live.json?monitor=${encodeURIComponent(asked)}`, {
      signal: AbortSignal.timeout(4 * REFRESH_MS),
    })
      .then((response) => (response.ok ? response.text() : null))
      .catch(() => null);
    fill(
      byId("connection"),
      text ? el("span.live", "live") : el("span.badge", "not connected: this view is out of date"),
    );
    if (!text || text === previous || asked !== wanted) return;
    previous = text;
    const { monitors } = JSON.parse(text);
    show(monitors, asked, select);
    fill(byId("health"), monitors.length > 0 && healthTable(monitors, select));
  };
  const poll = () => refresh().finally(() => setTimeout(poll, REFRESH_MS));
  offerDownloads("incidents", (suffix) => `incidents.${suffix}`);
  poll();
}

function startReport({ monitors, forecasts, scans, downloads }) {
  const select = (name) => show(monitors, name, select);
  const contents = forecasts ? "forecast" : scans ? "clusters" : "incidents";
  offerDownloads(contents, (suffix) => URL.createObjectURL(new Blob([downloads[suffix]])));
  if (forecasts) forecasts.forEach((forecast) => showForecast(byId("content"), forecast));
  else if (scans) scans.forEach((scan) => showScan(byId("content"), scan));
  else select(monitors[0]?.name);
}

const subject = !embedded ? "Monitors" : embedded.forecasts ? "Forecast" : embedded.scans ? "Clusters" : "Incident report";
document.title = `${subject} · streamscan`;
fill(byId("subject"), subject);
if (embedded) startReport(embedded);
else startLive();
