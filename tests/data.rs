//! Databases over time and under concurrency. The tests that need only a command are in `cases/data` and
//! `cases/transactions`.

mod disks;

use futures_util::future::join_all;
use libtest_mimic::Trial;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;

use crate::support::{
    App, Database, Postgres, Running, assert_contains, block_on, clerk, eventually_async, on_both, output, send, tools,
};

const CLERK: &str = "[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nfunctions.perform.route = 'POST /'";

pub fn all() -> Vec<Trial> {
    let with_postgres =
        |name: &str, test: fn(Postgres)| tools::trial(&format!("data::{name}"), move || Postgres::new().map(test));
    let on_postgres = [
        with_postgres("the_pool_recovers_after_the_database_restarts", recover),
        with_postgres("a_commit_whose_response_is_lost_is_not_retried", lose_a_commit),
        with_postgres("a_deadlock_is_detected_behind_another_session", wait_behind_another),
        with_postgres("tls_verification_follows_sslmode", use_tls),
        tools::trial("data::tls_accepts_an_x509_v1_certificate", use_a_plain_certificate),
        with_postgres("a_user_who_may_not_create_tables_can_start", start_as_a_plain_user),
        with_postgres(
            "a_serialization_failure_ends_the_transaction_and_is_retried",
            retry_contention,
        ),
    ];
    let both = [
        on_both(
            "data::replicas_that_start_together_apply_each_migration_once",
            migrate_together,
        ),
        on_both(
            "data::a_shutdown_rolls_back_interrupted_transactions",
            interrupt_a_transaction,
        ),
        on_both("data::concurrent_increments_are_all_counted", increment),
        on_both(
            "data::a_usually_fast_query_may_be_slow_or_fail",
            run_a_fast_query_slowly,
        ),
        on_both("data::now_is_constant_within_a_transaction", read_the_clock),
        on_both("data::a_client_is_told_which_field_holds_a_nul", send_a_nul),
        on_both("data::a_table_of_a_newer_format_is_refused", open_a_newer_format),
        on_both(
            "data::a_transaction_stays_read_only_after_a_refused_write",
            stay_read_only,
        ),
    ];
    both.into_iter()
        .flatten()
        .chain(on_postgres)
        .chain(disks::trials())
        .chain([Trial::test("data::the_sqlite_wal_is_truncated", || {
            truncate_the_wal();
            Ok(())
        })])
        .collect()
}

fn perform(app: &App, script: &str, properties: &[&str]) -> String {
    let (_, text, log) = output(
        app.command(&["call", "clerk", &format!("perform({script:?})")])
            .args(properties),
    );
    log + &text
}

fn migrate_together(database: &Database) {
    let app = database.app(CLERK);
    app.write("migrations/V1__log.sql", "create table log (version int)");
    for version in 2..20 {
        app.write(
            &format!("migrations/V{version}__add.sql"),
            format!("insert into log values ({version})"),
        );
    }
    let outputs = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| perform(&app, "rows select count(*) as n from log", &[])))
            .map(|replica| replica.join().unwrap())
    });
    for output in outputs.iter() {
        assert_contains(output, "(n=18)");
    }
    assert_eq!(outputs.concat().matches("Applied").count(), 19);
}

/// Returns an application that creates each of wasmboot's internal tables that its database supports.
fn app_with_internal_tables(database: &Database) -> App {
    let app = database.app(&format!(
        "{CLERK}\nfunctions.tick.schedule = '@yearly'\n[beans.keeper]\nsource = 'keeper.wasm'\nallow.keyvalue = ['default']"
    ));
    app.write("migrations/V1__log.sql", "create table log (line int)");
    app.write("admin.toml", format!("app.datasource.migrations = ''\n{CLERK}"));
    app
}

/// Performs a script in an application that needs none of wasmboot's own tables.
fn perform_as_admin(app: &App, script: &str) -> String {
    let (_, text, log) = output(&mut app.command(&["call", "admin.toml", "clerk", &format!("perform({script:?})")]));
    assert!(text.starts_with("ok("), "{text}{log}");
    text
}

fn open_a_newer_format(database: &Database) {
    let app = app_with_internal_tables(database);
    app.serve().stop();
    let count = if let Database::Sqlite = database { 2 } else { 3 };
    assert_contains(
        &perform_as_admin(
            &app,
            "rows select count(*) as n from wasmboot_formats where version = 1",
        ),
        &format!("(n={count})"),
    );
    for table in &["wasmboot_migrations", "wasmboot_keyvalue", "wasmboot_schedules"][..count] {
        let set = |version| format!("sql update wasmboot_formats set version = {version} where name = '{table}'");
        // A later release may have dropped the table, and this one must not create it again.
        perform_as_admin(&app, &format!("{} | sql alter table {table} rename to moved", set(2)));
        let mut refused = Running::new(app.command(&["run", "--server.port=0"]));
        let line = refused.wait_for("error[newer-format]");
        assert_contains(&line, &format!("the table `{table}` of the data source `default`"));
        assert_contains(&line, "is of the format 2, and this wasmboot reads 1");
        assert_eq!(refused.finish().0, 1);
        perform_as_admin(&app, &format!("{} | sql alter table moved rename to {table}", set(1)));
    }
    perform_as_admin(&app, "sql drop table wasmboot_keyvalue");
    assert_contains(
        &perform(&app, "rows select count(*) as n from wasmboot_keyvalue", &[]),
        "(n=0)",
    );
}

fn start_as_a_plain_user(postgres: Postgres) {
    let database = Database::Postgres(postgres);
    let app = app_with_internal_tables(&database);
    app.serve().stop();
    perform_as_admin(
        &app,
        "sql create user plain password 'plain-one' | sql revoke create on schema public from public \
         | sql grant select on all tables in schema public to plain",
    );
    let login = ["--app.datasource.username=plain", "--app.datasource.password=plain-one"];
    app.serve_with(&login).stop();
    perform_as_admin(&app, "sql revoke select on wasmboot_formats from plain");
    assert_contains(
        &perform(&app, "", &login),
        "permission denied for table wasmboot_formats",
    );
}

fn stay_read_only(database: &Database) {
    let app = database.app(CLERK);
    app.write("migrations/V1__log.sql", "create table log (line int)");
    let write = "kind insert into log values (1)";
    let script = format!("begin read-only [{write} | {write}] | rows select count(*) as n from log");
    assert_contains(&perform(&app, &script, &[]), "Invalid; Invalid; (n=0)");
}

fn interrupt_a_transaction(database: &Database) {
    let app = database.app(CLERK);
    app.write("migrations/V1__log.sql", "create table log (line int)");
    let mut server: Running = app.serve_with(&[
        "--app.lifecycle.timeout-per-shutdown-phase=200ms",
        "--beans.clerk.transactional=true",
    ]);
    let address = server.address;
    let endless = "with recursive n(i) as (select 1 union all select i + 1 from n) select count(*) from n";
    let script =
        json!({ "script": format!("sql insert into log values (1) | log [say written] | rows {endless}") }).to_string();
    let client = std::thread::spawn(move || {
        send(
            address,
            "POST /",
            &["content-type: application/json"],
            script.as_bytes(),
        )
        .map(|response| response.status)
    });
    server.wait_for("written");
    assert_contains(&server.stop(), "are cut off");
    assert_ne!(client.join().unwrap().ok(), Some(200));
    // The table can be dropped only if nothing holds a lock on it any more.
    assert_contains(
        &perform(&app, "rows select count(*) as n from log | sql drop table log", &[]),
        "ok(\"(n=0)\")",
    );
}

fn increment(database: &Database) {
    let app = database.app("[beans.keeper]\nsource = 'keeper.wasm'\nallow.keyvalue = ['default']");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let arguments = [json!(""), json!("add n 1")];
        let sums = join_all((0..100).map(|_| application.call("keeper", "second", &arguments))).await;
        let mut sums: Vec<u32> = sums
            .into_iter()
            .map(|sum| sum.unwrap()["ok"].as_str().unwrap().parse().unwrap())
            .collect();
        sums.sort_unstable();
        assert_eq!(sums, Vec::from_iter(1..=100));
        application.close().await;
    });
}

/// SQLite runs a query that has been fast on its caller's thread, and restarts it on another if it takes long.
fn run_a_fast_query_slowly(database: &Database) {
    let app = database.app(CLERK);
    app.write("migrations/V1__log.sql", "create table log (line int)");
    let read = "rows with recursive n(i) as (select 1 union all select i + 1 from n where i < abs(cast(? as bigint))) \
                select count(*) + (select count(*) from log) as n from n <- ";
    let quick = format!("{read}1 | ").repeat(20);
    let slow = format!("{quick}{read}100000");
    let overflow = format!("{quick}try [{read}{}]", i64::MIN);
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let last = async |script: &str| {
            let outputs = clerk(&application, "clerk", script).await.unwrap();
            outputs.rsplit("; ").next().unwrap().to_owned()
        };
        assert_eq!(last(&slow).await, "(n=100000)");
        assert_contains(&last(&overflow).await, "caught");
        let insert = "sql insert into log values (1)";
        assert_eq!(
            last(&format!("begin [{insert} | {overflow} | {insert} | {slow}]")).await,
            "(n=100002)"
        );
        assert_eq!(last(&format!("{read}1")).await, "(n=3)");
        application.close().await;
    });
}

fn send_a_nul(database: &Database) {
    let app = database.app(&format!("{CLERK}\nfunctions.look-up.route = 'GET /{{id}}'"));
    let server = app.serve();
    let body = json!({ "script": "rows select cast(? as text) <- a\0b" }).to_string();
    for (target, body) in [("POST /", &*body), ("GET /1?script=say+%00", "")] {
        let response = send(
            server.address,
            target,
            &["content-type: application/json"],
            body.as_bytes(),
        )
        .unwrap();
        assert_eq!(response.status, 400);
        assert_contains(
            &response.text(),
            r#""field":"script","message":"must not hold a NUL character""#,
        );
    }
}

fn read_the_clock(database: &Database) {
    let app = database.app(CLERK);
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let count_times = async |script: &str| {
            let outputs = clerk(&application, "clerk", script).await.unwrap();
            std::collections::HashSet::<_>::from_iter(outputs.split("; ")).len()
        };
        // The clock advances during each sleep.
        let often = "rows select now() as t | sleep 2 | ".repeat(10);
        assert_eq!(count_times(&often).await, 10);
        assert_eq!(count_times(&format!("begin [{often}] | begin [{often}]")).await, 2);
        application.close().await;
    });
}

fn truncate_the_wal() {
    let app = App::new(CLERK);
    app.write("migrations/V1__log.sql", "create table log (line blob)");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let size_after = async |bytes: u32| {
            let script = format!("sql insert into log values (zeroblob({bytes}))");
            clerk(&application, "clerk", &script).await.unwrap();
            app.path("data/default.db-wal").metadata().unwrap().len()
        };
        assert!(size_after(20_000_000).await > 20_000_000);
        assert!(size_after(1).await <= 8 << 20);
        application.close().await;
    });
}

fn recover(mut postgres: Postgres) {
    let app = App::new(CLERK);
    postgres.configure(&app);
    app.write("migrations/V1__log.sql", "create table log (line int)");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let insert = || {
            clerk(
                &application,
                "clerk",
                "begin [sql insert into log values (1) | sleep 50]",
            )
        };
        assert!(join_all((0..10).map(|_| insert())).await.iter().all(Result::is_ok));

        let interrupted = clerk(
            &application,
            "clerk",
            "begin [sql insert into log values (2) | sql select pg_sleep(20)]",
        );
        let crash = async {
            let count_running = "rows select count(*) as n from pg_stat_activity where wait_event = 'PgSleep'";
            eventually_async("the statement runs", async || {
                clerk(&application, "clerk", count_running).await.unwrap() == "(n=1)"
            })
            .await;
            postgres.stop();
        };
        assert!(tokio::join!(interrupted, crash).0.is_err());
        assert_eq!(
            clerk(&application, "clerk", "kind select 1").await.unwrap(),
            "Unavailable"
        );

        postgres.start(&[]);
        assert!(join_all((0..10).map(|_| insert())).await.iter().all(Result::is_ok));
        assert_eq!(
            clerk(&application, "clerk", "rows select sum(line) as n from log")
                .await
                .unwrap(),
            "(n=20)"
        );
        application.close().await;
    });
}

fn retry_contention(postgres: Postgres) {
    let app = App::new(&format!(
        "{CLERK}\nfunctions.perform.transactional.isolation = 'serializable'\nfunctions.perform.retry = {{ attempts = 100, delay = '1ms', multiplier = 1, jitter = '50ms' }}"
    ));
    postgres.configure(&app);
    app.write("migrations/V1__log.sql", "create table log (line bigint)");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        // The script swallows the error, which must not let the rest of the transaction commit.
        let script = "sql select count(*) from log | sleep 20 | try [sql insert into log select count(*) from log]";
        for outcome in join_all((0..8).map(|_| clerk(&application, "clerk", script))).await {
            assert_eq!(outcome.as_deref(), Ok(""));
        }
        assert_eq!(
            clerk(&application, "clerk", "rows select count(distinct line) as n from log")
                .await
                .unwrap(),
            "(n=8)"
        );
        application.close().await;
    });
}

fn use_tls(mut postgres: Postgres) {
    let app = App::new(CLERK);
    postgres.configure(&app);
    let port = postgres.port;
    let connect = |host: &str, options: &str| {
        perform(
            &app,
            "rows select ssl from pg_stat_ssl where pid = pg_backend_pid()",
            &[&format!(
                "--app.datasource.url=postgres://shop@{host}:{port}/postgres?{options}"
            )],
        )
    };
    assert_contains(&connect("127.0.0.1", ""), "ssl=false");
    assert_contains(&connect("127.0.0.1", "sslmode=require"), "does not support TLS");

    let issuer = |file: &str| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, file);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        app.write(file, issuer.pem());
        issuer
    };
    let own = issuer("ca.pem");
    issuer("other.pem");
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["localhost".to_owned()])
        .unwrap()
        .signed_by(&key, &own)
        .unwrap();
    let files = [
        format!("ssl-cert-file={}", postgres.write("cert.pem", &certificate.pem())),
        format!("ssl-key-file={}", postgres.write("key.pem", &key.serialize_pem())),
    ];
    postgres.stop();
    postgres.start(&["ssl=on", &files[0], &files[1]]);

    for (host, options, expected) in [
        ("127.0.0.1", "", "ssl=true"),
        ("127.0.0.1", "sslmode=disable", "ssl=false"),
        ("", "hostaddr=127.0.0.1&ssl=true", "ssl=true"),
        ("127.0.0.1", "sslmode=require&channel_binding=require", "ssl=true"),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=ca.pem", "ssl=true"),
        ("localhost", "sslmode=verify-full&sslrootcert=ca.pem", "ssl=true"),
        (
            "127.0.0.1",
            "sslmode=verify-full&sslrootcert=ca.pem",
            "not valid for name",
        ),
        ("localhost", "sslmode=require&sslrootcert=other.pem", "UnknownIssuer"),
        ("localhost", "sslmode=verify-full", "UnknownIssuer"),
        ("localhost", "sslrootcert=app.toml", "holds no certificate"),
    ] {
        assert_contains(&connect(host, options), expected);
    }
}

fn use_a_plain_certificate() -> Result<(), String> {
    tools::on_path("openssl")?;
    let mut postgres = Postgres::new()?;
    let app = App::new(CLERK);
    postgres.configure(&app);
    // Since OpenSSL 3.2, a certificate of version 1 needs `-x509v1`.
    let make = "new='openssl req -new -nodes -newkey rsa:2048 -subj /CN=localhost -keyout key.pem'; \
                $new -x509 -x509v1 -out cert.pem || \
                { $new -out request.pem; openssl x509 -req -in request.pem -signkey key.pem -out cert.pem; }; \
                openssl x509 -in cert.pem -text";
    let (_, shown, _) = output(
        std::process::Command::new("sh")
            .args(["-c", make])
            .current_dir(app.folder()),
    );
    assert_contains(&shown, "Version: 1");
    let [certificate, key] = ["cert", "key"].map(|kind| {
        let text = std::fs::read_to_string(app.path(&format!("{kind}.pem"))).unwrap();
        format!("ssl-{kind}-file={}", postgres.write(kind, &text))
    });
    postgres.stop();
    postgres.start(&["ssl=on", &certificate, &key]);
    let script = "rows select ssl from pg_stat_ssl where pid = pg_backend_pid()";
    assert_contains(&perform(&app, script, &[]), "ssl=true");
    Ok(())
}

/// The application reaches its server through a proxy, which closes the connection in place of forwarding the response
/// to a commit.
fn lose_a_commit(postgres: Postgres) {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpListener, TcpStream};
    let app = App::new(&format!(
        "{CLERK}\nfunctions.perform.transactional = true\nfunctions.perform.retry = true"
    ));
    postgres.configure(&app);
    app.write("migrations/V1__log.sql", "create table log (line bigint)");
    perform(&app, "", &[]);
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = postgres.port;
    let url = format!(
        "--app.datasource.url=postgres://shop@{}/postgres?sslmode=disable",
        relay.local_addr().unwrap()
    );
    std::thread::spawn(move || {
        for mut client in relay.incoming().flatten() {
            let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let mut from = client.try_clone().unwrap();
            let mut to = server.try_clone().unwrap();
            std::thread::spawn(move || {
                _ = std::io::copy(&mut from, &mut to);
                to.shutdown(Shutdown::Write)
            });
            std::thread::spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok(count @ 1..) = server.read(&mut buffer)
                    && !buffer[..count].windows(6).any(|word| word == b"COMMIT")
                {
                    _ = client.write_all(&buffer[..count]);
                }
                client.shutdown(Shutdown::Both)
            });
        }
    });
    let (_, _, log) = output(&mut app.command(&["call", "clerk", "perform(\"sql insert into log values (1)\")", &url]));
    assert_contains(&log, "it is not known whether");
    assert_contains(&perform(&app, "rows select count(*) as n from log", &[]), "n=1");
}

fn wait_behind_another(postgres: Postgres) {
    let app = App::new(&format!(
        "{CLERK}\n[beans.other]\nsource = 'clerk.wasm'\nallow.datasources = ['default']"
    ));
    postgres.configure(&app);
    app.write(
        "migrations/V1__log.sql",
        "create table log (line bigint); insert into log values (1)",
    );
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let update = "sql update log set line = 2";
        // The division fails until the other session waits for the row.
        let other_is_queued = "rows select 1 / count(*) from pg_locks where not granted";
        let outer = format!("begin [{update} | until [{other_is_queued}] | try [begin requires-new [{update}]]]");
        let queued = async {
            eventually_async("the row is locked", async || {
                let lock = clerk(&application, "other", "kind select * from log for update nowait").await;
                lock.unwrap() == "Contention"
            })
            .await;
            clerk(&application, "other", update).await
        };
        let (outer, queued) = tokio::join!(clerk(&application, "clerk", &outer), queued);
        assert!(outer.unwrap().contains("would wait for ever") && queued.is_ok());
        application.close().await;
    });
}
