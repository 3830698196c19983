//! The endpoints `beans`, `conditions`, `mappings` and `startup`, which put the report of a check in Spring's shapes.

use std::time::{Duration, Instant};

use indexmap::{IndexMap, IndexSet};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, Value, json};

use wasmboot_core::context::{Context, Steps};

pub(super) fn of_context(context: &Context, mut contents: Value) -> Value {
    if let Some((parent, _)) = context.id().rsplit_once('/') {
        contents["parentId"] = parent.into();
    }
    json!({ "contexts": { context.id(): contents } })
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(super) fn beans(context: &Context, report: &Value) -> Value {
    let beans = context.beans().zip(items(&report["beans"])).map(|(bean, planned)| {
        let definition = &bean.definition;
        let providers = bean
            .wired()
            .into_iter()
            .flat_map(|(_, providers)| providers)
            .chain(bean.prerequisites());
        let exports = definition.world.exports.iter().filter(|port| !port.is_bare);
        let described = json!({
            "aliases": Vec::from_iter(definition.names().skip(1)),
            "scope": planned["scope"],
            "type": Vec::from_iter(exports.map(|port| port.name.as_str())).join(", "),
            "resource": planned["sources"][0],
            "dependencies": IndexSet::<String>::from_iter(providers.map(|provider| provider.name().to_owned())),
            "advice": planned["advice"],
            "grants": planned["grants"],
        });
        (bean.name().to_owned(), described)
    });
    of_context(context, json!({ "beans": Map::from_iter(beans) }))
}

pub(super) fn conditions(context: &Context, report: &Value) -> Value {
    // Each bean's conditions that fail, and those that hold.
    let mut judged: IndexMap<&str, [Vec<Value>; 2]> = IndexMap::new();
    for outcome in items(&report["conditions"]) {
        let described = json!({ "condition": "when", "message": outcome["reason"] });
        judged.entry(text(&outcome["bean"])).or_default()[usize::from(outcome["holds"] == true)].push(described);
    }
    let plain = context
        .beans()
        .map(|bean| bean.name())
        .filter(|name| !judged.contains_key(name));
    let mut contents =
        json!({ "positiveMatches": {}, "negativeMatches": {}, "unconditionalClasses": Vec::from_iter(plain) });
    for (bean, [failing, holding]) in judged {
        match failing.is_empty() {
            true => contents["positiveMatches"][bean] = holding.into(),
            false => contents["negativeMatches"][bean] = json!({ "notMatched": failing, "matched": holding }),
        }
    }
    of_context(context, contents)
}

pub(super) fn mappings(context: &Context, report: &Value) -> Value {
    let (mut handlers, mut filters) = (Vec::new(), Vec::new());
    for route in items(&report["routes"]) {
        let [method, path, bean, function] = ["method", "path", "bean", "function"].map(|key| text(&route[key]));
        let methods = match method {
            "ROLES" => continue,
            "FILTER" => {
                filters.push(
                    json!({ "name": bean, "className": bean, "servletNameMappings": [], "urlPatternMappings": [path] }),
                );
                continue;
            }
            "WEBSOCKET" => vec!["GET"],
            "*" => Vec::new(),
            named => named.split(',').collect(),
        };
        handlers.push(json!({
            "handler": format!("{bean}#{function}"),
            "predicate": format!("{{{method} [{path}]}}"),
            "details": {
                "handlerMethod": { "className": bean, "name": function },
                "requestMappingConditions": { "methods": methods, "patterns": [path] },
            },
        }));
    }
    let mappings =
        json!({ "dispatcherServlets": { "dispatcherServlet": handlers }, "servletFilters": filters, "servlets": [] });
    of_context(context, json!({ "mappings": mappings }))
}

/// A bean's step is within the step that started it, and takes in the beans that it had to wait for.
pub(super) fn startup(context: &Context, steps: Option<&Steps>) -> Value {
    let (now, clock) = (Instant::now(), Timestamp::now());
    let time = |at: Instant| clock.checked_sub(now - at).unwrap_or(clock).to_string();
    let began = steps.and_then(|steps| now.checked_sub(steps.elapsed())).unwrap_or(now);
    let event = |step: Value, from: Instant, taken: Duration| {
        json!({
            "startupStep": step,
            "startTime": time(from),
            "endTime": time(from + taken),
            "duration": SignedDuration::try_from(taken).unwrap_or_default().to_string(),
        })
    };
    let (mut events, mut ends, mut at) = (Vec::new(), Vec::new(), began);
    for (id, (name, taken)) in steps.iter().flat_map(|steps| steps.taken()).enumerate() {
        events.push(event(
            json!({ "name": format!("wasmboot.{name}"), "id": id, "tags": [] }),
            at,
            *taken,
        ));
        at += *taken;
        ends.push(at);
    }
    let mut starts: Vec<_> = context
        .beans()
        .filter_map(|bean| Some((bean.start_time()?, bean.name())))
        .collect();
    starts.sort();
    for ((from, taken), name) in starts {
        if let Some(parent) = ends.iter().position(|end| from + taken / 2 <= *end) {
            let tags = json!([{ "key": "beanName", "value": name }]);
            let step =
                json!({ "name": "wasmboot.beans.instantiate", "id": events.len(), "parentId": parent, "tags": tags });
            events.push(event(step, from, taken));
        }
    }
    json!({ "wasmbootVersion": env!("CARGO_PKG_VERSION"), "timeline": { "startTime": time(began), "events": events } })
}
