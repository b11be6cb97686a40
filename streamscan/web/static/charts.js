// The charts over time.
"use strict";

const COLOUR = { observed: "#2f6690", expected: "#e09f3e", incident: "#c1272d", quiet: "#9fb3c4", rule: "#e7ebef" };
const MOST_POINTS = 900;

/** Plotly reads some HTML in its labels, so users' text is escaped first. */
const label = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const stamp = (time) => new Date(time).toISOString().slice(0, -1);
const unstamp = (text) =>
  Date.parse(`${text.replace(" ", "T")}${text.length > 10 ? "" : "T00:00"}`.replace(/T(\d\d)$/, "T$1:00") + "Z");

function plot(node, traces, layout, options = {}) {
  const look = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#566573" },
    margin: { l: 52, r: 12, t: 8, b: 38 },
    showlegend: false,
    hoverlabel: { bgcolor: "#fff", bordercolor: COLOUR.quiet, font: { color: "#1c2833" } },
  };
  return Plotly.react(node, traces, { ...look, ...layout }, { displayModeBar: false, responsive: true, ...options });
}

const timeAxis = (range) => ({
  type: "date",
  range: range.map(stamp),
  showgrid: false,
  linecolor: COLOUR.quiet,
  ticks: "outside",
  tickcolor: COLOUR.quiet,
});
const valueAxis = (title, more) => ({
  title: { text: title, standoff: 8 },
  gridcolor: COLOUR.rule,
  zeroline: false,
  fixedrange: true,
  rangemode: "tozero",
  automargin: true,
  ...more,
});
const band = (from, to, opacity) => ({
  type: "rect",
  x0: stamp(from),
  x1: stamp(to),
  yref: "paper",
  y0: 0,
  y1: 1,
  fillcolor: COLOUR.incident,
  opacity,
  line: { width: 0 },
  layer: "below",
});

const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
const largest = (values) => values.reduce((a, b) => Math.max(a, b));
const smallest = (values) => values.reduce((a, b) => Math.min(a, b));

/** Groups the points in `range` so that a chart stays legible however many there are. */
function binning(monitor, [from, to]) {
  const step = monitor.slice * monitor.stride;
  const visible = [...monitor.starts.keys()].filter((i) => monitor.starts[i] + step > from && monitor.starts[i] < to);
  const size = [1, 2, 3, 4, 6, 12, 24].find((n) => visible.length <= n * MOST_POINTS);
  const groups = [];
  for (let i = 0; i < visible.length; i += size) groups.push(visible.slice(i, i + size));
  const starts = groups.map(([first]) => monitor.starts[first]);
  return {
    span: size * step,
    starts,
    x: starts.map(stamp),
    of: (series, combine) =>
      groups.map((group) => {
        const known = group.map((i) => series[i]).filter((value) => value !== null);
        return known.length ? combine(known) : null;
      }),
  };
}

const curve = (name, x, y, line, more) => ({
  name,
  x,
  y,
  line,
  mode: x.length > 1 ? "lines" : "markers",
  hovertemplate: "%{y:,.4~r}",
  ...more,
});

function drawTimeline(node, monitor, stream, range, selected) {
  const bins = binning(monitor, range);
  const slices = monitor.measure === "count" ? bins.span / monitor.slice : 1;
  const [observed, expected] = [stream.observed, stream.expected].map((series) =>
    bins.of(series, (v) => slices * mean(v)),
  );
  const incidents = monitor.incidents.filter(
    ({ alert }) => stream.name === null || !alert.streams.length || alert.streams.includes(stream.name),
  );
  const marks = {
    x: incidents.map(({ window }) => stamp(window[1] - monitor.slice)),
    y: incidents.map(() => 0.96),
    yaxis: "y2",
    mode: "markers",
    customdata: incidents.map(({ alert }) => alert.incident),
    text: incidents.map(({ alert }) => label(sentence(alert))),
    hovertemplate: "%{text}<extra></extra>",
    marker: {
      symbol: "triangle-down",
      color: COLOUR.incident,
      line: { width: 0 },
      size: incidents.map((incident) => (incident === selected ? 16 : 10)),
      opacity: incidents.map((incident) => (incident === selected ? 1 : 0.55)),
    },
  };
  const least = (range[1] - range[0]) / 500;
  const bands = incidents.slice(-200).map((incident) => {
    const [from, to] = [incident.start - monitor.slice / 2, incident.end - monitor.slice / 2];
    return band(from, Math.max(to, from + least), incident === selected ? 0.22 : 0.1);
  });
  const counts = monitor.measure === "count";
  const traces = [
    curve(
      "Observed",
      bins.x,
      observed,
      { color: COLOUR.observed, width: 1.2 },
      counts && { fill: "tozeroy", fillcolor: "#2f669024" },
    ),
    curve("Expected", bins.x, expected, { color: COLOUR.expected, width: 1.8 }),
    marks,
  ];
  const top = largest([0, ...observed, ...expected]);
  return plot(
    node,
    traces,
    {
      xaxis: timeAxis(range),
      yaxis: counts
        ? valueAxis(`per ${interval(bins.span)}`, { range: [0, 1.14 * top || 1] })
        : valueAxis("mean value", { rangemode: "normal" }),
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      hovermode: "x unified",
      hoverdistance: 6,
      shapes: bands,
    },
    { doubleClick: false },
  );
}

function drawScores(node, monitor, detector, range) {
  const bins = binning(monitor, range);
  const [score, threshold] = [bins.of(detector.score, largest), bins.of(detector.threshold, mean)];
  // One huge score would flatten the rest, so the axis ends at a few times the threshold.
  const ceiling = 4 * largest([0, ...threshold]) || Infinity;
  const drawn = score.map((value) => (value === null ? null : Math.max(0, Math.min(value, ceiling))));
  const over = drawn.map((value, i) => (threshold[i] !== null && score[i] > threshold[i] ? value : null));
  const symbol = score.map((value) => (value > ceiling ? "triangle-up" : "circle"));
  const traces = [
    curve(
      "Score",
      bins.x,
      drawn,
      { color: COLOUR.observed, width: 1 },
      { customdata: score, hovertemplate: "%{customdata:,.4~r}" },
    ),
    curve("Threshold", bins.x, threshold, { color: COLOUR.incident, width: 1.4, dash: "dash" }),
    { x: bins.x, y: over, mode: "markers", marker: { color: COLOUR.incident, size: 7, symbol }, hoverinfo: "skip" },
  ];
  return plot(
    node,
    traces,
    { xaxis: timeAxis(range), yaxis: valueAxis("score"), hovermode: "x unified" },
    { doubleClick: false },
  );
}

function drawCloseUp(node, monitor, { closeUp, window: [from, to], alert }) {
  const inside = closeUp.starts.map((start) => start + monitor.slice > from && start < to);
  const [half, counts] = [monitor.slice / 2, monitor.measure === "count"];
  const traces = [
    {
      // Measurements have no natural zero for a bar to stand on.
      ...(counts ? { type: "bar" } : { mode: "markers" }),
      name: "Observed",
      x: closeUp.starts.map(stamp),
      y: closeUp.observed,
      hovertemplate: "%{y:,.4~r}",
      marker: { color: inside.map((hit) => (hit ? COLOUR.incident : COLOUR.quiet)), line: { width: 0 } },
    },
  ];
  // A topic's expectation is of the records in its words, while the bars count all records.
  if (!alert.terms.length && alert.expected !== null) {
    const level = alert.expected / (counts ? (to - from) / monitor.slice : 1);
    traces.push(
      curve("Expected", [from - half, to - half].map(stamp), [level, level], { color: COLOUR.expected, width: 3 }),
    );
  }
  return plot(node, traces, {
    xaxis: { ...timeAxis([closeUp.starts[0] - half, closeUp.starts.at(-1) + half]), fixedrange: true, nticks: 6 },
    yaxis: counts ? valueAxis(`per ${interval(monitor.slice)}`) : valueAxis("mean value", { rangemode: "normal" }),
    shapes: [band(from - half, to - half, 0.08)],
    hovermode: "x unified",
    bargap: closeUp.starts.length > 120 ? 0 : 0.15,
  });
}
