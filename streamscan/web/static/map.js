// Maps, on plain axes, so that they need no tiles from the network.
"use strict";

const ROOM_FOR_LABELS = 24; // letters: more would overlap, so those places are named on hovering only

/** The given places as a trace of markers. `style` gets the names of those that the map has. */
function markers(map, names, style) {
  map.index ??= new Map(map.names.map((name, i) => [name, i]));
  const placed = names.filter((name) => map.index.has(name));
  const at = (axis) => placed.map((name) => axis[map.index.get(name)]);
  return {
    x: at(map.x),
    y: at(map.y),
    mode: "markers",
    hovertext: placed.map(label),
    hoverinfo: "text",
    ...style(placed),
  };
}

/** The shapes of the given places as one filled trace. It is empty if the locations file has no polygons. */
function areas(map, names, fillcolor, line) {
  map.index ??= new Map(map.names.map((name, i) => [name, i]));
  const shapes = names.map((name) => map.shapes?.[map.index.get(name)]).filter(Boolean);
  const [x, y] = [0, 1].map((axis) => shapes.flatMap((shape) => shape[axis]));
  return { x, y, mode: "lines", fill: "toself", fillcolor, line, hoverinfo: "skip" };
}

/** The extent of `values` with a margin, and at least `least` wide. */
function extent(values, least) {
  const [low, high] = [smallest(values), largest(values)];
  const half = Math.max(0.7 * (high - low), least / 2);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/** Draws `layers` over the land and all places. The view holds `focus`, a trace, and some of its surroundings. */
function drawMap(node, map, layers, focus) {
  const outline = ([x, y], style) => ({ x, y, mode: "lines", hoverinfo: "skip", ...style });
  const shore = { color: "#b9c7d2", width: 0.7 };
  const ground = !map.outlines
    ? []
    : [
        outline(map.outlines.land, { fill: "toself", fillcolor: "#fbfaf6", line: shore }),
        outline(map.outlines.lakes, { fill: "toself", fillcolor: "#e3edf4", line: shore }),
        outline(map.outlines.borders, { line: { color: "#dcd9d0", width: 0.7 } }),
      ];
  const places = markers(map, map.names, () => ({
    marker: { color: COLOUR.quiet, size: map.names.length > 1000 ? 3 : 5 },
  }));
  if (map.shapes) ground.push(areas(map, map.names, "#f1efe6", { color: "#b5b0a1", width: 0.7 }));
  const [west, east, south, north] = map.box;
  const whole = Math.max(east - west, north - south) || 0.1;
  const shown = focus.x.length ? focus : { x: [west, east], y: [south, north] };
  const [x, y] = [extent(shown.x, whole / 4), extent(shown.y, whole / 4)];
  // A degree of longitude shrinks toward the poles.
  const stretch = map.onSphere ? 1 / Math.max(0.2, Math.cos((Math.PI / 360) * (y[0] + y[1]))) : 1;
  const axis = {
    visible: !map.outlines,
    gridcolor: COLOUR.rule,
    zeroline: false,
    automargin: true,
    ticksuffix: map.onSphere ? "°" : "",
  };
  return plot(
    node,
    [...ground, places, ...layers],
    {
      xaxis: { ...axis, range: x },
      yaxis: { ...axis, range: y, scaleanchor: "x", scaleratio: stretch },
      margin: { l: 0, r: 0, t: 0, b: 0 },
      plot_bgcolor: map.outlines ? "#e3edf4" : "#fbfaf6",
      hovermode: "closest",
      dragmode: "pan",
      uirevision: JSON.stringify([x, y]),
    },
    { displayModeBar: true, displaylogo: false, modeBarButtons: [["zoomIn2d", "zoomOut2d"]], doubleClick: false },
  );
}

function drawCluster(node, map, names) {
  const cluster = markers(map, names, (placed) => ({
    mode: placed.length > 1 && placed.join("").length > ROOM_FOR_LABELS ? "markers" : "markers+text",
    text: placed.map(label),
    textfont: { color: "#1c2833", size: 12, shadow: "auto" },
    marker: { color: COLOUR.incident, size: placed.length > 30 ? 8 : 13, line: { color: "#fff", width: 1.5 } },
  }));
  cluster.textposition = cluster.x.map((_, i) => (hasNeighbourAbove(cluster, i) ? "bottom center" : "top center"));
  const area = areas(map, names, `${COLOUR.incident}44`, { color: COLOUR.incident, width: 1.2 });
  if (!area.x.length) return drawMap(node, map, [cluster], cluster);
  const [x, y] = ["x", "y"].map((axis) => cluster[axis].concat(area[axis].filter(Number.isFinite)));
  return drawMap(node, map, [area, cluster], { x, y });
}

/** Whether the nearest other point lies to the north, where it would be in the way of a label. */
function hasNeighbourAbove({ x, y }, i) {
  const distance = x.map((_, j) => (j === i ? Infinity : Math.hypot(x[j] - x[i], y[j] - y[i])));
  return y[distance.indexOf(smallest(distance))] > y[i];
}
