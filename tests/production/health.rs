//! The health, its groups, and readiness over an application's life.

use std::io::{Read, Write};

use rustix::process::Signal;
use serde_json::json;

use super::{json, management_address, ready};
use crate::support::{App, PendingRequest, Running, assert_contains, connect, eventually, get, output};

crate::trials![
    a_beans_health_check_is_a_health_component,
    a_busy_bean_keeps_the_health_that_it_had,
    probes_wait_for_no_filter_and_no_authenticator,
    groups_choose_their_components,
    readiness_waits_for_the_runners_and_turns_off_before_a_drain,
];

const VITALS: &str = "management.endpoint.health.show-details = 'always'\n[beans.pulse]\nsource = 'vitals+health.wasm'";

fn a_beans_health_check_is_a_health_component() {
    let app = App::new(VITALS);
    let server = ready(app.serve_with(&["--management.health.timeout=1s"]));
    let after = |how: &str| {
        get(server.address, &format!("/feel/{how}"));
        let (status, text) = get(server.address, "/actuator/health");
        (
            status,
            text.parse::<serde_json::Value>().unwrap()["components"]["pulse"].clone(),
        )
    };
    assert_eq!(
        after("fine"),
        (200, json!({ "status": "UP", "details": { "feels": "fine" } }))
    );
    for (how, reason) in [
        ("ill", "it feels ill"),
        ("dead", "trapped"),
        ("slow", "no answer within 1s"),
    ] {
        let (status, pulse) = after(how);
        assert_eq!((status, &pulse["status"]), (503, &json!("DOWN")));
        assert_contains(pulse["details"]["error"].as_str().unwrap(), reason);
        assert_eq!(
            ["liveness", "readiness"].map(|group| get(server.address, &format!("/actuator/health/{group}")).0),
            [200; 2]
        );
    }
    assert_eq!(after("fine").0, 200);
    assert_contains(&server.stop(), "The health of pulse is UP again");
}

fn a_busy_bean_keeps_the_health_that_it_had() {
    let app = App::new(VITALS);
    let pulse = |server: &Running| json(server.address, "/actuator/health/pulse");
    // The check waits in the first, and is turned away in the second.
    for queue in [100, 0] {
        let server = ready(app.serve_with(&[&format!("--beans.pulse.limits.queue={queue}")]));
        let pending = PendingRequest::start(server.address, "POST /hold");
        assert_eq!(pulse(&server)["status"], "UNKNOWN");
        assert_eq!(get(server.address, "/actuator/health").0, 200);
        assert_eq!(pending.finish().status, 200);
        eventually("the check has run", || pulse(&server)["status"] == "UP");

        for (how, status) in [("fine", "UP"), ("ill", "DOWN")] {
            get(server.address, &format!("/feel/{how}"));
            assert_eq!(pulse(&server)["status"], status);
            let pending = PendingRequest::start(server.address, "POST /hold");
            let busy = pulse(&server);
            assert_eq!(
                (&busy["status"], &busy["details"]["busy"]),
                (&json!(status), &json!(true))
            );
            assert_eq!(pending.finish().status, 200);
            eventually("the check has run", || pulse(&server)["details"]["busy"].is_null());
        }
    }
}

fn probes_wait_for_no_filter_and_no_authenticator() {
    let probes = |server: &Running| {
        ["/liveness", "/readiness", ""].map(|group| get(server.address, &format!("/actuator/health{group}")).0)
    };
    let singleton =
        "role = 'infrastructure'\nscope = 'singleton'\nlimits.queue = 0\n[server.limits]\nqueue-timeout = '100ms'";
    let app = App::new(&format!(
        "[beans.web]\nsource = 'handler.wasm'\n[beans.guard]\nsource = 'filter+filter.wasm'\n{singleton}"
    ));
    let server = ready(app.serve());
    let pending = PendingRequest::start(server.address, "POST /wait");
    assert_eq!(probes(&server), [200, 200, 503]);
    assert_eq!(pending.finish().status, 200);

    let app = App::new(&format!(
        "[beans.doorman]\nsource = 'doorman+authenticator.wasm'\n\
         allow = {{ passwords = true, tokens = true, datasources = ['default'] }}\n{singleton}"
    ));
    let users = "create table users (name text primary key, hash text); insert into users values ('ada', '')";
    app.write("migrations/V1__users.sql", users);
    let server = ready(app.serve());
    // This stream keeps the authenticator's instance busy from its first byte on.
    let mut stream = connect(server.address).unwrap();
    stream
        .write_all(b"POST /names/ada?how=prompt HTTP/1.1\r\nhost: test\r\n\r\n")
        .unwrap();
    stream.read_exact(&mut [0]).unwrap();
    assert_eq!(probes(&server), [200, 200, 503]);

    app.write(
        "application.toml",
        "app.security.paths = [{ path = '/**', roles = ['*'] }]",
    );
    assert_eq!(probes(&app.serve()), [401; 3]);
}

fn groups_choose_their_components() {
    let app = App::new(&format!(
        "{VITALS}\n[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default', 'reports']\n[app.datasources.reports]\nurl = 'sqlite::memory:'\n\
         [management.endpoint.health.group]\nreadiness.include = ['db', 'pulse']\nquiet = {{ exclude = ['diskSpace'], show-details = 'never' }}"
    ));
    let server = ready(app.serve_with(&["--management.health.diskspace.threshold=1000000TB"]));
    let at = |path: &str| json(server.address, &format!("/actuator/health{path}"));
    assert_eq!(
        (&at("")["status"], &at("/diskSpace")["status"], &at("")["groups"]),
        (
            &json!("DOWN"),
            &json!("DOWN"),
            &json!(["liveness", "quiet", "readiness"])
        )
    );
    assert_eq!(
        (at("/quiet"), &at("/quiet/pulse")["status"]),
        (json!({ "status": "UP" }), &json!(404))
    );
    assert_eq!(
        at("/readiness/db/reports"),
        json!({ "status": "UP", "details": { "database": "SQLite" } })
    );
    assert_eq!(
        Vec::from_iter(at("/readiness")["components"].as_object().unwrap().keys()),
        ["db", "pulse", "readinessState"]
    );
    get(server.address, "/feel/ill");
    assert_eq!(get(server.address, "/actuator/health/readiness").0, 503);

    let (code, _, log) =
        output(&mut app.command(&["check", "--management.endpoint.health.group.readiness.include=redis"]));
    assert!(
        code == 1 && log.contains("a health group includes `redis`, and there is no such check"),
        "{log}"
    );
}

fn readiness_waits_for_the_runners_and_turns_off_before_a_drain() {
    let app = App::new(
        "management.server.port = 0\n[beans.web]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nfunctions.perform.route = 'GET /do'",
    );
    let health_of = |server: &Running| {
        let own = management_address(server);
        move |group: &str| json(own, &format!("/actuator/health/{group}"))["status"].clone()
    };
    let mut server = app.serve_with(&["--app.lifecycle.drain-delay=1h"]);
    let health = health_of(&server);
    eventually("it is ready", || health("readiness") == "UP");
    server.signal(Signal::TERM);
    server.wait_for("No longer ready");
    assert_eq!([health("liveness"), health("readiness")], ["UP", "OUT_OF_SERVICE"]);
    assert_eq!(get(server.address, "/do?script=say+served"), (200, "served".to_owned()));

    let mut server = app.serve();
    let health = health_of(&server);
    let address = server.address;
    std::thread::spawn(move || crate::support::request(address, "GET", "/do?script=log+[say+begun]|sleep+25000", ""));
    server.wait_for("begun");
    server.signal(Signal::TERM);
    eventually("it drains", || std::net::TcpStream::connect(address).is_err());
    assert_eq!([health("liveness"), health("readiness")], ["UP", "OUT_OF_SERVICE"]);

    let app = App::new(
        "management.server.port = 0\n[beans.slow]\nsource = 'actor+runner.wasm'\nconfig.on.run = 'print say begun; sleep 25000'",
    );
    let mut server = Running::new(app.command(&["run"]));
    server.wait_for("begun");
    let health = health_of(&server);
    assert_eq!([health("liveness"), health("readiness")], ["UP", "OUT_OF_SERVICE"]);
}
