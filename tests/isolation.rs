//! `wasmboot test` reaches nothing real, and applications that share a server do not mix.

use std::process::Command;

use crate::support::{App, Database, Postgres, Server, assert_contains, block_on, output, perform, succeed};

crate::trials![
    a_test_does_not_connect_to_redis,
    a_test_writes_no_real_folder_or_log,
    a_test_cannot_turn_its_isolation_off,
    a_test_of_a_host_leaves_its_tenants_databases_alone,
    redis_needs_a_name_or_a_prefix,
    schedules_in_a_shared_schema_need_an_application_name,
];

const CLERK: &str = "[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\n";

fn log_of(command: &mut Command) -> String {
    let (_, text, log) = output(command);
    text + &log
}

fn a_test_does_not_connect_to_redis() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(&format!(
        "app.keyvalue.store = 'redis'
         management.endpoint.health.group.readiness.include = ['redis']
         {CLERK}functions.tick.schedule.fixed-rate = '10ms'
         functions.look-up.cache.key = 'id'
         [beans.pages]\nsource = 'controller.wasm'
         [beans.keeper]\nsource = 'keeper.wasm'\nallow.keyvalue = ['default']\nfunctions.first.transactional = true"
    ));
    let tests = r#"
        [[test]]
        name = "all that is kept in Redis"
        step = [
            { call = 'keeper.first("", "get balance | set balance 0")', expect.contains = "none" },
            { call = 'keeper.first("", "set x 1 | trap")', expect.fails = "trap" },
            { call = 'keeper.first("", "get x")', expect.returns = 'ok("1")' },
            { call = 'clerk.look-up(1, "say cached")' },
            { request = "GET /session/set?text=kept" },
            { request = "GET /session/get", expect.contains = "kept" },
            { request = "GET /actuator/health/readiness" },
        ]"#;
    let url = format!("properties.app.redis.url = 'redis://{}'", redis.address);
    app.write("tests/plain.toml", tests);
    app.write("tests/insisting.toml", format!("{url}\n{tests}"));
    redis.redis_cli(&["hset", "application:keyvalue:default", "balance", "100"]);
    redis.redis_cli(&["config", "resetstat"]);
    assert_contains(&succeed(app.command(&["test"]).envs(redis.variables())), "2 passed");
    assert_contains(&redis.redis_cli(&["info", "stats"]), "total_connections_received:1\r");
    assert!(!app.path("data").exists());
    Ok(())
}

fn a_test_writes_no_real_folder_or_log() {
    let app = App::new(
        "logging.file.name = 'real.log'
         [beans.writer]\nsource = 'actor.wasm'\nallow.files = { '/up' = 'uploads', '/new' = 'new', '/seed' = 'tests/seed' }
         [beans.reader]\nsource = 'actor.wasm'
         allow.files = { '/up' = { path = 'link', read-only = true }, '/docs' = { path = 'docs', read-only = true } }",
    );
    for file in ["uploads/a", "tests/seed/a", "docs/a"] {
        app.write(file, "real");
    }
    std::os::unix::fs::symlink("uploads", app.path("link")).unwrap();
    block_on(async {
        for _ in 0..2 {
            let application = app.builder().for_test().start().await.unwrap();
            assert!(perform(&application, "writer", "read /up/a").await.is_err());
            assert_eq!(perform(&application, "writer", "read /seed/a").await.unwrap(), "real");
            for folder in ["up", "new", "seed"] {
                perform(&application, "writer", &format!("write /{folder}/a test"))
                    .await
                    .unwrap();
            }
            assert_eq!(perform(&application, "reader", "read /up/a").await.unwrap(), "test");
            assert_eq!(perform(&application, "reader", "read /docs/a").await.unwrap(), "real");
            application.close().await;
        }
    });
    app.write(
        "tests/t.toml",
        "[[test]]\nname = 'writes'\ncall = 'writer.perform(\"write /up/a test\")'",
    );
    std::fs::create_dir(app.path("tmp")).unwrap();
    succeed(app.command(&["test"]).env("TMPDIR", app.path("tmp")));
    for file in ["uploads/a", "tests/seed/a"] {
        assert_eq!(std::fs::read_to_string(app.path(file)).unwrap(), "real");
    }
    assert!(!app.path("new").exists() && !app.path("real.log").exists());
    assert_eq!(std::fs::read_dir(app.path("tmp")).unwrap().count(), 0);
}

fn a_test_cannot_turn_its_isolation_off() {
    let app = App::new(CLERK);
    let test = "[[test]]\nname = 'writes'\ncall = 'clerk.perform(\"sql create table t (n)\")'";
    app.write("tests/t.toml", test);
    succeed(
        app.command(&["test", "--app.data.temporary=false"])
            .env("APP_DATA_TEMPORARY", "false"),
    );
    for properties in [
        "app.data.temporary = false\napp.datasource.url = 'sqlite:real.db'",
        "app.data.temporary = false\ntenants.datasources.default.url = 'sqlite:real.db'",
        "logging.file.name = 'real.log'",
    ] {
        app.write("tests/t.toml", format!("[properties]\n{properties}\n{test}"));
        assert_contains(&log_of(&mut app.command(&["test"])), "a test cannot set");
    }
    assert!(
        ["data", "real.db", "real.log"]
            .iter()
            .all(|file| !app.path(file).exists())
    );

    // The data folder is copied for a test that asks for what is stored.
    let call = |script: &str| succeed(&mut app.command(&["call", "clerk", &format!("perform({script:?})")]));
    call("sql create table stored (n)");
    let dropping = test.replace("create table t (n)", "drop table stored");
    app.write(
        "tests/t.toml",
        format!("properties.app.data.temporary = false\n{dropping}"),
    );
    succeed(&mut app.command(&["test"]));
    assert_contains(&call("rows select count(*) as n from stored"), "n=0");
}

fn a_test_of_a_host_leaves_its_tenants_databases_alone() -> Result<(), String> {
    let server = Postgres::new()?;
    let url = server.url().replace("shop@", "shop:p%40ss%3Aw%2Frd@");
    let host = App::new(&format!("[tenants]\nroute = 'path'\ndatasources.default.url = '{url}'"));
    let tenant = format!("{CLERK}functions.perform.route = 'GET /do'");
    host.write("tenants/acme/app.toml", &tenant);
    crate::support::guests::write_guests(&host.path("tenants/acme"), &tenant);
    host.write(
        "tenants/acme/migrations/V1__t.sql",
        "create table made_by_a_test (n int)",
    );
    let test = "request = 'GET /acme/do?script=rows+select+count(*)+as+n+from+made_by_a_test'\nexpect.contains = 'n=0'";
    host.write("tests/t.toml", format!("[[test]]\nname = 'reads'\n{test}"));
    succeed(&mut host.command(&["test"]));

    let real = Database::Postgres(server);
    let count = "perform(\"rows select count(*) as n from pg_class where relname = 'made_by_a_test'\")";
    assert_contains(&succeed(&mut real.app(CLERK).command(&["call", "clerk", count])), "n=0");
    assert!(!host.path("data").exists());
    Ok(())
}

fn redis_needs_a_name_or_a_prefix() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(CLERK);
    let start = |arguments: &[&str]| log_of(app.command(arguments).envs(redis.variables()).env_remove("APP_NAME"));
    let call = |property: &str| start(&["call", "clerk", "perform(\"\")", property]);
    assert_contains(&start(&["check"]), "error[unnamed-application]");
    for property in ["--app.name=", "--app.redis.prefix="] {
        assert_contains(&call(property), "error[unnamed-application]");
    }
    assert_eq!(redis.redis_cli(&["dbsize"]), "0\n");
    for property in ["--app.name=shop", "--app.redis.prefix=application:"] {
        assert_contains(&call(property), "ok(");
    }
    assert_eq!(redis.redis_cli(&["exists", "shop:format", "application:format"]), "2\n");
    Ok(())
}

fn schedules_in_a_shared_schema_need_an_application_name() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let app = database.app(&format!("{CLERK}functions.tick.schedule = '@yearly'"));
    assert_contains(&log_of(&mut app.command(&["run"])), "error[unnamed-application]");
    succeed(&mut app.command(&["check", "--app.name=shop"]));
    app.write("migrations/V1__own.sql", "create table own (n int)");
    succeed(&mut app.command(&["check"]));
    Ok(())
}
