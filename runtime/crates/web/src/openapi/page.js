// Shows the OpenAPI document beside this script, with a form for each operation. Nothing that it
// shows is ever parsed as HTML.
/* global document, fetch, FormData, URLSearchParams */
"use strict";

const source = document.currentScript.src.replace(/\.js$/, ".json");
let api;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function resolve(schema) {
  return schema.$ref ? api.components.schemas[schema.$ref.split("/").pop()] : schema;
}

function example(reference) {
  const schema = resolve(reference);
  const choices = schema.anyOf ?? schema.oneOf;
  if (choices) return example(choices[0]);
  if (schema.enum) return schema.enum[0];
  switch (schema.type) {
    case "object":
      return Object.fromEntries(Object.entries(schema.properties).map(([name, part]) => [name, example(part)]));
    case "array":
      return (schema.prefixItems ?? [schema.items]).map(example);
    case "integer":
    case "number":
      return Math.max(0, schema.minimum ?? 0);
    case "boolean":
      return false;
    case "string":
      return schema.format === "email" ? "name@example.com" : "";
    default:
      return null;
  }
}

function field(name, note, schema, required) {
  const { type, format, items, enum: choices } = resolve(schema);
  const isFile = format === "binary" || items?.format === "binary" || schema.anyOf?.[0].format === "binary";
  const input = element("input", { name, required, type: isFile ? "file" : "text", multiple: type === "array" });
  input.placeholder = choices?.join(" | ") ?? (type === "array" ? "items, with commas" : (type ?? ""));
  const title = element("span", {}, element("code", {}, name), " ", element("small", {}, note));
  return { input, isList: type === "array", label: element("label", {}, title, input) };
}

/** Gives the body's inputs, and a function that reads them. */
function bodyEditor(media, schema) {
  if (media === "multipart/form-data") {
    const fields = Object.entries(resolve(schema).properties ?? {}).map(([name, part]) => field(name, "", part, false));
    const read = () => {
      const form = new FormData();
      for (const { input } of fields) for (const value of input.files ?? [input.value]) form.append(input.name, value);
      return form;
    };
    return [fields.map(({ label }) => label), read];
  }
  if (schema.format === "binary") {
    const { label, input } = field("file", "", schema, false);
    return [[label], () => input.files[0]];
  }
  const sample = example(schema);
  const encoded = media.endsWith("urlencoded") ? new URLSearchParams(sample) : sample;
  const value = media.endsWith("json") ? JSON.stringify(sample, null, 2) : String(encoded ?? "");
  const editor = element("textarea", { value, rows: Math.min(16, value.split("\n").length + 1), ariaLabel: "Body" });
  return [[editor], () => editor.value];
}

/** Indents JSON without parsing it, which would round its 64-bit integers. */
function indent(json) {
  let depth = 0;
  const line = (change) => "\n" + "  ".repeat((depth += change));
  return json.replace(/"(?:\\.|[^"\\])*"|\[\]|\{\}|[[{]|[\]}]|[,:]|\s+/g, (token) => {
    if (token.length > 1 || /\s/.test(token)) return token.trim();
    if ("[{".includes(token)) return token + line(1);
    if ("]}".includes(token)) return line(-1) + token;
    return token === "," ? token + line(0) : ": ";
  });
}

async function send(method, template, fields, media, readBody, output) {
  const [query, headers] = [new URLSearchParams(), {}];
  let path = template;
  for (const { parameter, input, isList } of fields.filter(({ input }) => input.value !== "")) {
    const values = isList && parameter.schema ? input.value.split(",").map((item) => item.trim()) : [input.value];
    if (parameter.in === "path") path = path.replace(`{${parameter.name}}`, encodeURIComponent(input.value));
    if (parameter.in === "query") values.forEach((value) => query.append(parameter.name, value));
    if (parameter.in === "header") headers[parameter.name] = input.value;
    if (parameter.in === "cookie") document.cookie = `${parameter.name}=${encodeURIComponent(input.value)}; path=/`;
  }
  const authorization = document.querySelector("#authorization").value;
  if (authorization) headers.authorization = authorization;
  if (media && media !== "multipart/form-data") headers["content-type"] = media;
  const url = api.servers[0].url.replace(/\/$/, "") + path + (query.size ? `?${query}` : "");
  // A form that carries cookies would need a CSRF token.
  const credentials = media?.includes("form") ? "omit" : "same-origin";
  const response = await fetch(url, { method, headers, credentials, body: readBody?.() });
  const type = response.headers.get("content-type") ?? "";
  const head = `${method} ${url}\n${response.status} ${response.statusText}\n${type}\n\n`;
  let text = "";
  output.textContent = head;
  for await (const piece of response.body?.pipeThrough(new globalThis.TextDecoderStream()) ?? []) {
    output.textContent = head + (text += piece);
    if (text.length > 1e6) return;
  }
  if (type.includes("json")) output.textContent = head + indent(text);
}

function operationView(path, method, operation) {
  const fields = operation.parameters.map((parameter) => {
    const schema = parameter.schema ?? parameter.content["application/json"].schema;
    const note = `${parameter.in}. ${parameter.description ?? ""}`;
    return { parameter, ...field(parameter.name, note, schema, parameter.required) };
  });
  const [media, content] = Object.entries(operation.requestBody?.content ?? {})[0] ?? [];
  const [inputs, readBody] = media ? bodyEditor(media, content.schema) : [[]];
  const output = element("pre", { className: "output", role: "status" });
  const form = element("form", {});
  if (fields.length) form.append(element("h3", {}, "Parameters"), ...fields.map(({ label }) => label));
  if (media) form.append(element("h3", {}, `Body: ${media}`), ...inputs);
  form.append(element("button", {}, "Send"), output, element("h3", {}, "Responses"));
  for (const [status, { description, content: answers }] of Object.entries(operation.responses)) {
    const schema = answers?.["application/json"]?.schema;
    form.append(element("div", {}, element("code", {}, status), ` ${description}`));
    form.append(element("pre", {}, schema ? JSON.stringify(example(schema), null, 2) : ""));
  }
  form.onsubmit = (event) => {
    event.preventDefault();
    send(method.toUpperCase(), path, fields, media, readBody, output).catch((error) => (output.textContent = error));
  };
  const badge = element("span", { className: `method ${method}` }, method.toUpperCase());
  const title = element("summary", {}, badge, element("code", {}, path), element("span", {}, operation.summary ?? ""));
  return element("details", { id: operation.operationId }, title, form);
}

async function show() {
  api = await (await fetch(source)).json();
  document.title = `${api.info.title} API`;
  const { label, input } = field("Authorization", "header, for every request", { type: "string" }, false);
  input.id = "authorization";
  const main = document.querySelector("main");
  main.append(element("h1", {}, document.title), element("p", {}, element("a", { href: source }, "OpenAPI 3.1")), label);
  const byBean = new Map();
  for (const [path, operations] of Object.entries(api.paths)) {
    for (const [method, operation] of Object.entries(operations)) {
      byBean.set(operation.tags[0], [...(byBean.get(operation.tags[0]) ?? []), operationView(path, method, operation)]);
    }
  }
  for (const bean of [...byBean.keys()].sort()) main.append(element("h2", {}, bean), ...byBean.get(bean));
}

show();
