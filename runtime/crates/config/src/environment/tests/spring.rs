//! The tables of Spring's measured behaviour, every row of each.

use std::collections::HashMap;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::{codes, environment_with, load, parse};
use crate::diagnostics::Problems;
use crate::environment::{Flat, Inputs, Kind, ProfileExpression, Profiles, units};

type Row = HashMap<String, String>;

fn rows(name: &str) -> Vec<Row> {
    let text = std::fs::read_to_string(format!(
        "{}/../../../tests/spring/{name}.tsv",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    let mut lines = text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split('\t').map(str::to_owned));
    let header: Vec<String> = lines.next().unwrap().collect();
    let rows: Vec<Row> = lines.map(|cells| header.iter().cloned().zip(cells).collect()).collect();
    assert!(rows.len() > 40, "{name} has lost its rows");
    rows
}

fn cell<T: serde::de::DeserializeOwned>(row: &Row, column: &str) -> T {
    serde_json::from_str(&row[column]).unwrap()
}

/// A cell that is JSON, or else a word such as `error:circular`.
fn expected(row: &Row, column: &str) -> Value {
    serde_json::from_str(&row[column]).unwrap_or_else(|_| json!(row[column]))
}

#[test]
fn sources_rank_as_in_spring() {
    for row in rows("config-precedence") {
        let ours = |text: &str| {
            text.replace("spring.", "app.")
                .replace("SPRING_APPLICATION_JSON", "APP_JSON")
        };
        let files: IndexMap<String, String> = cell(&row, "files");
        let mut files: Vec<_> = files
            .iter()
            .map(|(name, text)| (name.replace("packaged:", "packaged/"), ours(text).into_bytes()))
            .collect();
        // The manifest is the weakest source, as Spring's default properties are.
        let defaults: IndexMap<String, String> = cell(&row, "defaults");
        let manifest: String = defaults
            .iter()
            .map(|(key, value)| format!("{key} = \"{value}\"\n"))
            .collect();
        files.push(("packaged/app.toml".to_owned(), manifest.into_bytes()));
        let argument = |text: &String| {
            text[2..]
                .split_once('=')
                .map(|(key, value)| (ours(key), value.to_owned()))
                .unwrap()
        };
        let inputs = Inputs {
            variables: cell::<IndexMap<String, String>>(&row, "env")
                .into_iter()
                .map(|(name, value)| (ours(&name), value))
                .collect(),
            arguments: cell::<Vec<String>>(&row, "args").iter().map(argument).collect(),
            ..Inputs::default()
        };

        let folder = tempfile::tempdir().unwrap();
        let (environment, problems) = load(folder.path(), &files, inputs);
        if let Some(code) = row["winner"].strip_prefix("error:") {
            assert_eq!(codes(&problems), [code], "row {}", row["id"]);
            continue;
        }
        let ranking: Vec<_> = environment
            .all()
            .at("demo.key")
            .values()
            .map(|found| found.property.text.clone())
            .collect();
        let actual = json!([
            codes(&problems),
            environment.profiles.active,
            environment.all().get("demo.key").unwrap(),
            ranking
        ]);
        let wanted = json!([
            [],
            expected(&row, "active_profiles"),
            expected(&row, "winner"),
            expected(&row, "ranking")
        ]);
        assert_eq!(actual, wanted, "row {}", row["id"]);
    }
}

#[test]
fn placeholders_resolve_as_in_spring() {
    for row in rows("placeholders") {
        let properties: IndexMap<String, String> = cell(&row, "properties");
        let pairs: Vec<_> = properties
            .iter()
            .map(|(key, value)| (key.as_str(), value.as_str()))
            .collect();
        let resolved = environment_with(Kind::File, &pairs)
            .all()
            .expand(&cell::<String>(&row, "text"));
        let actual =
            resolved.unwrap_or_else(|problem| format!("error:{}", problem.code.trim_end_matches("-placeholder")));
        assert_eq!(json!(actual), expected(&row, "strict"), "row {}", row["id"]);
    }
}

#[test]
fn profile_expressions_hold_as_in_spring() {
    for row in rows("profiles") {
        let profiles = Profiles {
            active: cell(&row, "active"),
            default: vec!["default".to_owned()],
        };
        let actual = match ProfileExpression::try_from(cell::<String>(&row, "expression")) {
            Ok(expression) => profiles.accept(&[expression]).to_string(),
            Err(reason) if reason.contains("empty") => "error:empty".to_owned(),
            Err(_) => "error:malformed".to_owned(),
        };
        assert_eq!(actual, row["result"], "row {}", row["id"]);
    }
}

#[test]
fn half_finished_profile_expressions_are_errors_unlike_in_spring() {
    for text in ["a &", "a !b", "a b", &"(".repeat(100_000)] {
        assert!(ProfileExpression::try_from(text.to_owned()).is_err());
    }
}

#[test]
fn keys_bind_as_in_spring() {
    for row in rows("relaxed-binding") {
        let kind = if row["source"] == "env" {
            Kind::Variables
        } else {
            Kind::File
        };
        let environment = environment_with(kind, &[(&cell::<String>(&row, "key"), "v")]);
        let view = environment.all();
        let mut problems = Problems::default();
        let cursor = view.at(&row["name"]);
        let bound = match row["target"].as_str() {
            "string" => json!(view.bind::<Option<String>>(&cursor, &mut problems)),
            "list" => json!(view.bind::<Option<Vec<String>>>(&cursor, &mut problems)),
            _ => json!(
                view.bind::<Option<Flat<String>>>(&cursor, &mut problems)
                    .map(|map| map.0)
            ),
        };
        let matches = codes(&problems)
            .first()
            .map_or((!bound.is_null()).to_string(), |code| format!("error:{code}"));
        assert_eq!(
            (matches, bound),
            (row["matches"].clone(), expected(&row, "bound")),
            "row {}",
            row["id"]
        );
    }
}

#[test]
fn durations_and_sizes_read_as_in_spring() {
    for row in rows("durations-sizes") {
        let text: String = cell(&row, "text");
        let unit = row["unit"].to_lowercase();
        let parsed = match row["type"].as_str() {
            "duration" => units::duration(&text, units::duration_unit(&unit).unwrap_or(units::MILLISECOND)),
            _ => units::size(&text, units::size_unit(&unit).unwrap_or(1)).map(i128::from),
        };
        // Whether a text that does not parse is an error, or leaves the setting unset, is the binder's call.
        let environment = environment_with(Kind::File, &[("a", &text)]);
        let mut problems = Problems::default();
        let view = environment.all();
        let is_unset = match row["type"].as_str() {
            "duration" => view
                .bind::<Option<crate::environment::Duration>>(&view.at("a"), &mut problems)
                .is_none(),
            _ => view
                .bind::<Option<crate::environment::Size>>(&view.at("a"), &mut problems)
                .is_none(),
        };
        let actual = match parsed {
            Ok(amount) => amount.to_string(),
            Err(_) if is_unset && !problems.has_errors() => "none".to_owned(),
            Err(_) => "error:invalid".to_owned(),
        };
        assert_eq!(actual, row["result"], "row {}", row["id"]);
    }
}

#[test]
fn the_units_that_spring_refuses_are_accepted() {
    let seconds = |text| units::duration(text, 1).unwrap() as f64 / 1e9;
    assert_eq!(
        [seconds("1.5s"), seconds("1h30m"), seconds("10 s")],
        [1.5, 5400.0, 10.0]
    );
    assert_eq!(
        ["10mb", "64MiB", "512Mi"].map(|text| units::size(text, 1).unwrap() >> 20),
        [10, 64, 512]
    );
}

/// Reads the text from a real file, so that decoding is tested too.
fn documents(ending: &str, text: &str) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let (documents, problems) = parse(
        ending,
        &crate::policy::Policy::process().read_text(file.path()).unwrap().text,
    );
    if problems.has_errors() {
        return json!(format!("error:{}", codes(&problems)[0]));
    }
    let object = |document: &Vec<crate::environment::Property>| -> Value {
        document
            .iter()
            .map(|property| (property.name.clone(), json!(property.text)))
            .collect()
    };
    documents.iter().map(object).collect()
}

#[test]
fn both_formats_read_as_in_spring() {
    for (table, ending) in [("properties-format", "properties"), ("yaml-format", "yaml")] {
        for row in rows(table) {
            // As text, so that the order of the keys counts.
            let actual = documents(ending, &cell::<String>(&row, "text")).to_string();
            assert_eq!(
                actual,
                expected(&row, "documents").to_string(),
                "{table} row {}",
                row["id"]
            );
        }
    }
}

#[test]
fn the_formats_differ_from_spring_where_it_surprises() {
    assert_eq!(documents("properties", "\u{feff}a=größe"), json!([{ "a": "größe" }]));
    assert_eq!(
        documents("properties", "a=1\n# note\n#---\n# note\na=2"),
        json!([{ "a": "1" }, { "a": "2" }])
    );
    let typed = documents("yaml", "a: NO\nb: 010\nc: 12:30\nd: 1.10");
    assert_eq!(typed, json!([{ "a": "NO", "b": "010", "c": "12:30", "d": "1.10" }]));
    assert_eq!(documents("yaml", "a=1"), json!("error:syntax"));
}
