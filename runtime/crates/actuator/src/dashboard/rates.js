// The readings, and their rates over the last minute.

import { byId, bytes, html, number, styled, svg, time } from "./elements.js";

const POINTS = 60;

/** The sum of a field over the series of a metric that have some tags. */
export function sum(live, name, tags = {}, field = "value") {
  const fits = (series) =>
    series.name === name && Object.entries(tags).every(([key, value]) => series.tags[key] === value);
  return live.series.filter(fits).reduce((total, series) => total + series[field], 0);
}

const growth = (now, before, ...what) => Math.max(0, sum(now, ...what) - sum(before, ...what));

const rate =
  (...what) =>
  (now, before) =>
    (growth(now, before, ...what) * 1000) / (now.at - before.at);

const meanTime = (now, before) =>
  growth(now, before, "http.server.requests", {}, "seconds") / (growth(now, before, "http.server.requests") || 1);

const tiles = [
  ["Requests a second", number, rate("http.server.requests")],
  ["Mean response time", time, meanTime],
  ["Server errors a second", number, rate("http.server.requests", { outcome: "SERVER_ERROR" })],
  ["Bean calls a second", number, rate("wasmboot.calls")],
  ["Commits a second", number, rate("wasmboot.transactions", { outcome: "committed" })],
  ["Beans' memory", bytes, (now) => sum(now, "wasmboot.memory")],
].map(([title, format, measure]) => ({ title, format, measure, values: [] }));

function sparkline(values) {
  const max = Math.max(...values) || 1;
  const last = Math.max(values.length - 1, 1);
  const points = values.map((value, at) => `${at},${19 - (value / max) * 17}`).join(" ");
  return svg(
    "svg",
    { viewBox: `0 0 ${last} 20`, preserveAspectRatio: "none", "aria-hidden": true },
    svg("polygon", { points: `0,20 ${points} ${last},20` }),
    svg("polyline", { points }),
  );
}

export function showRates(now, before) {
  const cards = tiles.map(({ title, format, measure, values }) => {
    if (before) values.push(measure(now, before));
    values.splice(0, values.length - POINTS);
    const value = html("strong", { "aria-label": title }, values.length ? format(values.at(-1)) : "–");
    return html("div", { class: "card" }, styled("faint", title), value, sparkline(values));
  });
  byId("rates").replaceChildren(...cards);
}
