//! Each row of `spring/tx-propagation.tsv`, through two components.

use libtest_mimic::Trial;
use serde_json::json;
use wasmboot::Application;

use crate::support::{Database, Trace, block_on, clerk, on_both, table};

const PROPAGATIONS: [&str; 7] = [
    "required",
    "supports",
    "mandatory",
    "requires-new",
    "not-supported",
    "never",
    "nested",
];

pub fn trials() -> Vec<Trial> {
    on_both(
        "spring_transactions::each_pair_of_propagations_behaves_as_in_spring",
        |database| block_on(each_row(database)),
    )
    .into()
}

async fn each_row(database: &Database) {
    let mut manifest = "[beans.outer-none]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\n".to_owned();
    for (side, propagation) in ["outer", "inner"]
        .into_iter()
        .flat_map(|side| PROPAGATIONS.map(|propagation| (side, propagation)))
    {
        manifest += &format!(
            "[beans.{side}-{propagation}]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\ntransactional.propagation = '{propagation}'\n"
        );
    }
    let app = database.app(&manifest);
    app.write("migrations/V1__rows.sql", "create table rows (name text)");
    let seen = Trace::default();
    let shared = seen.clone();
    let builder = app
        .builder()
        .listener(move |event: &wasmboot::Event, _: &wasmboot::Bootstrap| {
            if let Some(status) = event.payload.as_str() {
                shared.push(format!("{} {status}", event.name));
            }
        });
    let application = builder.start().await.unwrap();

    let rows = table("tx-propagation.tsv");
    let mut ruled_out = 0;
    assert_eq!(rows.len(), 210);
    for row in rows {
        let [id, outer, inner, scenario, expected @ ..] = &row[..] else {
            panic!("{row:?}")
        };
        let found = perform(&application, [outer, inner, scenario], &seen).await;
        let needs_two_writers = expected[0] == "new" && ["requires-new", "not-supported"].contains(&inner.as_str());
        if matches!(database, Database::Sqlite) && needs_two_writers {
            ruled_out += 1;
            let (persisted, caller_saw) = if scenario == "inner-fails-caught" {
                (r#"["outer"]"#, "ok")
            } else {
                ("[]", "error:one-writer")
            };
            assert_eq!(found[2..], ["error:one-writer", persisted, caller_saw], "row {id}");
        } else {
            assert_eq!(found, expected, "row {id}: {outer} {inner} {scenario}");
        }
    }
    assert_eq!(ruled_out > 0, matches!(database, Database::Sqlite));
    application.close().await;
}

/// Runs a row's scenario, and returns the row's last five columns as observed.
async fn perform(application: &Application, [outer, inner, scenario]: [&str; 3], seen: &Trace) -> [String; 5] {
    let inner_end = match scenario {
        "inner-fails-uncaught" | "inner-fails-caught" => "fail inner-failure",
        "inner-marks-rollback-only" => "mark",
        _ => "",
    };
    let call = format!(
        "tell saw [call inner-{inner} [tell inner [status] | sql insert into rows values ('inner') | {inner_end}]]"
    );
    let rest = match scenario {
        "inner-fails-caught" => format!("try [{call}]"),
        "outer-fails-after" => format!("{call} | fail outer-failure"),
        _ => call,
    };
    let caller_saw = clerk(
        application,
        &format!("outer-{outer}"),
        &format!("tell outer [status] | sql insert into rows values ('outer') | {rest}"),
    )
    .await;

    let lines = seen.take();
    let published = |name: &str| lines.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    let ran_in = |side: &str| match published(side) {
        None => "not-run",
        Some("none") => "none",
        Some(status) if status.starts_with(side) && status.ends_with(" new") => "new",
        Some(status) if status.starts_with("outer") && status.ends_with(" savepoint") => "savepoint",
        Some(status) if status.starts_with("outer") && status.ends_with(".perform") => "same",
        Some(other) => other,
    };
    let stored = clerk(
        application,
        "outer-none",
        "rows select name from rows | sql delete from rows",
    )
    .await
    .unwrap();
    let persisted = json!(Vec::from_iter(
        ["outer", "inner"].into_iter().filter(|name| stored.contains(name))
    ));
    let outer_saw = published("saw").map_or("not-called", |text| outcome(text.strip_prefix("caught ")));
    [
        ran_in("outer"),
        ran_in("inner"),
        outer_saw,
        &persisted.to_string(),
        outcome(caller_saw.err().as_deref()),
    ]
    .map(str::to_owned)
}

fn outcome(error: Option<&str>) -> &str {
    let known = [
        ("inner-failure", "error:inner-failure"),
        ("outer-failure", "error:outer-failure"),
        ("rolled back unexpectedly", "error:unexpected-rollback"),
        ("its propagation is", "error:illegal-state"),
        ("SQLite has one writer", "error:one-writer"),
    ];
    error.map_or("ok", |text| {
        known
            .iter()
            .find(|(part, _)| text.contains(part))
            .map_or(text, |(_, name)| name)
    })
}
