// The beans as a graph, in which arrows lead to providers, and the bean that is picked.

import { byId, bytes, code, html, number, styled, svg, time } from "./elements.js";
import { sum } from "./rates.js";

const WIDTH = 164;
const HEIGHT = 48;
const COLUMN = 264;
const ROW = 68;

let beans = [];
let nodes = new Map();
let edges = [];
let picked = null;
let readings = null;

const providersOf = (bean) => [...new Set([...Object.values(bean.wired).flat(), ...bean.dependsOn])];

/** Beans come in the order they start, so going backwards meets each before its providers, cycles apart. */
function layOut() {
  const places = new Map(beans.map((bean) => [bean.name, { column: 0, pull: 0, importers: [] }]));
  const columns = [];
  for (const bean of beans.toReversed()) {
    const place = places.get(bean.name);
    (columns[place.column] ??= []).unshift(place);
    place.isSet = true;
    for (const provider of providersOf(bean).map((name) => places.get(name))) {
      if (provider && !provider.isSet) provider.column = Math.max(provider.column, place.column + 1);
      provider?.importers.push(place);
    }
  }
  const rows = Math.max(...columns.map((column) => column.length));
  for (const column of columns) {
    // A bean that a distant column imports goes last, where its arrows pass below the beans in between.
    for (const place of column) {
      const heights = place.importers.map(
        (importer) => (importer.y ?? 0) + (place.column - importer.column - 1) * rows * ROW,
      );
      place.pull = heights.reduce((total, y) => total + y, 0) / (heights.length || 1);
    }
    column.sort((first, second) => first.pull - second.pull);
    column.forEach((place, row) =>
      Object.assign(place, { x: place.column * COLUMN + 4, y: (row + (rows - column.length) / 2) * ROW + 4 }),
    );
  }
  return { places, width: (columns.length - 1) * COLUMN + WIDTH + 8, height: (rows - 1) * ROW + HEIGHT + 8 };
}

function edge(from, to) {
  const x = from.x + WIDTH;
  const y = from.y + HEIGHT / 2;
  const endX = to.x - 2;
  const endY = to.y + HEIGHT / 2;
  const gap = COLUMN - WIDTH;
  const bend = Math.min(x + gap, Math.max(endX, x + 1));
  const path =
    endX > x
      ? `C${x + gap / 2},${y} ${bend - gap / 2},${endY} ${bend},${endY} H${endX}`
      : `C${x + gap},${y} ${endX - gap},${endY} ${endX},${endY}`;
  return svg("path", { class: "edge", d: `M${x},${y} ${path}` });
}

function node(bean, { x, y }) {
  const shown = bean.name.length > 18 ? `${bean.name.slice(0, 17)}…` : bean.name;
  const choose = (event) => (event.type === "click" || [" ", "Enter"].includes(event.key)) && pick(bean.name);
  const style = bean.infrastructure ? "node infrastructure" : "node";
  return svg(
    "g",
    {
      class: style,
      transform: `translate(${x},${y})`,
      role: "button",
      tabindex: 0,
      "aria-label": bean.name,
      click: choose,
      keydown: choose,
    },
    svg("rect", { width: WIDTH, height: HEIGHT, rx: 8 }),
    svg("text", { x: 12, y: 20 }, shown),
    svg("text", { x: 12, y: 37 }, bean.factory ?? bean.scope),
  );
}

export function showGraph(report) {
  beans = report.beans;
  if (beans.length === 0) {
    nodes = new Map();
    edges = [];
    byId("bean").replaceChildren();
    return byId("graph").replaceChildren(styled("faint", "The application has no beans."));
  }
  const { places, width, height } = layOut();
  const pairs = beans.flatMap((bean) => providersOf(bean).map((provider) => [bean.name, provider]));
  edges = pairs
    .filter(([, to]) => places.has(to))
    .map((ends) => ({ ends, path: edge(...ends.map((name) => places.get(name))) }));
  nodes = new Map(beans.map((bean) => [bean.name, node(bean, places.get(bean.name))]));
  const arrow = svg(
    "marker",
    {
      id: "arrow",
      viewBox: "0 0 8 8",
      refX: 7,
      refY: 4,
      markerWidth: 8,
      markerHeight: 8,
      markerUnits: "userSpaceOnUse",
      orient: "auto",
    },
    svg("path", { d: "M0,0 8,4 0,8z" }),
  );
  byId("graph").replaceChildren(
    svg(
      "svg",
      { width, height },
      arrow,
      edges.map(({ path }) => path),
      [...nodes.values()],
    ),
  );
  const busiest = beans.reduce((best, bean) => (providersOf(bean).length > providersOf(best).length ? bean : best));
  pick(nodes.has(picked) ? picked : busiest.name);
}

function part(title, lines, emptyText) {
  if (lines.length === 0 && !emptyText) return [];
  return [html("h3", {}, title), lines.length ? lines.map((line) => html("p", {}, line)) : styled("faint", emptyText)];
}

function pick(name) {
  picked = name;
  nodes.forEach((element, own) => element.setAttribute("aria-pressed", own === name));
  edges.forEach(({ ends, path }) => path.classList.toggle("picked", ends.includes(name)));
  const bean = beans.find((bean) => bean.name === name);
  const link = (other) =>
    nodes.has(other) ? html("button", { class: "link", click: () => pick(other) }, other) : `${other} `;
  const importers = beans.filter((other) => providersOf(other).includes(name)).map((other) => link(other.name));
  const kinds = [
    bean.scope,
    bean.lazy && "lazy",
    bean.infrastructure && "infrastructure",
    bean.factory,
    ...bean.sources,
  ];
  byId("bean").replaceChildren(
    html("h2", {}, name),
    styled("faint", kinds.filter(Boolean).join(" · ")),
    html(
      "div",
      {},
      part("Now", [html("span", { id: "usage" })]),
      part(
        "Wiring",
        Object.entries(bean.wired).map(([name, providers]) => [
          code(name),
          " → ",
          providers.length ? providers.map(link) : "nothing",
        ]),
        "It imports no bean.",
      ),
      part("Imported by", importers.length ? [importers] : []),
      part(
        "Advice, outermost first",
        Object.entries(bean.advice).map(([name, chain]) => [code(name), `: ${chain.join(" → ")}`]),
        "None.",
      ),
      part("Grants", bean.grants.map(code), "None."),
      part("Listens for", bean.listens.map(code)),
      part("Schedules", bean.schedules),
      part("Readable properties", bean.properties.map(code)),
    ),
  );
  if (readings) showUsage(readings);
}

export function showUsage(live) {
  readings = live;
  for (const bean of beans.filter((bean) => bean.sources.length > 0)) {
    nodes.get(bean.name).lastChild.textContent =
      `${bean.scope} · ${bytes(sum(live, "wasmboot.memory", { bean: bean.name }))}`;
  }
  const of = (name, field) => sum(live, `wasmboot.${name}`, { bean: picked }, field);
  const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
  byId("usage")?.replaceChildren(
    `${bytes(of("memory"))} in ${counted(of("instances"), "instance")}, ${number(of("calls.queued"))} waiting`,
    html("br", {}),
    `${counted(of("calls"), "call")} of ${time(of("calls", "seconds") / (of("calls") || 1))} on average, ${counted(of("traps"), "trap")}`,
  );
}

export function filterGraph(text) {
  nodes.forEach((element, name) => element.classList.toggle("dimmed", !name.toLowerCase().includes(text)));
}
