//! Connections over time: session state, schema changes, and servers that stop.

use futures_util::future::join_all;
use libtest_mimic::Trial;
use rustix::process::Signal;

use super::relay::Relay;
use super::{CLERK, also_behind_pgbouncer, app_with, on_postgres, perform};
use crate::support::{App, Database, Postgres, Running, assert_contains, block_on, clerk, eventually, on_both};

pub fn all() -> Vec<Trial> {
    let with_and_without_a_pooler = [
        also_behind_pgbouncer("no_session_state_reaches_the_next_caller", leave_session_state),
        also_behind_pgbouncer("statements_follow_the_schema", change_the_schema),
        also_behind_pgbouncer("connections_are_in_utc", use_another_time_zone),
        also_behind_pgbouncer("a_migration_ends_with_its_process", kill_a_migration),
        also_behind_pgbouncer("user_defined_types_are_read_on_every_connection", use_own_types),
    ];
    let others = [
        on_postgres("a_read_waits_for_no_reset", count_round_trips),
        on_postgres("a_statement_whose_response_is_lost_is_not_retried", lose_a_response),
        on_postgres(
            "a_transaction_begins_on_another_connection_if_its_own_is_dead",
            lose_a_begin,
        ),
        on_postgres(
            "a_first_statement_that_may_have_run_is_not_sent_again",
            lose_a_first_write,
        ),
        on_postgres("no_statement_can_execute_the_end_of_its_transaction", execute_an_end),
        on_postgres("a_write_fails_over_from_a_standby", fail_over),
    ];
    let both = on_both("sql::the_log_names_the_database", name_the_database);
    with_and_without_a_pooler
        .into_iter()
        .flatten()
        .chain(others)
        .chain(both)
        .collect()
}

const SETTERS: &str = "create table notes (body text, id bigint generated always as identity); \
    create role other; \
    create function enter() returns int language plpgsql stable as \
        $$ begin perform set_config('app.user', 'ada', false); return 1; end $$; \
    create function litter() returns int language plpgsql as $$ begin \
        create temp table leftover (a int); perform pg_advisory_lock(7); set timezone = 'Asia/Tokyo'; \
        execute 'declare c cursor with hold for select 1'; execute 'prepare p as select 1'; set role other; return 1; end $$; \
    create function on_insert() returns trigger language plpgsql as $$ begin perform enter(); return new; end $$; \
    create view door as select enter(); \
    create table guarded (a int); insert into guarded values (1); \
    create table fired (a int unique deferrable initially deferred); \
    create constraint trigger late after insert on fired initially deferred for each row execute function on_insert()";

fn leave_session_state(postgres: Postgres) {
    let app = app_with(&postgres, SETTERS, "");
    let look = "rows select coalesce(current_setting('app.user', true), '') as a, current_user as b, \
        current_setting('timezone') as c, to_regclass('leftover') is null as d, \
        (select count(*) from pg_cursors where name = 'c') as e | kind select lastval()";
    let scripts = [
        "sql select enter()",
        "sql select * from door",
        "sql select set_config('app.user', 'ada', false)",
        "rows select litter()",
        "begin [sql select litter()]",
        "try [begin [sql select pg_advisory_lock(7) | fail now]]",
        "try [sql select pg_advisory_lock(7), 1 / (a - 1) from guarded]",
        "sql insert into notes (body) values ('a')",
        "sql insert into fired values (1)",
        "try [begin [sql select pg_advisory_lock(7) | sql insert into fired values (1)]]",
    ];
    block_on(async {
        let application = app.builder().start().await.unwrap();
        for script in scripts {
            clerk(&application, "clerk", script).await.unwrap();
            // A pooler rotates its connections, so look at several.
            for _ in 0..4 {
                let seen = clerk(&application, "clerk", look).await.unwrap();
                assert_eq!(seen, "(a='' b='shop' c='UTC' d=true e=0); Invalid", "after {script}");
            }
            let locks = postgres.psql("select count(*) from pg_locks where locktype = 'advisory'");
            assert_eq!(locks, "0", "after {script}");
        }
        let concurrent = (0..60).map(|at| clerk(&application, "clerk", if at % 3 == 0 { scripts[0] } else { look }));
        for seen in join_all(concurrent).await {
            assert!(!seen.unwrap().contains("ada"));
        }
        let within = "begin [sql select enter() | rows select current_setting('app.user') as a]";
        assert_eq!(clerk(&application, "clerk", within).await.unwrap(), "(a='ada')");
        application.close().await;
    });
}

fn count_round_trips(postgres: Postgres) {
    let app = app_with(&postgres, SETTERS, "");
    let relay = Relay::new(&postgres);
    block_on(async {
        let application = app.builder().property("app.datasource.url", relay.url());
        let application = application.start().await.unwrap();
        let plain = "rows select lower(body) from notes where id = ? <- 1";
        let of_a_view = "rows select * from door";
        clerk(&application, "clerk", &format!("{of_a_view} | {plain}"))
            .await
            .unwrap();
        let before = relay.requests();
        clerk(&application, "clerk", &[plain; 20].join(" | ")).await.unwrap();
        // There is one more round trip if the connection was idle and is checked first.
        assert!((20..=21).contains(&(relay.requests() - before)));

        // This would hang if the reset were sent only after the statement's response.
        let holding = async {
            relay.hold_responses_until("reset all");
            clerk(&application, "clerk", of_a_view).await
        };
        clerk(&application, "clerk", plain).await.unwrap();
        assert_eq!(holding.await.unwrap(), "(enter=1)");
        application.close().await;
    });
}

fn change_the_schema(postgres: Postgres) {
    let schema = "create table payments (amount real, at date, code integer); create table books (title text); \
        insert into books values ('Tea')";
    let app = app_with(&postgres, schema, "[app.datasource]\npool.max = 1");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let run = async |script: &str| clerk(&application, "clerk", &format!("try [{script}]")).await.unwrap();
        let add = |values: &str| {
            format!(
                "sql delete from payments | sql insert into payments values (?, ?, ?) <- {values} \
                 | rows select * from payments"
            )
        };
        let find = "rows select count(*) as n from payments where amount = ? <- 0.1";
        assert_eq!(
            run(&add("0.1, 2027-01-01, 1")).await,
            "(amount=0.1 at='2027-01-01' code=1)"
        );
        assert_eq!(run(find).await, "(n=1)");
        assert_contains(&run(&add("1234567.89, 2027-01-01, 1")).await, "about 7 digits");
        assert_contains(&run(&add("1.5, 2027-01-05T10:30:00Z, 1")).await, "time of day");
        assert_eq!(run("rows select * from books").await, "(title='Tea')");

        postgres.psql(
            "alter table payments alter amount type numeric(12, 3), alter at type timestamptz, alter code type bigint; \
             alter table books add year integer",
        );
        // A `real` can store this, but would convert it to a `numeric` as 1234570.
        assert_contains(&run(&add("1234567.0, 2027-01-01, 1")).await, "amount='1234567.000'");
        assert_eq!(
            run(&add("1234567.89, 2027-01-05T10:30:00Z, 5000000000")).await,
            "(amount='1234567.890' at='2027-01-05T10:30:00.000000Z' code=5000000000)"
        );
        run(&add("0.1, 2027-01-01, 1")).await;
        assert_eq!(run(find).await, "(n=1)");
        assert_eq!(run("rows select * from books").await, "(title='Tea' year=null)");

        let retitle = "sql update books set title = ? <- 2027-01-05T10:30:00Z";
        assert_eq!(run(retitle).await, "");
        postgres.psql("alter table books alter title type date using null");
        assert_contains(&run(retitle).await, "time of day");

        for within in ["", "begin"] {
            postgres.psql("alter table payments alter amount type numeric(12, 3)");
            assert_contains(&run(&add("1.125, 2027-01-01, 1")).await, "amount='1.125'");
            postgres.psql("alter table payments alter amount type numeric(12, 2)");
            let script = match within {
                "" => add("1.125, 2027-01-01, 1"),
                _ => format!("begin [{}]", add("1.125, 2027-01-01, 1")),
            };
            assert_contains(&run(&script).await, "rounded to 2 decimals");
        }
        application.close().await;
    });
}

fn use_another_time_zone(postgres: Postgres) {
    let schema = "create table tokens (ends timestamp); alter database postgres set timezone = 'Pacific/Auckland'";
    let app = app_with(&postgres, schema, "");
    app.write("migrations/V1__a.sql", "set timezone = 'Asia/Tokyo'");
    app.write(
        "migrations/V2__b.sql",
        "create table zones as select current_setting('timezone') as zone",
    );
    let script = "sql insert into tokens values (?) <- 2027-01-01T12:00:00+02:00 | rows select * from tokens, zones \
        | rows select count(*) as n from tokens where ends = ? <- 2027-01-01T05:00:00-05:00 \
        | rows select localtimestamp = now() at time zone 'UTC' as utc";
    let expected = r"(ends=\'2027-01-01T10:00:00.000000\' zone=\'UTC\'); (n=1); (utc=true)";
    assert_contains(&perform(&app, script, &[]), expected);

    let url = format!(
        "--app.datasource.url={}?options=-ctimezone%3DEurope/Berlin",
        postgres.url()
    );
    let script = "sql select set_config('timezone', 'UTC', false) | rows select current_setting('timezone') as zone";
    assert_contains(&perform(&app, script, &[&url]), "Europe/Berlin");
}

fn kill_a_migration(postgres: Postgres) {
    let app = app_with(&postgres, "create table items (a int)", "");
    app.write("migrations/V1__slow.sql", "lock table items; select pg_sleep(600)");
    let sleepers = || postgres.psql("select count(*) from pg_stat_activity where wait_event = 'PgSleep'");
    for signal in [Signal::TERM, Signal::KILL] {
        let running = Running::new(app.command(&["run"]));
        eventually("the migration runs", || sleepers() == "1");
        running.signal(signal);
        eventually("the statement has ended", || sleepers() == "0");
    }
}

fn use_own_types(postgres: Postgres) {
    let schema =
        "create type mood as enum ('fine', 'sad'); create table days (mood mood); insert into days values ('sad')";
    let app = app_with(&postgres, schema, "");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        for round in 0..5 {
            postgres.psql(&format!(
                "create type kind{round} as enum ('k'); alter table days add k{round} kind{round} default 'k'"
            ));
            let script = "rows select * from days where mood = ? <- sad";
            for seen in join_all((0..6).map(|_| clerk(&application, "clerk", script))).await {
                assert_contains(&seen.unwrap(), &format!("k{round}='k' mood='sad'"));
            }
        }
        for script in ["MOODS", "begin [sql select 1 | MOODS]"] {
            postgres.psql(
                "alter table days alter mood type text; drop type mood; create type mood as enum ('sad'); \
                 alter table days alter mood type mood using mood::mood",
            );
            let script = script.replace("MOODS", "rows select count(*) as n from days where mood = ? <- sad");
            for _ in 0..2 {
                assert_eq!(clerk(&application, "clerk", &script).await.unwrap(), "(n=1)");
            }
        }
        application.close().await;
    });
}

fn lose_a_response(postgres: Postgres) {
    let schema = "create table payments (a int, amount numeric); \
        create function pay() returns int language sql as 'insert into payments values (1) returning a'; \
        create procedure pay_up() language sql as 'insert into payments values (1)'";
    let app = app_with(&postgres, schema, "functions.perform.retry = true");
    let relay = Relay::new(&postgres);
    let url = format!("--app.datasource.url={}", relay.url());
    for (script, answer) in [
        ("sql insert into payments values (1)", "INSERT 0 1"),
        ("sql call pay_up()", "CALL"),
        ("rows insert into payments values (1) returning a", "COMMIT"),
        ("rows select pay()", "COMMIT"),
        ("sql insert into payments values (1, ?) <- 1.5", "COMMIT"),
    ] {
        postgres.psql("delete from payments");
        relay.cut_at(answer);
        assert_contains(&perform(&app, script, &[&url]), "it is not known whether");
        assert_eq!(postgres.psql("select count(*) from payments"), "1", "{script}");
    }

    // A write that is known not to have committed is retried, and so is a read.
    postgres.psql("delete from payments");
    for (script, answer) in [
        ("rows insert into payments values (1) returning a", "INSERT 0 1"),
        ("rows select a, concat('ma', 'rk') as b from payments", "mark"),
    ] {
        relay.cut_at(answer);
        let shown = perform(&app, script, &[&url]);
        assert!(shown.contains("is repeated") && shown.contains("ok(\"(a=1"), "{shown}");
    }
    assert_eq!(postgres.psql("select count(*) from payments"), "1");

    // A time-out leaves the outcome as unknown.
    let late = perform(
        &app,
        "sql insert into payments select 1 from pg_sleep(600)",
        &["--beans.clerk.limits.timeout=1s"],
    );
    assert!(late.contains("error[") && !late.contains("is repeated"), "{late}");
}

fn lose_a_begin(postgres: Postgres) {
    let app = app_with(&postgres, "create table visits (n int)", "");
    let relay = Relay::new(&postgres);
    let write = "sql insert into visits values (1)";
    block_on(async {
        let application = app.builder().property("app.datasource.url", relay.url());
        let application = application.start().await.unwrap();
        // A statement's first run begins the transaction to plan it, and later runs share a batch with `begin`.
        let read_and_write = format!("sql select * from visits | {write}");
        for steps in [write, &read_and_write, &read_and_write] {
            relay.cut_at("BEGIN");
            let script = format!("begin [{steps}]");
            assert_eq!(clerk(&application, "clerk", &script).await.as_deref(), Ok(""));
        }
        application.close().await;
    });
    assert_eq!(postgres.psql("select count(*) from visits"), "3");

    // The server hangs up on a transaction that has its connection, and has not sent its planned write yet.
    let side = format!(
        "[beans.side]\nsource = 'clerk.wasm'\nallow.datasources = ['side']\nconfig.source = 'side'\n\
         [app.datasources.side]\nurl = '{}?application_name=side'\npassword = '{}'",
        postgres.url(),
        Postgres::PASSWORD
    );
    let app = app_with(&postgres, "delete from visits", &side);
    let hang_up =
        "sql select pg_terminate_backend(pid, 10000) from pg_stat_activity where application_name = 'wasmboot'";
    let script = format!("{write} | begin [call side [{hang_up}] | {write}]");
    assert_contains(&perform(&app, &script, &[]), "ok(");
    assert_eq!(postgres.psql("select count(*) from visits"), "2");
}

fn lose_a_first_write(postgres: Postgres) {
    let app = app_with(&postgres, "create table visits (n serial)", "");
    let relay = Relay::new(&postgres);
    block_on(async {
        let application = app.builder().property("app.datasource.url", relay.url());
        let application = application.start().await.unwrap();
        let script = "begin [sql insert into visits default values]";
        clerk(&application, "clerk", script).await.unwrap();
        relay.cut_at("INSERT 0 1");
        assert_contains(
            &clerk(&application, "clerk", script).await.unwrap_err(),
            "connection closed",
        );
        application.close().await;
    });
    // No rollback undoes a sequence's step, so it counts the runs.
    assert_eq!(
        postgres.psql("select count(*), max(last_value) from visits, visits_n_seq"),
        "1|2"
    );
}

fn execute_an_end(postgres: Postgres) {
    let app = app_with(
        &postgres,
        "create table visits (n int)",
        "[app.datasource]\npool.max = 1",
    );
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let run = async |script: &str| clerk(&application, "clerk", script).await.unwrap();
        let write = "sql insert into visits values (1)";
        for statement in ["execute \"END\"", "do $$ begin execute 'execute \"END\"'; end $$"] {
            // The connection has both committed and rolled back before.
            run(&format!(
                "begin [sql delete from visits] | try [begin [{write} | fail now]]"
            ))
            .await;
            let rollback = statement.replace("END", "rollback");
            assert_eq!(run(&format!("begin [{write} | kind {rollback}]")).await, "Invalid");
            let commit = statement.replace("END", "commit");
            run(&format!("try [begin [{write} | kind {commit} | fail now]]")).await;
            assert_eq!(postgres.psql("select count(*) from visits"), "1", "{statement}");
        }
        application.close().await;
    });
}

fn fail_over(mut primary: Postgres) {
    let app = app_with(&primary, "create table visits (n int)", "");
    let standby = primary.standby();
    let url = format!(
        "postgres://shop@127.0.0.1:{},127.0.0.1:{}/postgres",
        standby.port, primary.port
    );
    block_on(async {
        let application = app.builder().property("app.datasource.url", url).start().await.unwrap();
        let run = async |script: &str| clerk(&application, "clerk", script).await.unwrap();
        let write = "kind insert into visits values (1)";
        assert_eq!(run(write).await, "");
        for script in [write.to_owned(), format!("begin [{write}]")] {
            primary.stop();
            run("kind select 1").await;
            assert_eq!(
                run("rows select pg_is_in_recovery() as standby").await,
                "(standby=true)"
            );
            assert_eq!(run(write).await, "Invalid");
            assert_eq!(
                run("rows select pg_is_in_recovery() as standby").await,
                "(standby=true)"
            );
            primary.start(&[]);
            assert_eq!(run(&script).await, "");
        }
        application.close().await;
    });
    assert_eq!(primary.psql("select count(*) from visits"), "3");
}

fn name_the_database(database: &Database) {
    let app: App = database.app(&format!("{CLERK}\nfunctions.perform.route = 'POST /'"));
    let log = app.serve().stop();
    let shown = match database {
        Database::Sqlite => "data/default.db".to_owned(),
        Database::Postgres(postgres) => format!("PostgreSQL at 127.0.0.1:{}/postgres", postgres.port),
    };
    assert_contains(&log, &format!("Using the data source `default` ({shown})"));
}
