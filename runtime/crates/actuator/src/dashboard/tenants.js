// The view of a host's tenants.

import { byId, bytes, html, number, styled, table, time } from "./elements.js";

const MAX_ROWS = 200;
const STATES = ["broken", "starting", "live", "dormant", "removed"];
const STYLES = { broken: "bad", live: "good" };

function quota({ used, limit }, shown) {
  const meter = html("meter", { value: used, max: limit, low: limit * 0.75, high: limit * 0.9, optimum: 0 });
  return html("div", { class: "quota" }, meter, shown(used), styled("faint", ` of ${shown(limit)}`));
}

function row([name, { state, version, problem, requests, refused, cpuSeconds, quotas }]) {
  const trouble = problem ? [html("div", { class: "bad", title: problem }, problem.split("\n")[0])] : [];
  return [
    html("div", {}, name, trouble),
    styled(STYLES[state] ?? "faint", state),
    `${version ?? ""}`,
    number(requests),
    number(refused),
    time(cpuSeconds),
    quota(quotas.memory, bytes),
    quota(quotas.storage, bytes),
    quota(quotas.instances, number),
    quota(quotas.handles, number),
    quota(quotas.calls, number),
  ];
}

/** There may be thousands, so it shows those that need a look, and then the busiest. */
export function showTenants({ tenants }, filter) {
  const all = Object.entries(tenants);
  const matching = all.filter(([name, { state }]) => `${name} ${state}`.includes(filter));
  const rank = ([, { state, problem }]) => (problem ? -1 : STATES.indexOf(state));
  matching.sort((first, second) => rank(first) - rank(second) || second[1].requests - first[1].requests);
  const counts = STATES.map((state) => [all.filter(([, tenant]) => tenant.state === state).length, state]);
  const summary = counts.filter(([count]) => count > 0).map(([count, state]) => `${number(count)} ${state}`);
  const more = matching.length > MAX_ROWS ? [`the first ${MAX_ROWS} are shown`] : [];
  const headings = "Tenant State Version Requests Refused CPU Memory Storage Instances Handles Calls".split(" ");
  byId("view-tenants").replaceChildren(
    html("p", { class: "faint" }, [...summary, ...more].join(" · ")),
    table(headings, matching.slice(0, MAX_ROWS).map(row), "There are no tenants."),
  );
}
