//! The example application, run as the README says.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Running, WASMBOOT, assert_contains, get, output, repository, request};

crate::trials![
    the_shop_takes_orders,
    the_shop_has_a_dev_and_a_prod_profile,
    the_docs_show_the_drawing_that_check_makes
];

fn wasmboot(command: &str, more: &[&str]) -> Command {
    let mut wasmboot = Command::new(WASMBOOT);
    wasmboot
        .args([command, "components/shop/app.toml"])
        .args(more)
        .current_dir(repository());
    wasmboot
}

fn tea_in_stock(server: &Running) -> Value {
    serde_json::from_str::<Value>(&get(server.address, "/products").1).unwrap()[0]["in_stock"].clone()
}

fn the_shop_takes_orders() {
    let server = Running::serving(wasmboot("run", &["--server.port=0", "--shop.currency=CHF"]));
    let order = |items: Value| request(server.address, "POST", "/orders", &items.to_string()).unwrap();
    let (status, body) = order(json!([{ "id": "tea", "quantity": 2 }, { "id": "mug", "quantity": 1 }]));
    assert_eq!(
        (status, body.parse::<Value>().unwrap()),
        (201, json!({ "id": 1, "cents": 2100, "currency": "CHF" }))
    );
    assert_eq!(
        order(json!([{ "id": "tea", "quantity": 10 }, { "id": "tea", "quantity": 10 }])).0,
        409
    );
    assert_eq!(
        [
            order(json!([])).0,
            order(json!("tea")).0,
            order(json!([{ "id": "x", "quantity": 1 }])).0
        ],
        [400, 400, 404]
    );
    assert_eq!(tea_in_stock(&server), 18);
    let pid = server.pid();
    let log = server.stop();
    for part in [
        &format!("with PID {pid}"),
        "No profile is active",
        "Started shop with 4 beans in",
        "order-placed #1",
        "57 items left",
    ] {
        assert_contains(&log, part);
    }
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
    assert_eq!((code, drawing.matches("-->").count()), (0, 3), "{drawing}");
    assert_contains(
        &std::fs::read_to_string(repository().join("docs/commands.md")).unwrap(),
        &drawing,
    );
}
