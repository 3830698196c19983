//! Metrics, as JSON and as Prometheus reads them.

use std::fs::File;
use std::process::Command;

use serde_json::json;

use super::{ALL, json, ready, succeed};
use crate::support::{App, Running, assert_contains, eventually, get, request, tools};

crate::trials![
    metrics_are_recorded_and_pass_promtool,
    clients_and_beans_cannot_add_series_without_bound
];

fn app() -> App {
    App::new(
        "[beans.own]\nsource = 'vitals.wasm'\n[beans.front]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nfunctions.perform.route = 'GET /do'\n\
         [beans.back]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\ntransactional = true\nfunctions.look-up.cache = { name = 'items', key = 'id' }\n\
         [beans.slow]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nlimits.timeout = '10s'",
    )
}

/// Returns the first measurement of `NAME?tag=…`.
fn value(server: &Running, query: &str) -> f64 {
    json(server.address, &format!("/actuator/metrics/{query}"))["measurements"][0]["value"]
        .as_f64()
        .unwrap_or(-1.0)
}

fn check(promtool: &std::path::Path, app: &App, server: &Running) -> String {
    let (_, text) = get(server.address, "/actuator/prometheus");
    app.write("scraped", &text);
    succeed(
        Command::new(promtool)
            .args(["check", "metrics"])
            .stdin(File::open(app.path("scraped")).unwrap()),
    );
    text
}

fn metrics_are_recorded_and_pass_promtool() -> Result<(), String> {
    let promtool = tools::on_path("promtool")?;
    let app = app();
    let server = ready(app.serve_with(&[ALL]));
    let perform = |script: &str| {
        request(
            server.address,
            "GET",
            &format!("/do?script={}", script.replace(' ', "+")),
            "",
        )
    };
    for script in [
        "call back look-up 1 []",
        "call back look-up 1 []",
        "call back look-up 1 []",
        "try [call back [fail no]]",
        "call back [trap]",
    ] {
        perform(script).unwrap();
    }
    for path in [
        "/count/orders.placed/2?value=a%22b%5C%0A",
        "/count/orders.placed/3",
        "/gauge/stock.level/-4",
        "/time/packing/0.25",
    ] {
        assert_eq!(get(server.address, path).0, 204);
    }
    for (query, expected) in [
        ("http.server.requests?tag=uri:/do&tag=status:200", 4.0),
        ("http.server.requests?tag=outcome:SERVER_ERROR", 1.0),
        ("http.server.requests", 9.0),
        ("wasmboot.calls?tag=bean:back&tag=function:look-up", 3.0),
        ("wasmboot.calls?tag=bean:back&tag=outcome:error", 1.0),
        ("wasmboot.calls?tag=bean:back&tag=outcome:failure", 1.0),
        ("wasmboot.traps", 1.0),
        ("wasmboot.instances?tag=bean:back", 0.0),
        ("wasmboot.memory?tag=bean:back", 0.0),
        ("wasmboot.instances?tag=bean:own", 1.0),
        ("wasmboot.transactions?tag=outcome:committed", 1.0),
        ("wasmboot.transactions?tag=outcome:rolled-back", 2.0),
        ("wasmboot.connections?tag=state:active", 0.0),
        ("cache.gets?tag=cache:items&tag=result:hit", 2.0),
        ("cache.size", 1.0),
        ("orders.placed?tag=bean:own", 5.0),
        ("stock.level", -4.0),
    ] {
        assert_eq!(value(&server, query), expected, "{query}");
    }
    assert!(
        value(&server, "wasmboot.memory?tag=bean:own") > 65_536.0 && value(&server, "process.resident.memory") > 1e6
    );
    let packing = json(server.address, "/actuator/metrics/packing");
    assert_eq!(
        (&packing["baseUnit"], &packing["availableTags"]),
        (&json!("seconds"), &json!([{ "tag": "bean", "values": ["own"] }]))
    );
    assert_eq!(
        packing["measurements"],
        json!([{ "statistic": "COUNT", "value": 1.0 }, { "statistic": "TOTAL_TIME", "value": 0.25 }, { "statistic": "MAX", "value": 0.25 }])
    );

    let text = check(&promtool, &app, &server);
    for line in [
        r#"orders_placed_total{bean="own",shade="a\"b\\\n"} 2"#,
        r#"packing_seconds_bucket{bean="own",le="0.25"} 1"#,
        r#"http_server_requests_seconds_count{method="GET",outcome="SUCCESS",status="200",uri="/do"} 4"#,
    ] {
        assert_contains(&text, line);
    }
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| perform("call slow [sleep 9000]"));
        }
        eventually("two calls wait", || {
            value(&server, "wasmboot.calls.queued?tag=bean:slow") == 2.0
        });
        server.signal(rustix::process::Signal::KILL);
    });
    Ok(())
}

fn clients_and_beans_cannot_add_series_without_bound() -> Result<(), String> {
    let promtool = tools::on_path("promtool")?;
    let app = app();
    let server = app.serve_with(&[ALL]);
    for at in 0..20 {
        request(server.address, &format!("VERB{at}"), &format!("/path-{at}"), "").unwrap();
    }
    assert_eq!(
        value(&server, "http.server.requests?tag=method:OTHER&tag=uri:NOT_FOUND"),
        20.0
    );
    let refused = [
        ("/count/Orders/1", "lower-case words"),
        ("/count/wasmboot.calls/1", "are wasmboot's"),
        ("/gauge/orders.count/1", "take `count` off"),
        ("/count/debts/-1", "it is negative"),
        ("/count/spoofed/1?key=bean&value=other", "cannot be a tag"),
        (
            &format!("/count/long/1?value={}", "é".repeat(100)),
            "longer than 128 bytes",
        ),
        ("/count/users/1?series=1500", "has 1000 series already"),
    ];
    for (path, _) in refused {
        assert_eq!(get(server.address, path).0, 204);
    }
    let text = check(&promtool, &app, &server);
    assert_eq!(
        (
            text.matches("\nusers_total{").count(),
            text.matches("A bean's own").count()
        ),
        (1000, 1)
    );
    let log = server.stop();
    for (_, reason) in refused {
        assert_eq!(
            log.matches(reason).count(),
            1 + usize::from(reason == "lower-case words"),
            "{reason}: {log}"
        );
    }
    Ok(())
}
