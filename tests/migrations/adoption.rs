//! Databases that another tool has migrated.

use libtest_mimic::Trial;

use super::{AS_FIRST_RELEASE, app_with, perform, perform_without_migrating, remove, write};
use crate::support::{App, Database, assert_contains, on_both};

const FILES: [(&str, &str); 2] = [
    (
        "V1__prices",
        "\u{feff}create table prices (amount int);\r\ninsert into prices values (4);\r\n",
    ),
    ("V2__to_cents", "update prices set amount = amount * 100;\n"),
];
const VIEW: (&str, &str) = (
    "R__dear",
    "drop view if exists dear; create view dear as select amount from prices;",
);

// Rows of Flyway's history. The checksums are zlib's CRC-32 of the lines above, with a sign.
const FIRST: &str = "'1', 'prices', 'SQL', 1681036350, true";
const SECOND: &str = "'2', 'to cents', 'SQL', 1650984402, true";
const REPEATED: &str = "null, 'dear', 'SQL', -1642345230, true";

const READ: &str = "rows select amount from prices";

pub fn all() -> Vec<Trial> {
    let both = [
        on_both("migrations::each_kind_of_flyways_rows_is_understood", understand_rows),
        on_both(
            "migrations::an_adopted_database_gets_later_migrations",
            apply_later_migrations,
        ),
        on_both(
            "migrations::flyways_and_wasmboots_histories_coexist",
            use_both_histories,
        ),
        on_both("migrations::another_tools_history_needs_a_baseline", need_a_baseline),
    ];
    both.into_iter().flatten().collect()
}

/// Resets the database to one price of 400, with these rows of Flyway's as its only history.
fn reset_to_flyway_history(app: &App, rows: &[&str]) {
    let rows = rows.iter().enumerate().map(|(rank, row)| format!("({rank}, {row})"));
    let statements = [
        "drop view if exists dear",
        "drop table if exists prices",
        "drop table if exists wasmboot_migrations",
        "drop table if exists history",
        "create table prices (amount int)",
        "insert into prices values (400)",
        "create table history (installed_rank int, version varchar(50), description varchar(200), \
         type varchar(20), checksum int, success boolean)",
        &format!("insert into history values {}", Vec::from_iter(rows).join(", ")),
    ];
    perform_without_migrating(app, &statements.map(|statement| format!("sql {statement}")).join(" | "));
}

fn understand_rows(database: &Database) {
    let app = app_with(database, &FILES);
    let unchanged = "(amount=400)";
    let repeated = "(amount=40000)";
    let changed = "'2', 'to cents', 'SQL', 7, true";
    let failed = SECOND.replace("true", "false");
    let deleted = SECOND.replace("SQL", "DELETE");
    let undone = SECOND.replace("SQL", "UNDO_SQL");
    let schema = "null, '<< Flyway Schema Creation >>', 'SCHEMA', null, true";
    let cases: [(&[&str], &str); 12] = [
        (&[schema, FIRST, SECOND], unchanged),
        (&[FIRST], repeated),
        (&["'2', '<< Flyway Baseline >>', 'BASELINE', null, true"], unchanged),
        (&["'1', 'all', 'SQL_BASELINE', 5, true"], repeated),
        (&[FIRST, "'1.5', 'in Java', 'JDBC', null, true", SECOND], unchanged),
        (&[FIRST, "'2.0', 'to cents', 'SQL', null, true"], unchanged),
        (&[FIRST, changed], "is not what Flyway has applied as the version 2"),
        (&[FIRST, &failed], "version 2 has failed"),
        (&[FIRST, SECOND, &deleted], "has since marked it as deleted"),
        (&[FIRST, SECOND, &undone], repeated),
        (&[FIRST, SECOND, &undone, SECOND], unchanged),
        (
            &[FIRST, "'3', 'other', 'SQL', 5, true"],
            "Flyway has applied later versions",
        ),
    ];
    for (rows, outcome) in cases {
        reset_to_flyway_history(&app, rows);
        let text = perform(&app, READ, &[]);
        assert!(text.contains(outcome), "{rows:?}\n{text}");
        if text.contains("error[") {
            assert_contains(&perform(&app, READ, &["--app.datasource.baseline=2"]), unchanged);
        }
    }
}

fn apply_later_migrations(database: &Database) {
    let app = app_with(database, &[FILES[0], FILES[1], VIEW]);
    reset_to_flyway_history(&app, &[FIRST, SECOND, REPEATED]);
    let text = perform(&app, READ, &[]);
    assert_contains(&text, "up to version 2");
    assert!(!text.contains("Applied"), "{text}");

    perform_without_migrating(&app, "sql drop table history");
    write(&app, &[("V3__more", "update prices set amount = amount + 1")]);
    assert_contains(&perform(&app, READ, &[]), "(amount=401)");
    write(&app, &[("V2__to_cents", "select 1")]);
    assert_contains(&perform(&app, READ, &[]), "has changed since it was applied");
}

fn use_both_histories(database: &Database) {
    let app = app_with(database, &FILES[..1]);
    reset_to_flyway_history(&app, &[FIRST]);
    perform(&app, AS_FIRST_RELEASE, &[]);
    // The team keeps using Flyway too.
    perform_without_migrating(&app, &format!("sql insert into history values (9, {SECOND})"));
    write(&app, &FILES);
    assert_contains(&perform(&app, READ, &[]), "(amount=400)");

    // The application has restarted its version numbers at 1.
    reset_to_flyway_history(&app, &[FIRST, SECOND]);
    remove(&app, "V1__prices");
    remove(&app, "V2__to_cents");
    write(&app, &[("V1__notes", "create table notes (n int)")]);
    perform_without_migrating(&app, "sql alter table history rename column success to hidden");
    perform(&app, AS_FIRST_RELEASE, &[]);
    perform_without_migrating(&app, "sql alter table history rename column hidden to success");
    write(&app, &[("V2__note", "insert into notes values (2)")]);
    assert_contains(&perform(&app, "rows select n from notes", &[]), "(n=2)");
}

fn need_a_baseline(database: &Database) {
    let app = app_with(database, &FILES);
    let baseline = ["--app.datasource.baseline=1"];
    // An empty database gets every migration, despite the baseline.
    assert_contains(&perform(&app, READ, &baseline), "(amount=400)");
    perform_without_migrating(
        &app,
        "sql drop table wasmboot_migrations | sql create table DATABASECHANGELOG (id text) \
         | sql insert into DATABASECHANGELOG values ('prices') | sql update prices set amount = 5",
    );
    let refused = perform(&app, READ, &[]);
    assert_contains(&refused, "has been migrated by Liquibase");
    assert_contains(&refused, "set `app.datasource.baseline`");
    assert_contains(&perform(&app, READ, &baseline), "(amount=500)");
    assert_contains(&perform(&app, READ, &[]), "(amount=500)");
}
