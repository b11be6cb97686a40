// What the baseline has learned: a small chart for each term that is not flat.
"use strict";

const TERMS = {
  trend: { title: "Trend", ticks: undefined },
  year: { title: "Time of year", ticks: "%b" },
  month: { title: "Day of the month", ticks: "%-d" },
  week: { title: "Day of the week", ticks: "%a" },
  day: { title: "Time of day", ticks: "%H:%M" },
  hour: { title: "Minute of the hour", ticks: ":%M" },
  holiday: { title: "Holidays", ticks: "%-d %b" },
};

/** Fills `node` with what the detectors can find, and the terms of one stream. */
function drawTerms(node, monitor, streamName) {
  const learned = monitor.terms.find(({ stream }) => stream === streamName) ?? monitor.terms[0];
  const curves = learned?.curves ?? [];
  const counts = monitor.measure === "count";
  const charts = curves.map(() => el("div.term"));
  const subject = learned?.stream ? `for ${learned.stream}` : "";
  const how = counts ? "multiplies the level by" : "adds to the level";
  release(node);
  fill(
    node,
    monitor.canFind.map((text) => el("p.can-find", `The detector ${text}.`)),
    el(
      "p.note",
      curves.length
        ? `Each chart shows what one term ${how} ${subject}. Terms that predict nothing are left out.`
        : `The baseline uses no trend or cycle ${subject}.`,
    ),
    el(
      "div.terms",
      curves.map(({ name }, i) => el("div", el("h3", TERMS[name].title), charts[i])),
    ),
  );
  curves.forEach(({ name, times, values }, i) =>
    plot(charts[i], [curve(TERMS[name].title, times.map(stamp), values, { color: COLOUR.expected, width: 1.8 })], {
      xaxis: { ...timeAxis([times[0], times.at(-1)]), tickformat: TERMS[name].ticks, nticks: 7, fixedrange: true },
      yaxis: valueAxis(counts ? "factor" : "amount", { rangemode: "normal" }),
    }),
  );
}
