// Polls the application, and redraws it whenever it has been reloaded.
/* global addEventListener, document, fetch, location, performance, sessionStorage, setTimeout */

import { byId, styled, time } from "./elements.js";
import { filterGraph, showGraph, showUsage } from "./graph.js";
import { showRates } from "./rates.js";
import { showConditions, showConfiguration, showRoutes, showStartup } from "./tables.js";
import { showTenants } from "./tenants.js";

const TOKEN = "wasmboot-management-token";

let report = null;
let last = null;
let tenants = null;

async function get(name) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(name, { headers: token ? { authorization: `Bearer ${token}` } : {} });
  if (!response.ok) throw response;
  return response.json();
}

function showApplication(application) {
  report = application.report;
  document.title = `${report.name} · wasmboot`;
  showGraph(report);
  showConditions(report);
  showConfiguration(application.env);
  const profiles = report.profiles.length ? `profiles ${report.profiles.join(", ")}` : "default profile";
  byId("name").textContent = report.name;
  byId("about").textContent =
    `${report.beans.length} ${report.beans.length === 1 ? "bean" : "beans"} · ${profiles} · started in ${time(showStartup(application.startup))}`;
}

function showHealth({ components = {} }) {
  const lights = Object.entries(components).map(([name, { status, details }]) => {
    const light =
      status === "UP"
        ? styled("good", name.replace("State", ""))
        : styled("bad", `${name.replace("State", "")} ${status}`);
    light.title = details?.error ?? status;
    return light;
  });
  byId("health").replaceChildren(...lights);
}

function showView() {
  const links = [...document.querySelectorAll("nav a:not([hidden])")];
  const current = links.find((link) => link.hash === location.hash) ?? links[0];
  for (const link of links) {
    link.setAttribute("aria-current", link === current);
    byId(`view-${link.hash.slice(1)}`).hidden = link !== current;
  }
  const text = byId("filter").value.toLowerCase();
  if (tenants) showTenants(tenants, text);
  const rows = document.querySelectorAll(".view:not(#view-tenants) tbody tr");
  for (const row of rows) row.hidden = !row.textContent.toLowerCase().includes(text);
  filterGraph(text);
}

function askForToken() {
  byId("refused").textContent = sessionStorage.getItem(TOKEN) ? "That is not the token." : "";
  sessionStorage.removeItem(TOKEN);
  byId("login").hidden = false;
  document.querySelector("main").hidden = true;
  byId("token").focus();
}

async function poll() {
  try {
    const live = { ...(await get("live")), at: performance.now() };
    const isSame = live.started === last?.started;
    if (!isSame) showApplication(await get("application"));
    showHealth(live.health);
    showRates(live, isSame ? last : null);
    showUsage(live);
    showRoutes(report, live);
    tenants = live.addedEndpoints.includes("tenants") ? await get("tenants") : null;
    byId("tenants").hidden = !tenants;
    showView();
    last = live;
    document.querySelector("main").hidden = false;
  } catch (problem) {
    if (problem.status === 401) return askForToken();
    byId("health").replaceChildren(styled("bad", `no answer: ${problem.status ?? problem.message}`));
  }
  setTimeout(poll, 1000);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN, byId("token").value.trim());
  byId("login").hidden = true;
  poll();
});
byId("filter").addEventListener("input", showView);
addEventListener("hashchange", showView);
poll();
