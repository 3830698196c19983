//! The example application, run as the README says.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Running, WASMBOOT, assert_contains, get, output, repository, send};

crate::trials![
    the_shop_takes_orders,
    the_shops_own_tests_pass,
    the_shop_has_a_dev_and_a_prod_profile,
    the_docs_show_the_drawing_that_check_makes
];

fn wasmboot(command: &str, more: &[&str]) -> Command {
    let mut wasmboot = Command::new(WASMBOOT);
    wasmboot
        .args([command, "components/shop/app.toml", "--app.data.temporary=true"])
        .args(more)
        .current_dir(repository());
    wasmboot
}

/// Serves the shop at `/shop`.
pub fn serve_below_a_path(more: &[&str]) -> Running {
    Running::serving(wasmboot(
        "run",
        &[&["--server.port=0", "--server.context-path=/shop"], more].concat(),
    ))
}

fn tea_in_stock(server: &Running) -> Value {
    get(server.address, "/api/products/tea").1.parse::<Value>().unwrap()["inStock"].clone()
}

fn the_shop_takes_orders() {
    let server = Running::serving(wasmboot(
        "run",
        &["--server.port=0", "--shop.currency=CHF", "--pricing.percent-off=10"],
    ));
    let order = |items: Value| {
        let order = json!({ "customer": { "name": "Ada", "email": "ada@example.com", "address": "1 Tea Lane" }, "items": items });
        send(
            server.address,
            "POST /api/orders",
            &["content-type: application/json"],
            order.to_string().as_bytes(),
        )
        .unwrap()
    };
    let placed = order(json!([{ "id": "tea", "quantity": 2 }, { "id": "mug", "quantity": 1 }]));
    assert_eq!(
        (placed.status, &placed.text().parse::<Value>().unwrap()["total"]),
        (201, &json!({ "cents": 1890, "currency": "CHF" }))
    );
    let item = |id, quantity| json!({ "id": id, "quantity": quantity });
    let refused = [
        json!([item("tea", 10), item("tea", 10)]),
        json!([]),
        json!("tea"),
        json!([item("x", 1)]),
        json!([item("tea", 11)]),
    ];
    assert_eq!(refused.map(|items| order(items).status), [409, 400, 400, 404, 422]);
    assert_eq!(tea_in_stock(&server), 18);

    let pid = server.pid();
    let log = server.stop();
    for part in [
        &format!("with PID {pid}"),
        "No profile is active",
        "Started shop with 10 beans in",
        "order-placed #1",
        "A visitor called card.charge: ok",
    ] {
        assert_contains(&log, part);
    }
}

fn the_shops_own_tests_pass() {
    let (code, report, log) = output(&mut wasmboot("test", &[]));
    assert!(code == 0 && report.contains("6 passed"), "{report}{log}");
}

fn the_shop_has_a_dev_and_a_prod_profile() {
    let dev = Running::serving(wasmboot("run", &["--server.port=0", "--app.profiles.active=dev"]));
    assert_eq!(tea_in_stock(&dev), 1000);
    assert_contains(&dev.log, "Active profiles: dev");

    let mut prod = wasmboot("run", &["--server.address=127.0.0.1"]);
    prod.env("APP_PROFILES_ACTIVE", "prod").env("PORT", "0");
    for line in Running::serving(prod).stop().lines() {
        assert!(
            line.parse::<Value>().is_ok_and(|line| line["message"].is_string()),
            "{line}"
        );
    }
}

fn the_docs_show_the_drawing_that_check_makes() {
    let (code, drawing, _) = output(&mut wasmboot("check", &["--format", "mermaid"]));
    assert_eq!((code, drawing.matches("-->").count()), (0, 11), "{drawing}");
    assert_contains(
        &std::fs::read_to_string(repository().join("docs/commands.md")).unwrap(),
        &drawing,
    );
}
