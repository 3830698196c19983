//! Reads the scenarios, and maps between Spring's concepts and those of components.

use serde_json::{Value, json};

use crate::support::repository;

/// Spring's callbacks that a component lacks. It asks `wasmboot:context/info` in place of the
/// "aware" ones, its imports are wired before it exists, and it has no annotated methods.
const WITHOUT_COUNTERPART: [&str; 7] = [
    "inject",
    "set-name",
    "set-factory",
    "set-environment",
    "set-context",
    "post-construct",
    "pre-destroy",
];

#[derive(Clone, Default)]
pub struct Scenario {
    pub id: String,
    pub setup: Value,
    pub beans: Vec<Value>,
    pub trace: Vec<String>,
}

impl Scenario {
    pub fn read_all(file: &str) -> Vec<Self> {
        let text = std::fs::read_to_string(repository().join("tests/spring").join(file)).unwrap();
        let mut scenarios: Vec<Self> = Vec::new();
        for line in text
            .lines()
            .filter(|line| !line.starts_with('#') && !["", "trace:", "end"].contains(line))
        {
            if let Some(id) = line.strip_prefix("scenario: ") {
                scenarios.push(Self {
                    id: id.to_owned(),
                    ..Self::default()
                });
                continue;
            }
            let scenario = scenarios.last_mut().unwrap();
            match line.split_once(": ") {
                Some(("about", _)) => {}
                Some(("setup", json)) => scenario.setup = json.parse().unwrap(),
                Some(("bean", json)) => scenario.beans.push(json.parse().unwrap()),
                _ => scenario.trace.push(line.to_owned()),
            }
        }
        scenarios
    }

    pub fn has_parent(&self) -> bool {
        self.setup["mode"] == "parent-child"
    }

    pub fn beans_of(&self, context: &str) -> impl Iterator<Item = &Value> {
        self.beans
            .iter()
            .filter(move |bean| bean["context"].as_str().unwrap_or_default() == context)
    }

    /// Returns Spring's trace without the lines that have no counterpart. A constructor with arguments is a call during
    /// `init` here, so the time of that bean's construction is not compared.
    pub fn spring_trace(&self) -> Vec<String> {
        let has_counterpart = |line: &&String| {
            let words: Vec<&str> = line.split(' ').collect();
            !(WITHOUT_COUNTERPART.contains(&words[0]) || words[0] == "construct" && words.len() > 2)
        };
        self.trace.iter().filter(has_counterpart).cloned().collect()
    }

    /// Spring's factory bean `f` is two beans here: `f-factory`, and its product `f`.
    pub fn spring_name(&self, context: &str, name: &str) -> String {
        let is_product = self
            .beans_of(context)
            .any(|bean| bean["name"] == name && bean["role"] == "factory-bean");
        let name = if is_product {
            format!("product-of-{name}")
        } else {
            name.replace("-factory", "")
        };
        if context.is_empty() {
            name
        } else {
            format!("{context}/{name}")
        }
    }

    /// Translates an actor's line into that of Spring's trace. Returns `None` if Spring's bean would not have recorded
    /// it.
    pub fn to_spring_line(&self, context: &str, line: &str) -> Option<String> {
        let words: Vec<&str> = line.split(' ').collect();
        let bean = self
            .beans_of(context)
            .find(|bean| bean["name"] == words[1].replace("-factory", ""))?;
        let callbacks = bean.get("callbacks").cloned().unwrap_or(json!(["init", "destroy"]));
        let is_silent = match words[0] {
            "init" | "destroy" => !callbacks.as_array().unwrap().contains(&json!(words[0])),
            "construct" => bean.get("constructor").is_some(),
            _ => false,
        };
        let subject = self.spring_name(context, words[1]);
        match (words[0], words.get(2)) {
            _ if is_silent => None,
            ("heard", Some(event)) => Some(format!("heard {subject} {event}")),
            (callback, None) | (callback @ "make-product", _) => Some(format!("{callback} {subject}")),
            (hook, Some(watched)) => Some(format!("{hook} {subject} {}", self.spring_name(context, watched))),
        }
    }
}
