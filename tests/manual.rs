//! The manual names only pages, keys, commands and flags that exist.

use std::path::{Path, PathBuf};
use std::process::Command;

use regex_lite::Regex;
use serde_json::Value;

use crate::support::{WASMBOOT, output, repository};

crate::trials![
    links_lead_to_a_file_and_a_heading,
    manifests_have_known_keys,
    keys_in_the_text_are_known,
    commands_take_their_flags,
];

pub fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap()
}

pub fn pages() -> Vec<PathBuf> {
    let below = |folder: &str| {
        std::fs::read_dir(repository().join(folder))
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let examples = below("components").map(|example| example.join("README.md"));
    let pages: Vec<PathBuf> = below("")
        .chain(below("docs"))
        .chain(examples)
        .filter(|path| path.is_file() && path.extension().is_some_and(|ending| ending == "md"))
        .collect();
    assert!(pages.len() > 20);
    pages
}

/// Fails if `errors` returns any for a page.
fn check_pages(errors: impl Fn(&Path, &str) -> Vec<String>) {
    let found: Vec<String> = pages()
        .iter()
        .flat_map(|page| {
            errors(page, &read(page))
                .into_iter()
                .map(move |error| format!("{}: {error}", page.display()))
        })
        .collect();
    assert!(found.is_empty(), "{}", found.join("\n"));
}

/// Returns the first group of each match.
fn captures<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
    Regex::new(pattern)
        .unwrap()
        .captures_iter(text)
        .map(|found| found.get(1).unwrap().as_str())
        .collect()
}

/// Returns the fenced code blocks whose language matches a pattern.
pub fn blocks<'a>(language: &str, text: &'a str) -> Vec<&'a str> {
    captures(&format!(r"(?s)```(?:{language})\n(.*?)```"), text)
}

fn links_lead_to_a_file_and_a_heading() {
    let anchor_of = |heading: &str| {
        heading
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    check_pages(|page, text| {
        let is_broken = |link: &&str| {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.to_owned()
            } else {
                page.with_file_name(file)
            };
            let has_heading = || {
                captures(r"(?m)^#+ (.*)", &read(&target))
                    .into_iter()
                    .any(|heading| anchor_of(heading) == anchor)
            };
            !(target.exists() && (anchor.is_empty() || has_heading()))
        };
        captures(r"\]\(([^):\s]+)\)", text)
            .into_iter()
            .filter(is_broken)
            .map(str::to_owned)
            .collect()
    });
}

fn schema() -> Value {
    read(&repository().join("docs/app.schema.json")).parse().unwrap()
}

/// Returns the schema of a table's member. A table that the schema leaves open accepts any member.
fn child_schema<'a>(schema: &'a Value, name: &str) -> Option<&'a Value> {
    let forms = schema["anyOf"].as_array().into_iter().flatten().chain([schema]);
    let mut forms = forms.chain(schema.get("items"));
    forms.find_map(
        |form| match (form["properties"].get(name), form.get("additionalProperties")) {
            (Some(below), _) | (None, Some(below @ Value::Object(_))) => Some(below),
            (None, None) if form["type"] == "object" => Some(form),
            _ if !std::ptr::eq(form, schema) => child_schema(form, name),
            _ => None,
        },
    )
}

fn unknown_keys(key: &str, value: &toml::Value, schema: &Value) -> Vec<String> {
    match value {
        toml::Value::Array(items) => items.iter().flat_map(|item| unknown_keys(key, item, schema)).collect(),
        // Keys of these maps may have dots.
        toml::Value::Table(_) if schema["additionalProperties"]["type"].is_array() => Vec::new(),
        toml::Value::Table(table) => table
            .iter()
            .flat_map(|(name, inner)| match child_schema(schema, name) {
                Some(below) => unknown_keys(&format!("{key}.{name}"), inner, below),
                None => vec![format!("{key}.{name}")],
            })
            .collect(),
        _ => Vec::new(),
    }
}

/// The page on starters also has the keys that its example adds.
fn schema_for(page: &Path) -> Value {
    let mut schema = schema();
    if page.ends_with("starters.md") {
        let tables = &mut schema["properties"];
        tables["app"]["properties"]["budget"] = serde_json::json!({ "properties": { "total": {} } });
        let functions = &mut tables["beans"]["additionalProperties"]["properties"]["functions"];
        functions["additionalProperties"]["properties"]["cost"] = serde_json::json!({});
    }
    schema
}

/// Tables that are not wasmboot's hold properties, or are those of a test or of Cargo.
fn manifests_have_known_keys() {
    check_pages(|page, text| {
        let schema = schema_for(page);
        let errors = |block: &str| match block.parse::<toml::Table>() {
            Ok(table) => table
                .iter()
                .flat_map(|(name, value)| Some(unknown_keys(name, value, schema["properties"].get(name)?)))
                .flatten()
                .collect(),
            Err(error) => vec![error.to_string()],
        };
        blocks("toml", text).into_iter().flat_map(errors).collect()
    });
}

fn keys_in_the_text_are_known() {
    check_pages(|page, text| {
        let schema = schema_for(page);
        let keys = captures(
            r"(?:`|--)((?:app|server|management|logging|tenants)(?:\.[a-zA-Z-]+)+)(?:`| ?=)",
            text,
        );
        let is_unknown = |key: &&str| {
            let is_a_file = ["app.toml", "app.wit", "app.schema.json"].contains(key);
            !is_a_file && !page.ends_with("spring.md") && key.split('.').try_fold(&schema, child_schema).is_none()
        };
        keys.into_iter().filter(is_unknown).map(str::to_owned).collect()
    });
}

fn commands_take_their_flags() {
    check_pages(|_, text| {
        let errors = |line: &str| {
            let spaced = line.replace("\\|", " ");
            let words = spaced
                .split_whitespace()
                .take_while(|word| !["--", "#", "|", "&&"].contains(word));
            let words: Vec<&str> = words.collect();
            let is_a_group = words[0] == "tenant" && words.len() > 1;
            let command = &words[..1 + usize::from(is_a_group)];
            let (code, help, _) = output(Command::new(WASMBOOT).args(command).arg("--help"));
            let flags = words
                .iter()
                .map(|word| word.trim_matches(['[', ']']).split('=').next().unwrap());
            let mut flags = flags.filter(|word| word.starts_with('-') && !word.contains('.'));
            (code != 0 || flags.any(|flag| !help.contains(flag))).then(|| line.to_owned())
        };
        let in_blocks = blocks("sh|console", text).join("");
        let lines = captures(r"(?m)^(?:\$ )?(?:\w+=\S+ )*wasmboot ([a-z].*)", &in_blocks);
        lines
            .into_iter()
            .chain(captures(r"`wasmboot ([a-z][^`]*)`", text))
            .filter_map(errors)
            .collect()
    });
}
