//! Features of migrations that only PostgreSQL has.

use super::{app_with, perform, perform_without_migrating, write};
use crate::support::{Database, Postgres, Running, assert_contains, eventually, get};

crate::trials![
    replicas_build_an_index_concurrently_once,
    an_index_is_built_concurrently_behind_pgbouncer,
    a_concurrent_index_that_failed_is_built_again,
    a_dump_is_applied_and_leaves_no_setting,
    flyways_history_in_another_schema_is_noticed,
    another_users_history_stops_only_a_first_start,
    probes_are_answered_during_a_migration,
];

const TEAS: (&str, &str) = (
    "V1__teas",
    "create table teas (name text); insert into teas values ('a'), ('a')",
);
const INDEXES: &str =
    "rows select count(*) as n, bool_and(indisvalid) as valid from pg_index where indrelid = 'teas'::regclass";

fn replicas_build_an_index_concurrently_once() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let slow = "create function slow(text) returns text immutable language sql as $$ select $1 from pg_sleep(0.3) $$";
    let index = "create index concurrently teas_name on teas (slow(name)); vacuum full teas; vacuum";
    let app = app_with(&database, &[TEAS, ("V2__slow", slow), ("V3__index", index)]);
    let outputs = std::thread::scope(|scope| {
        [(); 3]
            .map(|()| scope.spawn(|| perform(&app, INDEXES, &[])))
            .map(|replica| replica.join().unwrap())
    });
    for output in &outputs {
        assert_contains(output, "(n=1 valid=true)");
    }
    assert_eq!(outputs.concat().matches("Applied").count(), 3);

    write(
        &app,
        &[("V4__mixed", "delete from teas; drop index concurrently teas_name")],
    );
    assert_contains(&perform(&app, "", &[]), "move it to a migration of its own");
    for whole in ["vacuum full", "vacuum (full, analyze)", "reindex database postgres"] {
        write(&app, &[("V4__mixed", whole)]);
        assert_contains(&perform(&app, "", &[]), "locks the server's catalog");
    }
    Ok(())
}

fn an_index_is_built_concurrently_behind_pgbouncer() -> Result<(), String> {
    let server = Postgres::behind_pgbouncer("* = SERVER")?;
    server.psql("create schema other");
    let elsewhere = format!("--app.datasource.url={}?options=-csearch_path%3Dother", server.url());
    let index = ("V2__index", "create index concurrently teas_name on teas (name)");
    let database = Database::Postgres(server);
    let app = app_with(&database, &[TEAS, index]);
    assert_contains(&perform(&app, INDEXES, &[]), "(n=1 valid=true)");
    assert_contains(
        &perform(&app, INDEXES, &[&elsewhere]),
        "a pooler does not keep the URL's `search_path`",
    );
    Ok(())
}

fn a_concurrent_index_that_failed_is_built_again() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let indexes = "create index concurrently plain on teas (name);\n\
        create unique index concurrently if not exists \"Only One\" on public.teas using btree (name)";
    let app = app_with(&database, &[TEAS, ("V2__indexes", indexes)]);
    let refused = perform(&app, "", &[]);
    assert_contains(&refused, "V2__indexes.sql:2:1");
    assert_contains(&perform_without_migrating(&app, INDEXES), "(n=1 valid=true)");
    // A start that was killed would leave the index invalid like this.
    perform_without_migrating(
        &app,
        "sql delete from teas | sql create unique index \"Only One\" on teas (name) \
         | sql update pg_index set indisvalid = false where indisunique and indrelid = 'teas'::regclass",
    );
    let script = format!("{INDEXES} | rows select version from wasmboot_migrations order by 1");
    assert_contains(
        &perform(&app, &script, &[]),
        "(n=2 valid=true); (version='1', version='2')",
    );
    Ok(())
}

fn a_dump_is_applied_and_leaves_no_setting() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let dump = "\\restrict aB3\n\nSET lock_timeout = 77;\nSELECT pg_catalog.set_config('search_path', '', false);\n\
        CREATE TABLE public.teas (name text, sizes int[] default $${1,2}$$);\n\
        INSERT INTO public.teas VALUES ('\n\\restrict stays');\n\
        CREATE ROLE other;\nSET SESSION AUTHORIZATION other;\n\n\\unrestrict aB3\n";
    let after = "create table seen as select current_setting('lock_timeout') as timeout, current_user::text as who";
    let app = app_with(&database, &[("V1__dump", dump), ("V2__after", after)]);
    let text = perform(
        &app,
        "rows select * from seen | rows select length(name) as n from teas",
        &[],
    );
    assert_contains(&text, "(timeout='0' who='shop'); (n=16)");
    write(&app, &[("V3__psql", "\\connect other\nselect 1")]);
    assert_contains(&perform(&app, "", &[]), "this is a command of psql");
    Ok(())
}

fn flyways_history_in_another_schema_is_noticed() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let app = app_with(&database, &[("V1__teas", "insert into app.teas values ('a')")]);
    perform_without_migrating(
        &app,
        "sql create schema app | sql create table app.teas (name text) \
         | sql create table app.flyway_schema_history as select 1 as installed_rank, '1' as version, \
           'teas' as description, 'SQL' as type, 5 as checksum, true as success",
    );
    assert_contains(&perform(&app, "", &[]), "with its history in the schema `app`");
    Ok(())
}

fn probes_are_answered_during_a_migration() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let waits = "do $$ begin while not exists (select from go) loop perform pg_sleep(0.02); end loop; end $$";
    let app = app_with(&database, &[("V1__wait", waits)]);
    perform_without_migrating(&app, "sql create table go (n int)");
    let arguments = [
        "run",
        "--app.web=blocking",
        "--server.port=0",
        "--management.server.port=0",
    ];
    let mut server = Running::new(app.command(&arguments));
    let line = server.wait_for("The endpoints are at");
    let address = line.split('/').nth(2).unwrap().parse().unwrap();
    assert_eq!(get(address, "/actuator/health/liveness").0, 503);
    perform_without_migrating(&app, "sql insert into go values (1)");
    eventually("it is live", || get(address, "/actuator/health/liveness").0 == 200);
    Ok(())
}

fn another_users_history_stops_only_a_first_start() -> Result<(), String> {
    let postgres = Postgres::new()?;
    postgres.psql(
        "create table flyway_schema_history (installed_rank int, success boolean); \
         create user plain password 'plain-one'; grant create on schema public to plain",
    );
    let database = Database::Postgres(postgres);
    let app = app_with(&database, &[TEAS]);
    let login = ["--app.datasource.username=plain", "--app.datasource.password=plain-one"];
    assert_contains(&perform(&app, "", &login), "which its user may not read");
    assert_contains(
        &perform(&app, "", &[login[0], login[1], "--app.datasource.baseline=0"]),
        "Applied",
    );
    write(&app, &[("V2__more", "insert into teas values ('b')")]);
    assert_contains(&perform(&app, "rows select count(*) as n from teas", &login), "(n=3)");
    Ok(())
}
