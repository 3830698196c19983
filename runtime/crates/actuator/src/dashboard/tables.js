// The views that are tables.

import { byId, code, html, number, styled, table, time } from "./elements.js";
import { sum } from "./rates.js";

function seconds(duration) {
  const part = (unit) => Number(duration.match(new RegExp(`([0-9.]+)${unit}`))?.[1] ?? 0);
  return part("H") * 3600 + part("M") * 60 + part("S");
}

/** Returns the time of the whole start. */
export function showStartup({ timeline }) {
  const steps = timeline.events.filter((event) => event.startupStep.parentId === undefined);
  const whole = steps.reduce((total, step) => total + seconds(step.duration), 0);
  // A date has only milliseconds.
  const instant = (text) => Math.floor(Date.parse(text) / 1000) + Number(text.match(/\.\d+/)?.[0] ?? 0);
  const row = ({ startupStep: step, startTime, duration }) => {
    const style = step.parentId === undefined ? "" : "inner";
    const bar = html("div", { class: `bar ${style}` });
    bar.style.marginLeft = `${((instant(startTime) - instant(timeline.startTime)) / whole) * 99.5}%`;
    bar.style.width = `${(seconds(duration) / whole) * 99.5}%`;
    return [styled(style, step.tags[0]?.value ?? step.name.replace("wasmboot.", "")), time(seconds(duration)), bar];
  };
  const within = (step) => timeline.events.filter((event) => event.startupStep.parentId === step.startupStep.id);
  const rows = steps.flatMap((step) => [step, ...within(step)]).map(row);
  byId("view-startup").replaceChildren(
    table(["Step", "Time", `0 to ${time(whole)}`], rows, "The start has not finished."),
  );
  return whole;
}

export function showRoutes({ routes }, live) {
  const row = ({ method, path, bean, function: name }) => {
    const methods =
      method === "*"
        ? [{}]
        : method
            .replace("WEBSOCKET", "GET")
            .split(",")
            .map((method) => ({ method }));
    const total = (tags, field) =>
      methods.reduce(
        (total, method) => total + sum(live, "http.server.requests", { uri: path, ...method, ...tags }, field),
        0,
      );
    const counts = total({})
      ? [number(total({})), number(total({ outcome: "SERVER_ERROR" })), time(total({}, "seconds") / total({}))]
      : ["", "", ""];
    return [method, code(path), bean, code(name), ...counts];
  };
  const headings = ["Method", "Path", "Bean", "Function", "Requests", "Server errors", "Mean time"];
  byId("view-routes").replaceChildren(table(headings, routes.map(row), "There are no routes."));
}

export function showConditions({ conditions }) {
  const rows = conditions.map(({ bean, holds, reason }) => [
    bean,
    holds ? styled("good", "holds") : styled("bad", "fails"),
    reason,
  ]);
  byId("view-conditions").replaceChildren(
    table(["Bean", "Outcome", "Reason"], rows, "No bean has a condition or a profile."),
  );
}

/** Sources come strongest first, so a key's later values are overridden. */
export function showConfiguration({ propertySources }) {
  const entries = propertySources.flatMap((source) => Object.entries(source.properties));
  const squashed = (key) => key.toLowerCase().replace(/[^a-z0-9]/g, "");
  const isOwn = ([key, { origin }]) =>
    !origin.startsWith("environment variable") || /^(app|beans|logging|management|server)_/i.test(key);
  const known = new Set(entries.filter(isOwn).map(([key]) => squashed(key)));
  const rows = entries
    .filter(([key]) => known.has(squashed(key)))
    .map(([key, property]) => ({ key, ...property, order: squashed(key) }));
  rows.sort((first, second) => first.order.localeCompare(second.order));
  const row = ({ key, value, origin, order }, at) => [
    code(key),
    styled(rows[at - 1]?.order === order ? "overridden" : "", code(value)),
    styled("faint", origin),
  ];
  byId("view-configuration").replaceChildren(table(["Key", "Value", "Origin"], rows.map(row), "Nothing is set."));
}
