//! Generates the properties reference and the manifest's JSON Schema from the settings' types.

use std::fmt::Write;

use serde_json::{Value, json};
use wasmboot_core::plan::{StarterSettings, json_schema_of, merge_schemas};
use wasmboot_testing::generated::assert_current;

crate::trials![the_properties_reference_is_current, the_manifests_schema_is_current];

const TABLES: [&str; 7] = ["app", "beans", "server", "logging", "management", "tenants", "starter"];

const INTRODUCTION: &str = "\
# Properties

Every key that wasmboot reads. This page and [app.schema.json](app.schema.json) are generated from the code:
`UPDATE=1 cargo test reference` rewrites them. [Configuration](configuration.md) says where keys can be set and how values
are written. `NAME` stands for a name of your own, and `[]` for an item of a list.
";

fn schema() -> Value {
    let claimed = wasmboot::schema();
    let mut bean = claimed.bean.json_schema();
    bean["properties"]["functions"]["additionalProperties"] = claimed.function.json_schema();
    let mut tables = claimed.root.json_schema()["properties"].take();
    merge_schemas(
        &mut tables["app"]["properties"]["advice"]["items"],
        claimed.rule.json_schema(),
    );
    tables["beans"] = json!({ "type": "object", "additionalProperties": bean });
    tables["starter"] = json_schema_of::<StarterSettings>();
    let mut tables = Vec::from_iter(tables.as_object().unwrap().clone());
    tables.sort_by_key(|(name, _)| TABLES.iter().position(|table| table == name).expect(name));
    let mut schema = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "app.toml",
        "description": "The manifest of a wasmboot application. Any other table holds the application's own properties.",
        "type": "object",
        "properties": Value::from_iter(tables),
    });
    tidy(&mut schema);
    schema
}

/// TOML has no null, so an optional value is just its type.
fn tidy(schema: &mut Value) {
    if let Some(object) = schema.as_object_mut() {
        object.retain(|key, value| !(key == "default" && value.is_null()));
        if let Some(Value::String(description)) = object.get_mut("description") {
            *description = description.replace('\n', " ");
        }
        for key in ["type", "enum", "anyOf"] {
            if let Some(Value::Array(items)) = object.get_mut(key) {
                items.retain(|item| !item.is_null() && item != "null" && item["type"] != "null");
            }
        }
        if let Some([only]) = object.get("type").and_then(Value::as_array).map(Vec::as_slice) {
            object["type"] = only.clone();
        }
        if let Some([Value::Object(only)]) = object.get("anyOf").and_then(Value::as_array).cloned().as_deref() {
            object.shift_remove("anyOf");
            object.extend(only.clone());
        }
    }
    children(schema).into_iter().for_each(tidy);
}

fn children(schema: &mut Value) -> Vec<&mut Value> {
    let entries = schema.as_object_mut().into_iter().flatten();
    let children = entries.flat_map(|(key, value)| match (key.as_str(), value) {
        ("properties", Value::Object(properties)) => properties.values_mut().collect(),
        ("anyOf", Value::Array(forms)) => forms.iter_mut().collect(),
        ("items" | "additionalProperties", value @ Value::Object(_)) => vec![value],
        _ => Vec::new(),
    });
    children.collect()
}

/// Makes the schema accept what wasmboot does, and no unknown key in its tables.
fn for_editors(schema: &mut Value) {
    children(schema).into_iter().for_each(for_editors);
    if schema.get("properties").is_some() {
        schema["additionalProperties"] = json!(false);
    }
    match schema["type"].as_str() {
        // Any value may be a placeholder, and a list may be text with commas.
        Some(kind @ ("integer" | "number" | "boolean" | "array")) => schema["type"] = json!([kind, "string"]),
        Some("string") if schema.get("enum").is_none() => schema["type"] = json!(["string", "number", "boolean"]),
        Some("string") => {
            let choices = schema.as_object_mut().unwrap().shift_remove("enum");
            schema["anyOf"] = json!([{ "enum": choices }, { "pattern": "\\$\\{" }]);
        }
        _ => {}
    }
}

fn rows(key: &str, schema: &Value, page: &mut String) {
    let table = schema.get("anyOf").map_or(schema, |forms| &forms[1]);
    if let Some(description) = schema["description"].as_str().filter(|_| key.contains('.')) {
        let is_table = table.get("properties").is_some();
        let suffix = if table["additionalProperties"].is_object() {
            ".NAME"
        } else {
            ""
        };
        let default = schema
            .get("default")
            .filter(|default| !is_table && ![json!([]), json!({}), json!("")].contains(default));
        let default =
            default.map(|default| format!("`{}`", default.as_str().map_or(default.to_string(), str::to_owned)));
        writeln!(
            page,
            "| `{key}{suffix}` | {} | {} | {description} |",
            type_name(schema),
            default.unwrap_or_default()
        )
        .unwrap();
    }
    for (name, property) in table["properties"].as_object().into_iter().flatten() {
        rows(&format!("{key}.{name}"), property, page);
    }
    for (part, suffix) in [("additionalProperties", ".NAME"), ("items", "[]")] {
        if let Value::Object(mut inner) = table[part].clone() {
            inner.shift_remove("description");
            rows(&format!("{key}{suffix}"), &inner.into(), page);
        }
    }
}

fn type_name(schema: &Value) -> String {
    if let Some(choices) = schema["enum"].as_array() {
        return Vec::from_iter(choices.iter().map(|choice| format!("`{}`", choice.as_str().unwrap()))).join(", ");
    }
    match schema["title"].as_str().or(schema["type"].as_str()) {
        None if schema["anyOf"][1]["properties"]["enabled"].is_object() => "boolean or table".to_owned(),
        None => "string or table".to_owned(),
        Some("array") => "list".to_owned(),
        Some("object") if schema["additionalProperties"].is_object() => type_name(&schema["additionalProperties"]),
        Some("object") => "table".to_owned(),
        Some(name) => name.to_owned(),
    }
}

fn the_properties_reference_is_current() {
    let mut page = INTRODUCTION.to_owned();
    for (table, schema) in schema()["properties"].as_object().unwrap() {
        writeln!(
            page,
            "\n## {table}\n\n| key | type | default | meaning |\n| --- | --- | --- | --- |"
        )
        .unwrap();
        rows(table, schema, &mut page);
    }
    assert_current("docs/properties.md", &page);
}

fn the_manifests_schema_is_current() {
    let mut schema = schema();
    children(&mut schema).into_iter().for_each(for_editors);
    assert_current("docs/app.schema.json", &format!("{schema:#}\n"));
}
