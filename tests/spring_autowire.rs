//! `spring/autowire.tsv`, with a real component for every candidate.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::support::{App, block_on, perform, table};

crate::trials![the_choice_among_candidates_is_springs];

fn the_choice_among_candidates_is_springs() {
    let table = table("autowire.tsv");
    let rows: Vec<Vec<&str>> = table
        .iter()
        .map(|row| row.iter().map(String::as_str).collect())
        .collect();
    assert_eq!(rows.len(), 96);
    for row in rows {
        // The injection point's name is the interface's, so whatever has that name is renamed to it.
        let point: Value = row[2].parse().unwrap();
        let renamed = |text: &str| text.replace(&point["name"].to_string(), "\"first\"");
        let [candidates, point] = [row[1], row[2]].map(|cell| renamed(cell).parse::<Value>().unwrap());
        let expected = match row[4] {
            // Spring's only cycles here come from trying a bean as its own candidate.
            "error:cycle" if point["kind"] == "optional" => "none".to_owned(),
            "error:cycle" | "error:no-candidate" => "error:no-provider".to_owned(),
            other => renamed(other),
        };
        assert_eq!(
            block_on(wired(candidates.as_array().unwrap(), &point)),
            expected,
            "row {}",
            row[0]
        );
    }
}

async fn wired(candidates: &[Value], point: &Value) -> String {
    let mut candidates = candidates.to_vec();
    if !candidates.iter().any(|candidate| candidate["self"] == true) {
        candidates.push(json!({ "name": "owner", "self": true }));
    }
    let mut manifest = String::new();
    let mut owner = "";
    for candidate in &candidates {
        writeln!(manifest, "[beans.{}]\nsource = 'actor.wasm'", candidate["name"]).unwrap();
        writeln!(
            manifest,
            "default-candidate = {}",
            candidate.get("default-candidate").unwrap_or(&json!(true))
        )
        .unwrap();
        for (key, value) in candidate
            .as_object()
            .unwrap()
            .iter()
            .filter(|(key, _)| !["name", "self", "default-candidate"].contains(&key.as_str()))
        {
            writeln!(manifest, "{} = {value}", key.replace("qualifier", "qualifiers")).unwrap();
        }
        manifest.push_str("wire.second.qualifier = 'nobody'\n");
        if candidate["self"] != true {
            manifest.push_str("wire.first.qualifier = 'nobody'\n");
            continue;
        }
        owner = candidate["name"].as_str().unwrap();
        writeln!(
            manifest,
            "wire.first.optional = {}\nwire.first.all = {}",
            point["kind"] == "optional",
            point["kind"] == "list"
        )
        .unwrap();
        if point["qualifier"].is_string() {
            writeln!(manifest, "wire.first.qualifier = {}", point["qualifier"]).unwrap();
        }
    }
    let app = App::new(&manifest);
    let application = match app.builder().start().await {
        Ok(application) => application,
        Err(error) => return format!("error:{}", error.codes().join(",")),
    };
    let providers = perform(&application, owner, "providers first")
        .await
        .unwrap()
        .replace(' ', "");
    let outcome = match point["kind"].as_str().unwrap() {
        "list" => providers,
        _ if providers == "[]" => "none".to_owned(),
        _ => json!(perform(&application, owner, "first name").await.unwrap()).to_string(),
    };
    application.close().await;
    outcome
}
