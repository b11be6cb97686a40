// A forecast: the map of risk, the ranked places, and how well such forecasts have done.
"use strict";

const MOST_RANKED = 500;
const TIERS = ["#8c1218", "#dd5a3a", "#f2b56b"];

function showForecast(root, forecast) {
  const { backtest, places } = forecast;
  const [map, bars] = [el("div.map.tall"), el("div.scores")];
  const target = forecast.target || "events";
  const about = `${period(forecast.start, forecast.end, forecast)} · forecast of ${target} at ${counted(places.length, "place")}`;
  const middle = backtest.caught[1];
  const tiles = [
    tile(amount(forecast.expected), `${target} expected`),
    tile(percent(middle.forecast), `caught in the top ${percent(middle.top)} of places, in the past`),
  ];
  const tiers = backtest.caught.map(({ top }, i) =>
    el("span.key", el("i.dot", { style: `background: ${TIERS[i]}` }), `top ${percent(top)}`),
  );
  const past = `${counted(backtest.periods, "past forecast")}, each made before its period, and the ${counted(backtest.events, "event")} that followed.`;
  root.append(
    el("div.head", el("div", el("h1", forecast.monitor), el("p.note", about)), el("div.tiles", tiles)),
    ...forecast.warnings.map((text) => el("p.warning", `${capital(text)}.`)),
    el("div.columns", card("Where the risk is", el("div.tools", tiers), map), rankedPlaces(places)),
    el(
      "div.columns",
      card(
        "Share of events caught",
        el(
          "div.tools",
          key("observed", "Forecast"),
          key("quiet", "Long-run map"),
          key("expected", "Last period's map"),
        ),
        el("p.note", past),
        bars,
      ),
      indicatorCard(forecast.indicators),
    ),
    el(
      "p.warning",
      "A forecast inherits the reporting bias of its feed: it says where events will be recorded, which may not be where they happen.",
    ),
  );
  drawRisk(map, forecast);
  drawBackTest(bars, backtest);
}

function rankedPlaces(places) {
  const columns = [
    { title: "Rank", value: (p) => p.rank, cell: (p) => p.rank },
    {
      title: "Place",
      value: (p) => p.location,
      cell: (p) => [p.location, p.near.length > 0 && el("div.note", `near clusters of ${p.near.join(", ")}`)],
    },
    { title: "Expected", number: true, value: (p) => p.expected, cell: (p) => amount(p.expected) },
    {
      title: "Probability",
      number: true,
      help: "Of at least one event",
      value: (p) => p.probability,
      cell: (p) => percent(p.probability),
    },
    {
      title: "Against usual",
      number: true,
      help: "Its share of events over its long-run share",
      value: (p) => p.ratio,
      cell: (p) => `${amount(p.ratio)}×`,
    },
  ];
  const note = places.length > MOST_RANKED && el("span.note", `the first ${MOST_RANKED}; the downloads have all`);
  return el(
    "div.side",
    card(
      "Places in order of risk",
      note,
      sortableTable(columns, places.slice(0, MOST_RANKED), { column: 0, descending: false }),
    ),
  );
}

function indicatorCard(indicators) {
  const columns = [
    { title: "Stream", value: (i) => i.stream, cell: (i) => i.stream },
    { title: "Verdict", value: (i) => i.used, cell: (i) => (i.used ? el("b", "used") : "not used") },
    {
      title: "p-value",
      number: true,
      value: (i) => i.p_value,
      cell: (i) => (i.p_value < 0.001 ? "under 0.001" : amount(i.p_value)),
    },
  ];
  const about = el(
    "p.note",
    "A stream is used only if its events come before the target's in the same places. Sharing a map or a season is not enough.",
  );
  const table = indicators.length
    ? sortableTable(columns, indicators, { column: 2, descending: false })
    : el("p.empty", "None was tested.");
  return el("div.side", card("Leading indicators", null, about, table));
}

function drawRisk(node, { map, places, backtest }) {
  const layers = backtest.caught.map(({ places: count }, i) => {
    const tier = places.slice(backtest.caught[i - 1]?.places ?? 0, count);
    return markers(
      map,
      tier.map((place) => place.location),
      () => ({
        hovertext: tier.map((place) => `${place.rank}. ${label(place.location)}: ${amount(place.expected)} expected`),
        marker: {
          color: TIERS[i],
          size: (15 - 3 * i) * (places.length > 1000 ? 0.6 : 1),
          line: { color: "#fff", width: 1 },
        },
      }),
    );
  });
  const focus = { x: layers.flatMap(({ x }) => x), y: layers.flatMap(({ y }) => y) };
  return drawMap(node, map, layers.reverse(), focus);
}

function drawBackTest(node, { caught }) {
  const bar = ([way, color]) => ({
    type: "bar",
    marker: { color },
    hoverinfo: "skip",
    textposition: "outside",
    cliponaxis: false,
    x: caught.map(({ top, places }) => `top ${percent(top)} (${counted(places, "place")})`),
    y: caught.map((row) => row[way]),
    texttemplate: "%{y:.1%}",
  });
  const ways = [
    ["forecast", COLOUR.observed],
    ["long_run", COLOUR.quiet],
    ["last_period", COLOUR.expected],
  ];
  return plot(node, ways.map(bar), {
    xaxis: { fixedrange: true },
    yaxis: valueAxis("", { tickformat: ".0%" }),
    margin: { l: 40, r: 8, t: 22, b: 28 },
  });
}
