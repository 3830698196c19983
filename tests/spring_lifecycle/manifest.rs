//! A scenario's beans as a manifest of actors.

use serde_json::{Value, json};

use super::Scenario;

pub fn write(scenario: &Scenario, context: &str) -> String {
    let allows_cycles = scenario.setup["circular-references"] == true;
    let mut lines = vec![format!(
        "app = {{ name = '{context}', allow-circular-references = {allows_cycles} }}"
    )];
    for bean in scenario.beans_of(context) {
        lines.extend(definition(scenario, bean));
    }
    lines.join("\n")
}

fn definition(scenario: &Scenario, bean: &Value) -> Vec<String> {
    let name = bean["name"].as_str().unwrap();
    let role = bean["role"].as_str().unwrap_or_default();
    let has = |callback: &str| {
        bean["callbacks"]
            .as_array()
            .is_some_and(|callbacks| callbacks.contains(&json!(callback)))
    };
    let exports = match role {
        "lifecycle" | "basic-lifecycle" => "+phased",
        "application-runner" | "command-line-runner" => "+runner",
        "factory-post-processor" => "+definition-post-processor",
        "registry-post-processor" => "+registry-post-processor+definition-post-processor",
        "bean-post-processor" => "+bean-post-processor",
        "factory-bean" => "+product-factory",
        _ => "",
    };
    let suffix = match role {
        "factory-bean" => "-factory",
        _ if bean.get("registered-by").is_some() => "-template",
        _ => "",
    };
    let mut lines = vec![
        format!("[beans.{name}{suffix}]"),
        format!(
            "source = 'actor+lifecycle{exports}{}.wasm'",
            if has("singletons-ready") { "+singletons" } else { "" }
        ),
        format!("abstract = {}", suffix == "-template"),
    ];
    let mut add = |condition: bool, line: &str| lines.extend(condition.then(|| line.to_owned()));
    add(
        role.contains("post-processor") || role == "factory-bean",
        "role = 'infrastructure'",
    );
    add(role == "basic-lifecycle", "phase = 0\nauto-start = false");
    add(role == "listener", "functions.hear.listen = '*'");
    add(has("custom-init"), "init = 'warm-up'");
    add(has("custom-destroy"), "destroy = 'cool-down'");
    // With only two callbacks at the end, the first of them is the one that fails.
    match bean["fails-in"]
        .as_str()
        .map(|callback| callback.trim_start_matches("pre-"))
    {
        Some("construct") => add(
            true,
            &format!("limits.memory = 1\ndepends-on = {}", bean["constructor"]),
        ),
        Some(callback) => add(true, &format!("config.on.{callback} = 'fail on purpose'")),
        None => {}
    }
    let keys = [
        ("depends-on", "depends-on"),
        ("lazy", "lazy"),
        ("scope", "scope"),
        ("phase", "phase"),
        ("auto-start", "auto-start"),
        ("priority-ordered", "priority"),
        ("ordered", "order"),
        ("hooks", "config.hooks"),
    ];
    // Spring heeds `@Order` on a runner but not on a post-processor.
    for (spring_key, own_key) in keys
        .into_iter()
        .chain(role.ends_with("runner").then_some(("order-annotation", "order")))
    {
        add(
            bean.get(spring_key).is_some(),
            &format!("{own_key} = {}", bean[spring_key]),
        );
    }
    let watched = bean["watch"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|name| name.as_str().unwrap());
    add(
        true,
        &format!(
            "config.watch = {}",
            json!(Vec::from_iter(
                watched.flat_map(|name| [name.to_owned(), format!("{name}-factory")])
            ))
        ),
    );
    let needed = ["constructor", "setter"]
        .iter()
        .flat_map(|kind| bean[kind].as_array().into_iter().flatten());
    for (import, provider) in ["first", "second"].iter().zip(needed) {
        add(true, &format!("wire.{import} = {provider}"));
    }
    add(
        bean.get("constructor").is_some(),
        "config.before-init = 'insist say hello'",
    );
    let registered = scenario
        .beans
        .iter()
        .filter(|other| other["registered-by"] == name)
        .map(|other| other["name"].as_str().unwrap());
    add(
        true,
        &format!(
            "config.add = {}",
            json!(Vec::from_iter(registered.map(|name| format!("{name} {name}-template"))))
        ),
    );
    if role == "factory-bean" {
        let scope = if bean["shared"] == false {
            "prototype"
        } else {
            "singleton"
        };
        add(
            true,
            &format!("[beans.{name}]\nfactory = '{name}-factory'\nsources.only = 'actor+lifecycle.wasm'"),
        );
        add(
            true,
            &format!(
                "scope = '{scope}'\nlazy = {}\ndefault-candidate = false",
                bean["eager"] != true
            ),
        );
        add(true, "wire = { first.optional = true, second.optional = true }");
    }
    lines
}
