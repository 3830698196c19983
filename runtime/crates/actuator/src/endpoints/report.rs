//! The endpoints `beans`, `conditions`, `mappings` and `startup`, which put the report of a check into Spring's shapes.

use std::time::{Duration, Instant};

use indexmap::{IndexMap, IndexSet};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, Value, json};

use wasmboot_core::context::{Bean, Context, Steps};

/// Wraps an endpoint's contents as Spring does, under the id of their application context.
pub(super) fn in_context(context: &Context, mut contents: Value) -> Value {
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

fn dependencies(bean: &Bean) -> IndexSet<String> {
    let providers = bean.providers().flat_map(|(_, providers)| providers);
    let all = providers.chain(bean.prerequisite_names());
    all.map(str::to_owned).collect()
}

pub(super) fn beans(context: &Context, report: &Value) -> Value {
    let mut beans = Map::new();
    for (bean, reported) in context.beans().zip(items(&report["beans"])) {
        let definition = &bean.definition;
        let aliases: Vec<_> = definition.names().skip(1).collect();
        let interfaces = definition.world.exports.iter().filter(|export| !export.is_bare);
        let interfaces: Vec<_> = interfaces.map(|export| export.name.as_str()).collect();
        let description = json!({
            "aliases": aliases,
            "scope": reported["scope"],
            "type": interfaces.join(", "),
            "resource": reported["sources"][0],
            "dependencies": dependencies(bean),
            "advice": reported["advice"],
            "grants": reported["grants"],
        });
        beans.insert(bean.name().to_owned(), description);
    }
    in_context(context, json!({ "beans": beans }))
}

/// The outcomes of one bean's conditions.
#[derive(Default)]
struct Outcomes {
    matched: Vec<Value>,
    not_matched: Vec<Value>,
}

pub(super) fn conditions(context: &Context, report: &Value) -> Value {
    let mut by_bean: IndexMap<&str, Outcomes> = IndexMap::new();
    for condition in items(&report["conditions"]) {
        let outcomes = by_bean.entry(text(&condition["bean"])).or_default();
        let description = json!({ "condition": "when", "message": condition["reason"] });
        if condition["holds"] == true {
            outcomes.matched.push(description);
        } else {
            outcomes.not_matched.push(description);
        }
    }
    let names = context.beans().map(|bean| bean.name());
    let unconditional: Vec<_> = names.filter(|name| !by_bean.contains_key(name)).collect();
    let mut contents = json!({ "positiveMatches": {}, "negativeMatches": {}, "unconditionalClasses": unconditional });
    for (bean, outcomes) in by_bean {
        if outcomes.not_matched.is_empty() {
            contents["positiveMatches"][bean] = outcomes.matched.into();
        } else {
            contents["negativeMatches"][bean] =
                json!({ "notMatched": outcomes.not_matched, "matched": outcomes.matched });
        }
    }
    in_context(context, contents)
}

pub(super) fn mappings(context: &Context, report: &Value) -> Value {
    let mut handlers = Vec::new();
    let mut filters = Vec::new();
    for route in items(&report["routes"]) {
        let [method, path, bean, function] = ["method", "path", "bean", "function"].map(|key| text(&route[key]));
        let methods = match method {
            "ROLES" => continue,
            "FILTER" => {
                filters.push(json!({
                    "name": bean,
                    "className": bean,
                    "servletNameMappings": [],
                    "urlPatternMappings": [path],
                }));
                continue;
            }
            "WEBSOCKET" => vec!["GET"],
            "*" => Vec::new(),
            list => list.split(',').collect(),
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
    let mappings = json!({
        "dispatcherServlets": { "dispatcherServlet": handlers },
        "servletFilters": filters,
        "servlets": [],
    });
    in_context(context, json!({ "mappings": mappings }))
}

/// Converts instants to the time of day, from one reading of both clocks.
struct Clock {
    instant: Instant,
    timestamp: Timestamp,
}

impl Clock {
    fn format(&self, instant: Instant) -> String {
        let timestamp = self.timestamp.checked_sub(self.instant - instant);
        timestamp.unwrap_or(self.timestamp).to_string()
    }

    fn event(&self, step: Value, start: Instant, duration: Duration) -> Value {
        json!({
            "startupStep": step,
            "startTime": self.format(start),
            "endTime": self.format(start + duration),
            "duration": SignedDuration::try_from(duration).unwrap_or_default().to_string(),
        })
    }
}

/// A bean's step lies within the application's step that started it, and includes the beans that it had to wait for.
pub(super) fn startup(context: &Context, steps: Option<&Steps>) -> Value {
    let clock = Clock {
        instant: Instant::now(),
        timestamp: Timestamp::now(),
    };
    let start = steps.and_then(|steps| clock.instant.checked_sub(steps.elapsed()));
    let start = start.unwrap_or(clock.instant);

    let mut events = Vec::new();
    let mut step_ends = Vec::new();
    for (id, (name, duration)) in steps.iter().flat_map(|steps| steps.durations()).enumerate() {
        let step_start = step_ends.last().copied().unwrap_or(start);
        let step = json!({ "name": format!("wasmboot.{name}"), "id": id, "tags": [] });
        events.push(clock.event(step, step_start, *duration));
        step_ends.push(step_start + *duration);
    }

    let bean_starts = context
        .beans()
        .filter_map(|bean| Some((bean.start_time()?, bean.name())));
    let mut bean_starts: Vec<_> = bean_starts.collect();
    bean_starts.sort();
    for ((bean_start, duration), name) in bean_starts {
        // A lazy bean that started after the last step has no parent, and is left out.
        let Some(parent) = step_ends.iter().position(|end| bean_start + duration / 2 <= *end) else {
            continue;
        };
        let step = json!({
            "name": "wasmboot.beans.instantiate",
            "id": events.len(),
            "parentId": parent,
            "tags": [{ "key": "beanName", "value": name }],
        });
        events.push(clock.event(step, bean_start, duration));
    }
    json!({
        "wasmbootVersion": env!("CARGO_PKG_VERSION"),
        "timeline": { "startTime": clock.format(start), "events": events },
    })
}
