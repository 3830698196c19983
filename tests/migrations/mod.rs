//! Migrations over a database's life. The tests that need only a command are in `cases/data`.

mod adoption;
mod foreign_keys;
mod postgres;

use libtest_mimic::Trial;

use crate::support::{App, Database, assert_contains, on_both, output};

const CLERK: &str = "[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default']";

pub fn all() -> Vec<Trial> {
    let both = [
        on_both("migrations::subfolders_are_read", read_subfolders),
        on_both(
            "migrations::a_subfolder_that_the_first_release_skipped_stays_skipped",
            keep_skipping_a_subfolder,
        ),
        on_both("migrations::placeholders_are_replaced_or_refused", replace_placeholders),
        on_both(
            "migrations::a_placeholder_that_was_stored_counts_as_applied",
            keep_a_placeholder,
        ),
        on_both("migrations::repeatable_migrations_and_callbacks_run_when_due", repeat),
        on_both("migrations::a_baseline_is_for_an_empty_database", begin_at_a_baseline),
        on_both("migrations::a_no_break_space_is_reported", report_a_no_break_space),
    ];
    let others = [adoption::all(), foreign_keys::trials(), postgres::trials()];
    both.into_iter().flatten().chain(others.into_iter().flatten()).collect()
}

fn app_with(database: &Database, migrations: &[(&str, &str)]) -> App {
    let app = database.app(CLERK);
    write(&app, migrations);
    app
}

fn write(app: &App, migrations: &[(&str, &str)]) {
    for (name, text) in migrations {
        app.write(&format!("migrations/{name}.sql"), text);
    }
}

fn remove(app: &App, name: &str) {
    std::fs::remove_file(app.path(&format!("migrations/{name}.sql"))).unwrap();
}

/// Starts the application, and returns its log and the script's result.
fn perform(app: &App, script: &str, properties: &[&str]) -> String {
    let call = format!("perform({script:?})");
    let (_, text, log) = output(app.command(&["call", "clerk", &call]).args(properties));
    log + &text.replace('\\', "")
}

/// Performs a script without migrating.
#[track_caller]
fn perform_without_migrating(app: &App, script: &str) -> String {
    let text = perform(app, script, &["--app.datasource.migrations="]);
    assert_contains(&text, "ok(");
    text
}

const LOG: (&str, &str) = ("V1__log", "create table log (n int)");
const READ_LOG: &str = "rows select n from log order by n";

fn read_subfolders(database: &Database) {
    let app = app_with(
        database,
        &[
            LOG,
            ("2026/05/V2__a", "insert into log values (2)"),
            ("V3__b", "insert into log values (0)"),
            ("2026/sqlite/V3__b", "insert into log values (3)"),
            ("postgres/2026/V3__b", "insert into log values (3)"),
            ("2026/mysql/V3__b", "not for these"),
            ("2026/U2__a", "never run"),
            ("seeds/people", "not a migration"),
            ("old/V1__log", "excluded"),
            ("reports/V1__report", "create table report (n int)"),
            ("elsewhere/V1__audit", "create table audit (n int)"),
        ],
    );
    std::os::unix::fs::symlink("..", app.path("migrations/2026/loop")).unwrap();
    let mut properties = vec![
        "--app.datasources.reports.url=sqlite:reports.db",
        "--app.datasources.audit.migrations=migrations/elsewhere",
    ];
    let refused = perform(&app, "", &properties);
    assert_contains(&refused, "both have the version 1");
    assert_contains(&refused, "`app.migrations.exclude`");

    properties.push("--app.migrations.exclude=old");
    let text = perform(&app, &format!("{READ_LOG} | kind select * from report"), &properties);
    assert_contains(&text, "(n=2, n=3); Invalid");
    assert_contains(
        &text,
        "seeds/people.sql is not named as a migration is, and is not applied",
    );
    write(&app, &[("2026/V2.5__late", "select 1")]);
    assert_contains(&perform(&app, "", &properties), "the later version 3 has");
}

/// This script makes the history look as if wasmboot 0.1 had written it.
const AS_FIRST_RELEASE: &str = "sql update wasmboot_migrations set applied_at = '2026-12-24T21:24:50Z'";

fn keep_skipping_a_subfolder(database: &Database) {
    let app = app_with(database, &[LOG, ("V3__c", "insert into log values (3)")]);
    perform(&app, AS_FIRST_RELEASE, &[]);
    write(&app, &[("2026/V2__b", "insert into log values (2)")]);
    let text = perform(&app, READ_LOG, &[]);
    assert_contains(&text, "migrations/2026/V2__b.sql is not applied");
    assert_contains(&text, "(n=3)");

    write(&app, &[("2026/V4__d", "insert into log values (4)")]);
    for _ in 0..2 {
        assert_contains(&perform(&app, READ_LOG, &[]), "(n=3, n=4)");
    }
    write(&app, &[("2026/V2.5__late", "select 1")]);
    assert_contains(&perform(&app, "", &[]), "the later version 4 has");
}

fn replace_placeholders(database: &Database) {
    let values = "insert into t_${suffix} values ('${PATH}'), ('\\${unchanged}') -- ${comment}\n;";
    let app = app_with(
        database,
        &[("V1__t", "create table t_${suffix} (line text)"), ("V2__rows", values)],
    );
    let suffix = "--app.migrations.placeholders.suffix=a";
    let refused = perform(&app, "", &[suffix]);
    assert_contains(&refused, "error[unresolved-placeholder]");
    assert_contains(&refused, "V2__rows.sql:1:");
    assert_contains(&perform_without_migrating(&app, "kind select * from t_a"), "Invalid");
    let value = "--app.migrations.placeholders.path=it's";
    let ending = ["--app.migrations.placeholders.suffix=a (n int); commit --", value];
    assert_contains(&perform(&app, "", &ending), "`COMMIT` is refused");

    let read = "rows select line from t_a order by length(line)";
    assert_contains(
        &perform(&app, read, &[suffix, value]),
        "(line='it's', line='${unchanged}')",
    );
    // Migrations that have been applied need no values for their placeholders.
    assert_contains(&perform(&app, read, &[]), "ok(");
}

fn keep_a_placeholder(database: &Database) {
    let text = "create table t (line text); insert into t values ('Hello ${name}')";
    let app = app_with(database, &[("V1__t", text)]);
    perform(&app, AS_FIRST_RELEASE, &["--app.migrations.replace-placeholders=false"]);
    for text in [text.to_owned(), text.replace('$', "\\$")] {
        write(&app, &[("V1__t", &text)]);
        assert_contains(&perform(&app, "rows select * from t", &[]), "(line='Hello ${name}')");
    }
}

fn repeat(database: &Database) {
    let app = app_with(
        database,
        &[
            LOG,
            ("V2__nothing", "-- nothing"),
            ("R__note", "insert into log values (${n})"),
            ("afterMigrateApplied", "insert into log values (100)"),
            ("afterMigrate__count", "insert into log values (1000)"),
        ],
    );
    let sum = |n: u32| {
        let value = format!("--app.migrations.placeholders.n={n}");
        perform(&app, "rows select cast(sum(n) as int) as sum from log", &[&value])
    };
    assert_contains(&sum(1), "sum=1101");
    assert_contains(&sum(1), "sum=2101");
    assert_contains(&sum(2), "sum=3203");
    // An application that lacks the latest migration does not run the repeatable ones.
    remove(&app, "V2__nothing");
    assert_contains(&sum(1), "sum=4203");
    write(&app, &[("afterEachMigrate", "select 1")]);
    assert_contains(&sum(1), "is a callback that wasmboot does not run");
}

fn begin_at_a_baseline(database: &Database) {
    let second = ("V2__b", "insert into log values (2)");
    let app = app_with(database, &[LOG]);
    perform(&app, "", &[]);
    let baseline = ("B2__all", "create table log (n int); insert into log values (20)");
    write(&app, &[baseline, ("V3__c", "insert into log values (3)")]);
    remove(&app, "V1__log");
    assert_contains(
        &perform(&app, "", &[]),
        "version 1 has been applied, and its file is gone",
    );
    write(&app, &[LOG, second]);
    assert_contains(&perform(&app, READ_LOG, &[]), "(n=2, n=3)");

    perform_without_migrating(&app, "sql drop table log | sql drop table wasmboot_migrations");
    assert_contains(&perform(&app, READ_LOG, &[]), "(n=3, n=20)");
    remove(&app, "V1__log");
    remove(&app, "V2__b");
    assert_contains(&perform(&app, READ_LOG, &[]), "(n=3, n=20)");
}

fn report_a_no_break_space(database: &Database) {
    let harmless = "-- a\u{a0}comment\ncreate table t (line text); insert into t values ('a\u{a0}“b”')";
    let app = app_with(database, &[("V1__t", harmless)]);
    assert_contains(&perform(&app, "", &[]), "ok(");
    write(&app, &[("V2__u", "create table u (\n  name\u{a0}text\n)")]);
    let refused = perform(&app, "", &[]);
    assert_contains(&refused, "a no-break space (U+00A0)");
    assert_contains(&refused, "V2__u.sql:2:7");
}
