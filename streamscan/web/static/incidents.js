// The list of incidents, and the panel that shows the selected one.
"use strict";

function incidentTable(monitor, order, isSelected, select) {
  const columns = [
    { title: "When", value: (i) => i.start, cell: (i) => el("span.when", period(i.start, i.end, monitor)) },
    {
      title: "What happened, at its strongest",
      value: (i) => i.alert.summary,
      cell: (i) => [el("span.sentence", sentence(i.alert)), i.open && el("span.badge", "open")],
    },
    { title: "Excess", number: true, help: "Observed minus expected", value: excess, cell: (i) => signed(excess(i)) },
    {
      title: "By chance, once in",
      number: true,
      help: "How long data with nothing in it would take to give a result this strong",
      value: (i) => i.alert.recurrence_days,
      cell: (i) => recurrence(i.alert.recurrence_days),
    },
  ];
  return sortableTable(columns, monitor.incidents, order, (row, incident) => {
    row.dataset.incident = incident.alert.incident;
    row.tabIndex = 0;
    row.ariaSelected = isSelected(incident);
    row.onclick = () => select(incident.alert.incident);
    row.onkeydown = (event) => event.key === "Enter" && row.click();
  });
}

const excess = ({ alert }) => alert.observed - alert.expected;
const signed = (value) => `${value < 0 ? "−" : "+"}${amount(Math.abs(value))}`;

/** "level 120 × week 1.3 × holiday 0.4" */
const expectedAs = (baseline, monitor) =>
  Object.entries(baseline)
    .map(([term, part]) => `${term} ${part.toLocaleString("en", { maximumSignificantDigits: 4 })}`)
    .join(monitor.measure === "count" ? " × " : " + ");

/** Fills `node` with the incident's sentence, map, close-up and facts. */
function showIncident(node, monitor, incident) {
  const { alert } = incident;
  const [map, closeUp] = [el("div.map"), el("div.close-up")];
  const mapped = monitor.map && alert.locations.length > 0;
  const scope = `Before and after${alert.locations.length ? ", in these places" : ""}${alert.terms.length ? ": all records, whatever their words" : ""}`;
  const facts = [
    ["Found as", finding(alert) + (finding(alert) === alert.detector ? "" : ` (${alert.detector})`)],
    ["First alert", monitor.daily ? `end of ${dateOf(incident.detected - 1)}` : moment(incident.detected, monitor)],
    alert.baseline.level !== undefined && ["Expected as", expectedAs(alert.baseline, monitor)],
    alert.locations.length > 5 && ["Places", alert.locations.join(", ")],
    alert.streams.length > 5 && ["Streams", alert.streams.join(", ")],
    ...Object.entries(alert.attributes).map(([name, values]) => [name, values.join(", ")]),
    alert.terms.length > 0 && ["Words", alert.terms.join(", ")],
  ];
  release(node);
  fill(
    node,
    el("div.card-head", el("h2", period(...incident.window, monitor)), incident.open && el("span.badge", "open")),
    el("p.lead", sentence(alert)),
    mapped && map,
    incident.closeUp && [el("h3", scope), closeUp],
    el(
      "dl",
      facts.filter(Boolean).flatMap(([name, value]) => [el("dt", name), el("dd", value)]),
    ),
  );
  if (mapped) drawCluster(map, monitor.map, alert.locations);
  if (incident.closeUp) drawCloseUp(closeUp, monitor, incident);
}

/** Frees the charts inside `node`, which would otherwise pile up on a page that stays open. */
function release(node) {
  node.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
}
