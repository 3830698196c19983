//! Outages of Redis and PostgreSQL, and the recovery from them.

use rustix::process::Signal;

use super::replicas::{CACHED, perform, replica, visit};
use super::{json, ready};
use crate::support::{App, Postgres, Server, assert_contains, eventually, free_address, get, output};

crate::trials![
    the_application_recovers_from_a_redis_outage,
    the_application_recovers_from_a_postgres_outage,
    redis_is_needed_at_the_start_and_may_have_tls,
    keys_of_a_newer_format_are_refused,
    a_replica_of_redis_and_a_cluster_are_refused,
    a_loading_redis_is_reported,
    a_user_of_redis_needs_no_password,
    an_increment_without_a_response_is_not_retried,
];

const DETAILS: &str = "--management.endpoint.health.show-details=always";

fn the_application_recovers_from_a_redis_outage() -> Result<(), String> {
    let mut redis = Server::redis()?;
    let app = App::new(&format!("{CACHED}\n[beans.pages]\nsource = 'controller.wasm'"));
    let server = ready(replica(&app, &redis.variables(), &[DETAILS]));
    let health = || json(server.address, "/actuator/health/redis")["status"].clone();
    let mut cookie = String::new();
    visit(server.address, "GET /session/set?text=kept", &mut cookie);
    assert_eq!(perform(&server, "call a look-up 1 [say cached]"), "cached");

    // Redis is stopped in the first round. In the second it accepts connections but does not respond.
    for is_silent in [false, true] {
        if is_silent {
            redis.signal(Signal::STOP)
        } else {
            redis.stop()
        }
        assert_eq!(
            (health(), get(server.address, "/actuator/health/liveness").0),
            ("DOWN".into(), 200)
        );
        let answers = ["GET /session/get", "GET /session/set?text=lost", "GET /hello/Ada"]
            .map(|target| visit(server.address, target, &mut cookie));
        assert_eq!(answers, ["503", "503", "Hello, Ada!"]);
        assert_eq!(
            visit(server.address, "GET /session/set?text=new", &mut String::new()),
            "503"
        );
        assert_eq!(perform(&server, "call a look-up 1 [say loaded]"), "loaded");
        assert_contains(&perform(&server, "try [call a change 1 []]"), "Redis at");

        if is_silent {
            redis.signal(Signal::CONT)
        } else {
            redis.start()
        }
        eventually("it is healthy", || health() == "UP");
        assert_eq!(
            [
                visit(server.address, "GET /session/get", &mut cookie),
                perform(&server, "call a look-up 1 [say loaded]")
            ],
            ["kept", "cached"]
        );
    }
    Ok(())
}

fn the_application_recovers_from_a_postgres_outage() -> Result<(), String> {
    let mut postgres = Postgres::new()?;
    let app = App::new(
        "[beans.web]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nfunctions.perform.route = 'GET /do'\nfunctions.change = { route = 'GET /change/{id}', transactional = true }",
    );
    postgres.configure(&app);
    let server = ready(app.serve_with(&[DETAILS]));
    let state = || {
        (
            get(server.address, "/actuator/health").0,
            get(server.address, "/change/1?script=rows+select+1").0,
            perform(&server, "say fine"),
        )
    };
    assert_eq!(
        json(server.address, "/actuator/health/db")["details"]["database"],
        "PostgreSQL"
    );
    postgres.stop();
    assert_eq!(state(), (503, 503, "fine".to_owned()));

    let silent = std::net::TcpListener::bind(("127.0.0.1", postgres.port)).unwrap();
    assert_contains(
        &String::from_iter(perform(&server, "reversed [try [rows select 1]]").chars().rev()),
        "did not answer within the `connect_timeout`",
    );
    assert_eq!(state(), (503, 503, "fine".to_owned()));
    drop(silent);
    postgres.start(&[]);
    eventually("it has recovered", || state() == (200, 200, "fine".to_owned()));

    Ok(())
}

fn redis_is_needed_at_the_start_and_may_have_tls() -> Result<(), String> {
    let app = App::new(KEEPER);
    let (own, other) = [(); 2]
        .map(|()| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap())
        .into();
    app.write("own.pem", own.cert.pem() + &own.signing_key.serialize_pem());
    app.write("other.pem", other.cert.pem());
    let pem = app.path("own.pem").display().to_string();
    let redis = Server::new(
        "redis-server",
        "config",
        &format!(
            "bind 127.0.0.1\nport 0\ntls-port PORT\ntls-cert-file {pem}\ntls-key-file {pem}\ntls-auth-clients no\nrequirepass right-one"
        ),
    )?;
    let call = |url: String, roots: &str| {
        let (_, result, log) = output(
            app.command(&["call", "keeper", "first(\"\", \"add n 1\")"])
                .env("APP_REDIS_URL", url)
                .env("SSL_CERT_FILE", roots)
                .env_remove("SSL_CERT_DIR"),
        );
        assert!(!log.contains("-one"), "{log}");
        result + &log
    };
    let url = |password: &str| format!("rediss://:{password}@localhost:{}", redis.address.port());
    assert_contains(&call(url("right-one"), "own.pem"), "ok(\"1\")");
    assert_contains(&call(url("right-one"), "other.pem"), "certificate");
    assert_contains(&call(url("wrong-one"), "own.pem"), "WRONGPASS");
    assert_contains(
        &call(format!("redis://{}", free_address()), "own.pem"),
        "see that the server runs",
    );
    assert_contains(&call("localhost:6379".to_owned(), "own.pem"), "is not a Redis URL");
    Ok(())
}

const KEEPER: &str = "app.name = 'application'\napp.keyvalue.store = 'redis'\n\
    [beans.keeper]\nsource = 'keeper.wasm'\nallow.keyvalue = ['default']\nfunctions.first.route = 'GET /do'";
const INCREMENT: &str = "/do?bucket=default&words=add+n+1";

/// Returns the log of a start that must fail.
fn refusal(app: &App, redis: &Server) -> String {
    let (code, _, log) = output(
        app.command(&["call", "keeper", "first(\"\", \"add n 1\")"])
            .envs(redis.variables()),
    );
    assert_eq!(code, 1, "{log}");
    log
}

fn keys_of_a_newer_format_are_refused() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(KEEPER);
    let server = ready(replica(&app, &redis.variables(), &[DETAILS]));
    assert_eq!(redis.redis_cli(&["getset", "application:format", "2"]), "1\n");
    let log = refusal(&app, &redis);
    assert_contains(&log, "error[newer-format]");
    assert_contains(&log, "its keys are of the format 2, and this wasmboot reads 1");

    // A running replica finds out through its health check.
    eventually("it is down", || {
        json(server.address, "/actuator/health/redis")["status"] == "DOWN"
    });
    assert_ne!(get(server.address, INCREMENT).0, 200);
    assert_eq!(redis.redis_cli(&["keys", "*keyvalue*"]), "\n");
    redis.redis_cli(&["set", "application:format", "1"]);
    eventually("it counts", || get(server.address, INCREMENT) == (200, "1".to_owned()));
    Ok(())
}

fn a_replica_of_redis_and_a_cluster_are_refused() -> Result<(), String> {
    let redis = Server::redis()?;
    let primary = Server::redis()?;
    let app = App::new(KEEPER);
    let server = ready(replica(&app, &redis.variables(), &[DETAILS]));
    redis.redis_cli(&["replicaof", "127.0.0.1", &primary.address.port().to_string()]);
    assert_contains(&refusal(&app, &redis), "it is a read-only replica");
    eventually("it is down", || {
        json(server.address, "/actuator/health/redis")["status"] == "DOWN"
    });
    // The replica lacks the primary's password, so its link is down.
    redis.redis_cli(&["config", "set", "replica-serve-stale-data", "no"]);
    assert_contains(&refusal(&app, &redis), "it is a read-only replica");
    redis.redis_cli(&["replicaof", "no", "one"]);
    eventually("it counts", || get(server.address, INCREMENT) == (200, "1".to_owned()));

    let config = format!(
        "bind 127.0.0.1\nport PORT\nrequirepass '{}'\ncluster-enabled yes\ncluster-port {}",
        redis.variables()[1].1,
        free_address().port()
    );
    assert_contains(
        &refusal(&app, &Server::new("redis-server", "config", &config)?),
        "it is part of a cluster",
    );
    Ok(())
}

fn a_loading_redis_is_reported() -> Result<(), String> {
    let mut redis = Server::redis()?;
    let app = App::new(KEEPER);
    let fill = "for at = 1, 3000 do redis.call('set', at, string.rep('x', 2000)) end";
    redis.redis_cli(&["eval", fill, "0"]);
    redis.redis_cli(&["config", "set", "rdbcompression", "no"]);
    redis.redis_cli(&["save"]);
    redis.stop();
    redis.configure(&format!(
        "bind 127.0.0.1\nport PORT\nrequirepass '{}'\nsave ''\nkey-load-delay 40000\nloading-process-events-interval-bytes 1024",
        redis.variables()[1].1
    ));
    redis.start();
    let log = refusal(&app, &redis);
    assert_contains(&log, "it is still loading its data");
    assert_contains(&log, "start again once");
    Ok(())
}

fn a_user_of_redis_needs_no_password() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(KEEPER);
    redis.redis_cli(&["acl", "setuser", "ada", "on", "nopass", "~application:*", "+@all"]);
    let call = |user: &str| {
        let url = format!("--app.redis.url=redis://{user}@{}", redis.address);
        let (_, result, log) = output(&mut app.command(&["call", "keeper", "first(\"\", \"add n 1\")", &url]));
        result + &log
    };
    assert_contains(&call("ada"), "ok(\"1\")");
    assert_contains(&call("nobody"), "WRONGPASS");
    Ok(())
}

fn an_increment_without_a_response_is_not_retried() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(KEEPER);
    let arguments = ["--app.redis.timeout=2s", "--beans.keeper.functions.first.retry=true"];
    let server = replica(&app, &redis.variables(), &arguments);
    let add = || get(server.address, INCREMENT);
    assert_eq!(add(), (200, "1".to_owned()));
    redis.redis_cli(&["client", "pause", "600000", "write"]);
    assert_eq!(add().0, 500);
    redis.redis_cli(&["client", "unpause"]);
    let log = server.stop();
    assert!(!log.contains("is repeated"), "{log}");
    Ok(())
}
