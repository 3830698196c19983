//! The endpoints `env`, `configprops` and `info`. Every value passes through `shown`, which masks secrets.

use serde_json::{Map, Value, json};

use super::plan::of_context;
use wasmboot_config::diagnostics::{MASK, is_secret_key};
use wasmboot_config::environment::{Environment, Found, Key, Kind, Source};
use wasmboot_core::context::Context;

/// Whether a key is one of wasmboot's.
pub type IsOwn = fn(&Key) -> bool;

fn shown(environment: &Environment, found: Found<'_>) -> String {
    let text = environment
        .all()
        .masked()
        .resolve(found)
        .unwrap_or_else(|_| found.property.text.clone());
    environment.secrets.mask_value(&text).into_owned()
}

fn with_origin(environment: &Environment, found: Found<'_>) -> Value {
    json!({ "value": shown(environment, found), "origin": found.property.place.to_string() })
}

/// A variable that sets nothing that the application knows may be another program's secret, under any name.
fn of_source(environment: &Environment, is_own: IsOwn, key: &Key, found: Found<'_>) -> Value {
    let is_written = || {
        environment
            .all()
            .root()
            .only(|source| source.kind != Kind::Variables)
            .at(key)
            .exists()
    };

    let mut described = with_origin(environment, found);
    if found.source.kind == Kind::Variables && !is_own(key) && !is_written() {
        described["value"] = MASK.into();
    }
    described
}

fn with_profiles(environment: &Environment, sources: Vec<Value>) -> Value {
    let profiles = &environment.profiles;
    json!({ "activeProfiles": profiles.active, "defaultProfiles": profiles.default, "propertySources": sources })
}

pub(super) fn env(environment: &Environment, is_own: IsOwn) -> Value {
    let describe = |source: &Source| {
        let properties = source.properties().into_iter().map(|(key, property)| {
            (
                property.name.clone(),
                of_source(environment, is_own, &key, Found { source, property }),
            )
        });
        let properties = Map::from_iter(properties);
        (!properties.is_empty()).then(|| json!({ "name": source.name, "properties": properties }))
    };
    with_profiles(environment, environment.all().sources().filter_map(describe).collect())
}

pub(super) fn one(environment: &Environment, is_own: IsOwn, key: &str) -> Option<Value> {
    let (view, key) = (environment.all(), Key::parse(key));
    let values: Vec<Found<'_>> = view.root().at(&key).values().collect();
    let describe = |found: &Found<'_>| json!({ "name": found.source.name, "property": of_source(environment, is_own, &key, *found) });
    let (winner, mut whole) = (
        describe(values.first()?),
        with_profiles(environment, values.iter().map(describe).collect()),
    );
    whole["property"] = json!({ "source": winner["name"], "value": winner["property"]["value"] });
    Some(whole)
}

/// Puts a value at a path. A key that has both a value and keys below it keeps the latter.
fn put(tree: &mut Value, path: &[String], value: Value) {
    let place = path.iter().fold(tree, |table, name| {
        if !table.is_object() {
            *table = json!({});
        }
        &mut table[name]
    });
    if place.is_null() {
        *place = value;
    }
}

pub(super) fn info(environment: &Environment) -> Value {
    let mut info = json!({});
    for (key, found) in environment.trusted().at("info").leaves() {
        put(&mut info, key.elements(), shown(environment, found).into());
    }
    put(
        &mut info,
        &["wasmboot".to_owned(), "version".to_owned()],
        env!("CARGO_PKG_VERSION").into(),
    );
    info
}

/// What is set in wasmboot's own tables, and what each bean can read.
pub(super) fn bound(environment: &Environment, is_own: IsOwn, context: &Context, prefix: &str) -> Option<Value> {
    let view = environment.all();
    let tables = ["app", "server", "management", "logging"].map(|table| {
        let leaves = environment.trusted().at(table).leaves().into_iter();
        (
            format!("wasmboot.{table}"),
            table,
            Vec::from_iter(leaves.map(|(key, found)| {
                let input = of_source(environment, is_own, &Key::parse(&format!("{table}.{key}")), found);
                (key, input)
            })),
        )
    });
    let beans = context.beans().map(|bean| {
        let (name, definition) = (bean.name(), &bean.definition);
        let entries = definition.config.entries().map(|(key, value)| {
            let is_secret = is_secret_key(key)
                || definition
                    .settings
                    .settings
                    .get(key)
                    .is_some_and(|setting| setting.secret);
            let places = [
                format!("{name}.{key}"),
                format!("beans.{name}.config.{key}"),
                key.clone(),
            ];
            let found = places.iter().find_map(|place| {
                view.at(place)
                    .value()
                    .filter(|found| view.resolve(*found).is_ok_and(|text| text == *value))
            });
            let mut input = found.map_or_else(
                || json!({ "value": environment.secrets.mask_value(value) }),
                |found| with_origin(environment, found),
            );
            if is_secret {
                input["value"] = MASK.into();
            }
            (Key::parse(key), input)
        });
        (name.to_owned(), name, entries.collect())
    });
    let mut described = Map::new();
    for (name, own, entries) in tables
        .into_iter()
        .chain(beans)
        .filter(|(_, own, entries)| own.starts_with(prefix) && !entries.is_empty())
    {
        let (mut properties, mut inputs) = (json!({}), json!({}));
        for (key, input) in entries {
            put(&mut properties, key.elements(), input["value"].clone());
            put(&mut inputs, key.elements(), input);
        }
        described.insert(
            name,
            json!({ "prefix": own, "properties": properties, "inputs": inputs }),
        );
    }
    (prefix.is_empty() || !described.is_empty()).then(|| of_context(context, json!({ "beans": described })))
}
