// One analysis: the map of its clusters, their list, and the selected one over time.
"use strict";

const SIGNIFICANT = 0.05;
const chance = (p) => (p === null ? "–" : p < 0.0001 ? p.toExponential(1) : p.toPrecision(2));
const isSignificant = ({ p_value }) => p_value !== null && p_value <= SIGNIFICANT;

function showScan(root, scan) {
  const { clusters } = scan;
  const [map, list, chart] = [el("div.map.tall"), el("div"), el("div.timeline")];
  const [lead, order] = [el("p.lead"), { column: 0, descending: false }];
  const select = (selected) => {
    fill(list, clusterTable(scan, order, selected, select));
    fill(lead, `Cluster ${selected.rank}: ${sentence(selected)}`);
    if (mapped) drawClusters(map, scan, selected);
    if (selected.timeline) drawClusterTimeline(chart, selected);
  };
  const mapped = scan.map && clusters.some(({ locations }) => locations.length > 0);
  const tiles = [
    tile(amount(clusters.length), "listed"),
    tile(amount(clusters.filter(isSignificant).length), `with p at most ${SIGNIFICANT}`, clusters.some(isSignificant)),
  ];
  const dot = (colour, text) => el("span.key", el("i.dot", { style: `background: ${colour}` }), text);
  const keys = [dot(COLOUR.incident, "high"), dot(COLOUR.observed, "low"), dot(COLOUR.expected, "not significant")];
  const overTime = el("div.tools", key("quiet", "Observed"), key("expected", "Expected"));
  const parts = [
    el("div.head", el("div", el("h1", scan.monitor), el("p.note", scan.about)), el("div.tiles", tiles)),
    ...scan.notes.map((text) => el("p.warning", `${capital(text)}.`)),
    el(
      "div.columns",
      card("Clusters, strongest first", null, clusters.length ? list : el("p.empty", "None was found.")),
      mapped && el("div.side", card("Where they are", el("div.tools", keys), map)),
    ),
    clusters.some(({ timeline }) => timeline) && card("The selected cluster's places over time", overTime, lead, chart),
  ];
  root.append(...parts.filter(Boolean));
  if (clusters.length) select(clusters[0]);
}

function clusterTable(scan, order, selected, select) {
  const columns = [
    { title: "Rank", value: (c) => c.rank, cell: (c) => c.rank },
    { title: "When", value: (c) => c.window[0], cell: (c) => el("span.when", period(...c.window, scan)) },
    { title: "What was found", value: (c) => c.summary, cell: (c) => el("span.sentence", sentence(c)) },
    { title: "Score", number: true, value: (c) => c.score, cell: (c) => c.score.toFixed(2) },
    { title: "p-value", number: true, value: (c) => c.p_value, cell: (c) => chance(c.p_value) },
    scan.clusters.some((c) => c.recurrence_days !== null) && {
      title: "By chance, once in",
      number: true,
      value: (c) => c.recurrence_days,
      cell: (c) => recurrence(c.recurrence_days),
    },
  ];
  return sortableTable(columns.filter(Boolean), scan.clusters, order, (row, cluster) => {
    row.tabIndex = 0;
    row.ariaSelected = cluster === selected;
    row.onclick = () => select(cluster);
    row.onkeydown = (event) => event.key === "Enter" && row.click();
  });
}

function drawClusters(node, { map, clusters }, selected) {
  const layer = (cluster) => {
    const strong = cluster.direction === "high" ? COLOUR.incident : COLOUR.observed;
    return markers(map, cluster.locations, (placed) => ({
      mode: "markers+text",
      text: [String(cluster.rank)],
      textposition: "top center",
      hovertext: placed.map((name) => `${label(name)}, in cluster ${cluster.rank}`),
      marker: {
        color: isSignificant(cluster) || cluster.p_value === null ? strong : COLOUR.expected,
        size: (cluster === selected ? 15 : 9) * (map.names.length > 1000 ? 0.6 : 1),
        line: { color: cluster === selected ? "#1c2833" : "#fff", width: 1.5 },
      },
    }));
  };
  const layers = [...clusters.filter((cluster) => cluster !== selected).reverse(), selected].map(layer);
  return drawMap(node, map, layers, { x: [], y: [] });
}

function drawClusterTimeline(node, { timeline: { starts, observed, expected }, window: [from, to] }) {
  const colours = starts.map((start) => (start >= from && start < to ? COLOUR.incident : COLOUR.quiet));
  const x = starts.map(stamp);
  const traces = [
    { type: "bar", name: "Observed", x, y: observed, hovertemplate: "%{y:,.4~r}", marker: { color: colours } },
    curve("Expected", x, expected, { color: COLOUR.expected, width: 2 }),
  ];
  const xaxis = { type: "date", showgrid: false, fixedrange: true };
  return plot(node, traces, { xaxis, yaxis: valueAxis("per slice"), hovermode: "x unified" });
}
