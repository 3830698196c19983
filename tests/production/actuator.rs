//! The actuator's endpoints, and who may call them.

use serde_json::{Value, json};

use super::{ALL, json, management_address, ready};
use crate::support::{App, Running, assert_contains, eventually, get, send};

crate::trials![
    only_health_is_exposed_by_default,
    the_endpoints_have_springs_shapes,
    no_endpoint_shows_a_secret,
    a_level_is_changed_while_it_runs,
    the_endpoints_can_have_a_separate_port_and_token,
    path_rules_apply_to_endpoints_unless_the_management_token_is_sent,
    dev_serves_the_dashboard_across_reloads,
];

const ENDPOINTS: [&str; 12] = [
    "info",
    "metrics",
    "prometheus",
    "beans",
    "conditions",
    "configprops",
    "dashboard/live",
    "env",
    "loggers",
    "mappings",
    "scheduledtasks",
    "startup",
];
const TOKEN: &str = "authorization: Bearer open-sesame";

fn app(more: &str) -> App {
    App::new(&format!(
        r#"
        app.name = "till"
        info.team.name = "checkout"
        {more}

        [beans.front]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        aliases = ["desk"]
        config.tick = "fail broken"
        functions.perform.route = "GET /do"
        functions.tick.schedule.fixed-delay = "1h"

        [beans.back]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        when.property = "info.team.name"
        functions.tick.schedule = "0 0 3 1 1 *"

        [beans.absent]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        profile = "prod"
        "#
    ))
}

fn statuses(server: std::net::SocketAddr, headers: &[&str]) -> [u16; 12] {
    ENDPOINTS.map(|endpoint| {
        send(server, &format!("GET /actuator/{endpoint}"), headers, b"")
            .unwrap()
            .status
    })
}

fn only_health_is_exposed_by_default() {
    let app = app("");
    let server = ready(app.serve());
    assert_eq!(
        json(server.address, "/actuator/health"),
        json!({ "status": "UP", "groups": ["liveness", "readiness"] })
    );
    assert_eq!(
        (
            statuses(server.address, &[]),
            get(server.address, "/actuator/health/db").0
        ),
        ([404; 12], 404)
    );
    assert_eq!(
        json(server.address, "/actuator")["_links"]["health"]["href"],
        "http://test/actuator/health"
    );

    let server = app.serve_with(&[ALL, "--management.endpoints.web.exposure.exclude=env,helth"]);
    assert_eq!(
        statuses(server.address, &[]),
        ENDPOINTS.map(|endpoint| if endpoint == "env" { 404 } else { 200 })
    );
    assert_contains(&server.log, "did you mean `health`?");
}

fn the_endpoints_have_springs_shapes() {
    let app = app("");
    let server = ready(app.serve_with(&[ALL, "--info.team.name=till"]));
    let at = |path: &str| json(server.address, &format!("/actuator/{path}"));
    assert_eq!(at("info")["team"], json!({ "name": "till" }));

    let front = &at("beans")["contexts"]["till"]["beans"]["front"];
    assert_eq!(
        ["aliases", "scope", "type", "resource", "dependencies"].map(|key| front[key].clone()),
        [
            json!(["desk"]),
            json!("singleton"),
            json!("test:clerk/clerk@1.0.0"),
            json!("clerk.wasm"),
            json!(["back"])
        ]
    );
    let conditions = &at("conditions")["contexts"]["till"];
    assert_contains(
        conditions["negativeMatches"]["absent"]["notMatched"][0]["message"]
            .as_str()
            .unwrap(),
        "prod",
    );
    assert_contains(
        conditions["positiveMatches"]["back"][0]["message"].as_str().unwrap(),
        "info.team.name",
    );
    assert_eq!(conditions["unconditionalClasses"], json!(["front"]));

    let handler = &at("mappings")["contexts"]["till"]["mappings"]["dispatcherServlets"]["dispatcherServlet"][0];
    assert_eq!(
        (&handler["handler"], &handler["predicate"]),
        (&json!("front#perform"), &json!("{GET [/do]}"))
    );

    let property = at("env/info.team.name");
    assert_eq!(
        property["property"],
        json!({ "source": "command line", "value": "till" })
    );
    assert_eq!(
        property["propertySources"][1],
        json!({ "name": "app.toml", "property": { "value": "checkout", "origin": "app.toml:3" } })
    );
    assert_eq!(at("env/no.such.key")["status"], 404);
    assert_eq!(
        at("configprops/front")["contexts"]["till"]["beans"]["front"]["inputs"]["tick"],
        json!({ "value": "fail broken", "origin": "app.toml:10" })
    );

    eventually("the schedule has run", || {
        at("scheduledtasks")["fixedDelay"][0]["lastExecution"]["status"] == "ERROR"
    });
    let tasks = at("scheduledtasks");
    assert_eq!(
        (
            &tasks["fixedDelay"][0]["runnable"]["target"],
            &tasks["fixedDelay"][0]["interval"]
        ),
        (&json!("front.tick"), &json!(3_600_000))
    );
    assert_eq!(
        (&tasks["cron"][0]["expression"], &tasks["fixedRate"]),
        (&json!("0 0 3 1 1 *"), &json!([]))
    );
    assert!(
        tasks["cron"][0]["nextExecution"]["time"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
            > jiff::Timestamp::now()
    );

    eventually("the start is told", || {
        at("startup")["timeline"]["events"][0].is_object()
    });
    let events = at("startup")["timeline"]["events"].as_array().unwrap().clone();
    let bean = events
        .iter()
        .find(|event| event["startupStep"]["tags"][0]["value"] == "front")
        .unwrap();
    assert_eq!(
        events[bean["startupStep"]["parentId"].as_u64().unwrap() as usize]["startupStep"]["name"],
        "wasmboot.create-singletons"
    );
    assert!(bean["duration"].as_str().unwrap().starts_with("PT"));

    let spring = "application/vnd.spring-boot.actuator.v3+json";
    assert_eq!(
        send(
            server.address,
            "GET /actuator/info",
            &[&format!("accept: {spring}")],
            b""
        )
        .unwrap()
        .header("content-type"),
        spring
    );
    assert_eq!(
        send(server.address, "POST /actuator/env", &[], b"").unwrap().status,
        405
    );
}

fn no_endpoint_shows_a_secret() {
    let app = app(
        "db.password = 'zq1'\ninfo.link = 'postgres://ada:zq2zq2zq2@db/x'\nback.source = 'default'\nback.tick = 'say ${db.password}'\nback.api-key = 'zq3zq3zq3'",
    );
    let mut command = app.command(&["run", "--server.port=0", ALL]);
    command
        .env("UNRELATED", "zq4")
        .env("APP_SALT", "zq7")
        .env("SERVER_STATIC_SALT", "zq8")
        .env("APP_MAX_CALL_DEPTH", "99")
        .env("DB_PASSWORD", "zq5")
        .env("APP_JSON", r#"{"mail":{"secret":"zq6"}}"#);
    let server = Running::serving(command);
    for path in ENDPOINTS.iter().chain(&[
        "env/db.password",
        "env/unrelated",
        "env/back.tick",
        "dashboard/application",
    ]) {
        let (status, text) = get(server.address, &format!("/actuator/{path}"));
        assert!(status == 200 && !text.contains("zq"), "{path}: {text}");
    }
    assert_eq!(
        json(server.address, "/actuator/env/back.tick")["property"]["value"],
        "say ******"
    );
    assert_eq!(
        json(server.address, "/actuator/env/app.max-call-depth")["property"]["value"],
        "99"
    );
    assert_eq!(
        json(server.address, "/actuator/info")["link"],
        "postgres://ada:******@db/x"
    );
}

fn a_level_is_changed_while_it_runs() {
    let app = app("logging.level.root = 'info'");
    let server = app.serve_with(&[ALL]);
    let set = |logger: &str, media: &str, body: &str| {
        send(
            server.address,
            &format!("POST /actuator/loggers/{logger}"),
            &[&format!("content-type: {media}")],
            body.as_bytes(),
        )
        .unwrap()
        .status
    };
    let level = || json(server.address, "/actuator/loggers/front");
    let log = |text: &str| get(server.address, &format!("/do?script=log+[say+{text}]"));
    assert_eq!(level(), json!({ "configuredLevel": null, "effectiveLevel": "INFO" }));
    assert_eq!(set("front", "application/json", r#"{"configuredLevel":"WARN"}"#), 204);
    assert_eq!(
        json(server.address, "/actuator/loggers")["loggers"]["front"],
        json!({ "configuredLevel": "WARN", "effectiveLevel": "WARN" })
    );
    log("unheard");
    assert_eq!(
        [
            set("front", "text/plain", "{}"),
            set("front", "application/json", r#"{"configuredLevel":"LOUD"}"#),
            set("front", "application/json", "{")
        ],
        [415, 400, 400]
    );
    assert_eq!(
        [
            set("front", "application/json", "{}"),
            set("ROOT", "application/json", r#"{"configuredLevel":"debug"}"#)
        ],
        [204; 2]
    );
    assert_eq!(level(), json!({ "configuredLevel": null, "effectiveLevel": "DEBUG" }));
    log("audible");
    let log = server.stop();
    assert!(log.contains("audible") && !log.contains("unheard"), "{log}");
}

fn the_endpoints_can_have_a_separate_port_and_token() {
    let app = app("management = { token = 'open-sesame', server.port = 0 }");
    let server = app.serve_with(&[ALL]);
    let own = management_address(&server);
    eventually("it is ready", || get(own, "/actuator/health").0 == 200);
    assert_eq!(
        (statuses(server.address, &[TOKEN]), get(own, "/do?script=").0),
        ([404; 12], 404)
    );
    assert_eq!(
        [&[][..], &["authorization: Bearer open-sesam"], &[TOKEN]].map(|headers| statuses(own, headers)),
        [[401; 12], [401; 12], [200; 12]]
    );
    for (headers, challenge) in [
        (&[][..], r#"Bearer realm="actuator""#),
        (
            &["authorization: Bearer other"],
            r#"Bearer realm="actuator", error="invalid_token""#,
        ),
    ] {
        let refusal = send(own, "GET /actuator/env", headers, b"").unwrap();
        let problem: Value = refusal.text().parse().unwrap();
        assert_eq!(refusal.header("www-authenticate"), challenge);
        assert_eq!(
            (&problem["code"], &problem["requestId"]),
            (&json!("unauthorized"), &json!(refusal.header("x-request-id")))
        );
    }
    assert!(!get(own, "/actuator/health").1.contains("SQLite"));
    assert_contains(
        &send(own, "GET /actuator/health", &[TOKEN], b"").unwrap().text(),
        "SQLite",
    );

    let mut without_a_server = Running::new(app.command(&["run", "--app.web=none"]));
    without_a_server.wait_for("Started ");
    eventually("it is ready", || {
        get(management_address(&without_a_server), "/actuator/health").0 == 200
    });
}

fn path_rules_apply_to_endpoints_unless_the_management_token_is_sent() {
    let app = app(
        "app.security = { jwt.secret = '0123456789abcdef0123456789abcdef', paths = [{ path = '/actuator/health/**', roles = [] }, { path = '/**', roles = ['admin'] }] }",
    );
    let server = ready(app.serve_with(&[ALL]));
    assert_eq!(
        (statuses(server.address, &[]), statuses(server.address, &[TOKEN])),
        ([401; 12], [401; 12])
    );
    let server = app.serve_with(&[ALL, "--management.token=open-sesame"]);
    assert_eq!(statuses(server.address, &[TOKEN]), [200; 12]);
    assert_eq!(
        send(server.address, "GET /do?script=", &[TOKEN], b"").unwrap().status,
        401
    );
}

fn dev_serves_the_dashboard_across_reloads() {
    let app = app("management.server.port = 0");
    let mut server = Running::serving(app.command(&["dev", "--server.port=0"]));
    let own = management_address(&server);
    assert_contains(
        &server.wait_for("The dashboard is at"),
        &format!("http://{own}/actuator/dashboard"),
    );
    server.wait_for("Watching for changes");
    assert_eq!(
        [get(own, "/actuator/dashboard/").0, get(own, "/actuator/env").0],
        [200, 404]
    );
    app.write("application.toml", "app.name = 'renamed'");
    server.wait_for("Watching for changes");
    assert_eq!(
        json(own, "/actuator/dashboard/application")["report"]["name"],
        "renamed"
    );
}
