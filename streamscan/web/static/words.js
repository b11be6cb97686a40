// Numbers, dates and durations in plain words. Times are the monitor's wall clock, held as if in UTC.
"use strict";

const DAY = 86400000;
const UNITS = [
  ["year", 365.25 * DAY],
  ["month", 30.4375 * DAY],
  ["week", 7 * DAY],
  ["day", DAY],
  ["hour", 3600000],
  ["minute", 60000],
  ["second", 1000],
  ["millisecond", 1],
];

function amount(value) {
  if (value === null) return "–";
  const digits = Math.abs(value) >= 10 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 2 };
  return value.toLocaleString("en", digits);
}

const counted = (count, noun) => `${amount(count)} ${noun}${amount(count) === "1" ? "" : "s"}`;
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
/** A summary may begin with a stream's name, whose spelling must stay as it is. */
const sentence = (alert) => alert.summary.replace(/^no /, "No ");

function duration(ms) {
  const fits = ([, size]) => ms >= 2 * size || (ms >= size && ms % size === 0);
  const [unit, size] = UNITS.find(fits) ?? UNITS.at(-1);
  return counted(Math.round(ms / size), unit);
}

/** "day" or "5 minutes", to follow "per" or "every". */
const interval = (ms) => duration(ms).replace(/^1 /, "");

function dateOf(time) {
  const [, day, month, year] = new Date(time).toUTCString().split(" ");
  return `${Number(day)} ${month} ${year}`;
}

const clockOf = (time, monitor) => new Date(time).toISOString().slice(11, monitor.slice < 60000 ? 19 : 16);
const moment = (time, monitor) => (monitor.daily ? dateOf(time) : `${dateOf(time)}, ${clockOf(time, monitor)}`);

/** From `start` to `end`, which is exclusive. */
function period(start, end, monitor) {
  const [first, last] = [dateOf(start), dateOf(monitor.daily ? end - 1 : end)];
  if (!monitor.daily) {
    return `${moment(start, monitor)} – ${first === last ? clockOf(end, monitor) : moment(end, monitor)}`;
  }
  if (first === last) return first;
  return `${first.slice(-4) === last.slice(-4) ? first.slice(0, -5) : first} – ${last}`;
}

/** No model of real data is good for more than this, so rarer results read the same. */
const LONGEST_RECURRENCE = 1000 * 365.25;

function recurrence(days) {
  if (days === null) return "–";
  return days > LONGEST_RECURRENCE ? "over 1,000 years" : duration(days * DAY);
}

const FINDS = {
  burst: "burst",
  gap: "silence",
  gpss: "irregular cluster",
  gpns: "round cluster",
  circle: "round cluster",
  subset: "irregular cluster",
  graph: "connected cluster",
  subgroup: "cluster in a subgroup",
  topic: "new wording",
};

function finding(alert) {
  if (alert.direction === "high" || alert.detector === "gap") return FINDS[alert.detector];
  return alert.detector === "burst" ? "drop" : `${FINDS[alert.detector]}, low`;
}
