//! `wasmboot test` on PostgreSQL touches no real data, or does not run.

use libtest_mimic::Trial;

use super::{also_behind_pgbouncer, app_with, on_postgres};
use crate::support::{App, Postgres, assert_contains, output, tools};

pub fn all() -> Vec<Trial> {
    let misleading = |name: &str, databases: &'static str, reason: &'static str| {
        tools::trial(&format!("sql::tests_refuse_a_pooler_that_{name}"), move || {
            Postgres::behind_pgbouncer(databases).map(|postgres| expect_a_refusal(&postgres, &[], reason))
        })
    };
    let refusals = [
        on_postgres("tests_refuse_a_user_who_may_not_create_databases", lack_the_privilege),
        misleading(
            "knows_only_the_real_database",
            "postgres = SERVER",
            "it cannot be reached",
        ),
        misleading(
            "leads_every_name_to_the_real_database",
            "* = SERVER dbname=postgres",
            "its name leads to `postgres`",
        ),
    ];
    let isolated = also_behind_pgbouncer("tests_have_a_database_of_their_own", run_tests);
    isolated.into_iter().chain(refusals).collect()
}

const TABLES: &str = "create schema if not exists sales; create table if not exists sales.orders (id int); \
    create table if not exists public.carts (id int); create table if not exists notes (id int)";

fn shop(postgres: &Postgres) -> App {
    let rows = "insert into sales.orders values (1); insert into carts values (1); insert into notes values (1)";
    let app = app_with(postgres, &format!("{TABLES}; {rows}"), "");
    app.write("migrations/V1__tables.sql", TABLES);
    let script = "sql delete from sales.orders | sql delete from public.carts | sql delete from notes";
    app.write(
        "tests/clear.toml",
        format!("[[test]]\nname = 'clearing works'\ncall = 'clerk.perform(\"{script}\")'"),
    );
    app
}

fn assert_untouched(postgres: &Postgres) {
    assert_eq!(postgres.psql("select count(*) from sales.orders, carts, notes"), "1");
    assert_eq!(
        postgres.psql("select count(*) from pg_database where datname like 'wasmboot%'"),
        "0"
    );
}

fn run_tests(postgres: Postgres) {
    let app = shop(&postgres);
    app.write(
        "migrations/V2__patience.sql",
        "alter database postgres set statement_timeout = '5h'",
    );
    for options in ["", "?options=-csearch_path%3Dsales"] {
        let (code, text, log) = output(
            app.command(&["test"])
                .env("APP_DATASOURCE_URL", postgres.url() + options),
        );
        assert!(code == 0 && text.contains("1 passed"), "{text}{log}");
        assert_untouched(&postgres);
    }
    app.write(
        "migrations/V3__role.sql",
        "alter role shop set statement_timeout = '5h'",
    );
    let (_, text, log) = output(&mut app.command(&["test"]));
    assert_contains(&(text + &log), "`alter role` would change the real server");
    assert_eq!(postgres.psql("select count(*) from pg_db_role_setting"), "0");
}

fn lack_the_privilege(postgres: Postgres) {
    postgres.psql("create user plain password 'plain-one'; grant pg_read_all_data, pg_write_all_data to plain");
    let login = ["--app.datasource.username=plain", "--app.datasource.password=plain-one"];
    expect_a_refusal(&postgres, &login, "alter role NAME createdb");
}

fn expect_a_refusal(postgres: &Postgres, properties: &[&str], reason: &str) {
    let app = shop(postgres);
    let (code, text, log) = output(app.command(&["test"]).args(properties));
    assert_ne!(code, 0);
    assert_contains(&(text + &log), reason);
    assert_untouched(postgres);
}
