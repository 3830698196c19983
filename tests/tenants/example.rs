//! The example in components/platform. Its shops are routed by path, because the tests' client sends a fixed host name.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::platform::GENEROUS_TIMEOUTS;
use crate::support::{Cookies, Response, Running, WASMBOOT, assert_contains, free_address, get, repository, send};
use crate::web::sockets;

crate::trials![
    three_shops_have_their_own_prices_and_stock,
    a_customer_stays_below_the_shops_path,
    the_managed_profile_lists_the_shops
];

fn platform(more: &[&str]) -> (TempDir, Running) {
    let data = tempfile::tempdir().unwrap();
    let mut wasmboot = Command::new(WASMBOOT);
    wasmboot
        .args(["run", "components/platform", "--server.port=0", "--tenants.route=path"])
        .args(GENEROUS_TIMEOUTS)
        .arg(format!("--app.data.folder={}", data.path().display()))
        .args(more)
        .env("MANAGEMENT_TOKEN", "a-token-for-this-test")
        .current_dir(repository());
    (data, Running::serving(wasmboot))
}

fn order_tea(server: &Running, shop: &str, quantity: u32) -> Value {
    let customer = json!({ "name": "Ada", "email": "ada@example.com", "address": "1 Tea Lane" });
    let order = json!({ "customer": customer, "items": [{ "id": "tea", "quantity": quantity }] }).to_string();
    let target = format!("POST /{shop}/api/orders");
    let headers = ["content-type: application/json"];
    let response = send(server.address, &target, &headers, order.as_bytes()).unwrap();
    assert_eq!(response.status, 201, "{}", response.text());
    response.text().parse().unwrap()
}

fn three_shops_have_their_own_prices_and_stock() {
    let (_data, server) = platform(&[]);
    // Four come to 18.00. The plug-in takes off 8%, and the 2% of the host's campaign.
    for (shop, cents, currency, left) in [
        ("alpine", 1800, "CHF", 16),
        ("corner", 1440, "EUR", 1),
        ("wholesale", 1620, "EUR", 496),
    ] {
        let order = order_tea(&server, shop, 4);
        assert_eq!(
            (&order["id"], &order["total"]),
            (&json!(1), &json!({ "cents": cents, "currency": currency }))
        );
        let tea: Value = get(server.address, &format!("/{shop}/api/products/tea"))
            .1
            .parse()
            .unwrap();
        assert_eq!(tea["inStock"], left);
    }
    assert_eq!(order_tea(&server, "wholesale", 1)["total"]["cents"], 441);
    server.stop();
}

struct Customer<'a> {
    server: &'a Running,
    cookies: Cookies,
}

impl Customer<'_> {
    fn send(&mut self, target: &str, form: &str) -> Response {
        let cookies = self.cookies.header();
        let headers = [
            &cookies,
            "accept: text/html,*/*",
            "content-type: application/x-www-form-urlencoded",
        ];
        let response = send(self.server.address, target, &headers, form.as_bytes()).unwrap();
        let cookie = response.header("set-cookie");
        if let Some((_, attributes)) = cookie.split_once(';') {
            let shop = target.split('/').nth(1).unwrap();
            assert_contains(attributes, &format!("Path=/{shop}"));
        }
        self.cookies.update(&response);
        response
    }

    fn read(&mut self, path: &str) -> String {
        let response = self.send(&format!("GET {path}"), "");
        assert_eq!(response.status, 200, "{path}");
        response.text().replace("&#x2f;", "/")
    }

    /// Submits a form of a page, and returns the location that it redirects to.
    fn submit(&mut self, page: &str, action: &str, fields: &str) -> String {
        let form = page.split_once(&format!("action=\"{action}\"")).unwrap().1;
        let name = values(form, "name").next().unwrap();
        let token = values(form, "value").next().unwrap();
        let response = self.send(&format!("POST {action}"), &format!("{name}={token}&{fields}"));
        assert_eq!(response.status, 303, "{}", response.text());
        response.header("location")
    }
}

fn values<'a>(page: &'a str, attribute: &str) -> impl Iterator<Item = &'a str> {
    let starts: Vec<_> = page.split(&format!(" {attribute}=\"")).skip(1).collect();
    starts.into_iter().map(|start| start.split('"').next().unwrap())
}

fn a_customer_stays_below_the_shops_path() {
    let (_data, server) = platform(&[]);
    let mut ada = Customer {
        server: &server,
        cookies: Cookies::default(),
    };
    let catalog = ada.read("/wholesale/");
    let links: Vec<_> = values(&catalog, "href").chain(values(&catalog, "src")).collect();
    assert!(links.len() > 10, "{catalog}");
    for link in links.into_iter().filter(|link| !link.contains("lang=")) {
        assert!(link.starts_with("/wholesale/"), "{link}");
        ada.read(link);
    }
    let [mut own, mut other] = [values(&catalog, "data-socket").next().unwrap(), "/alpine/stock"]
        .map(|path| sockets::open(&server, path, None).unwrap());
    assert_contains(&sockets::next(&mut own), r#"{"id":"pot","quantity":500}"#);
    assert_contains(&sockets::next(&mut other), r#"{"id":"pot","quantity":20}"#);

    for _ in 0..3 {
        assert_eq!(ada.submit(&catalog, "/wholesale/cart/add", "id=pot"), "/wholesale/");
    }
    let cart = ada.read("/wholesale/cart");
    assert_contains(&cart, "8% (from 3 pieces) + 2% (Opening weeks)");
    assert_contains(&cart, "€105.30");
    let mut elsewhere = Customer {
        server: &server,
        cookies: ada.cookies.clone(),
    };
    assert_contains(&elsewhere.read("/alpine/cart"), "Your cart is empty");

    let next = ada.submit(
        &cart,
        "/wholesale/checkout",
        "name=Ada&email=ada%40example.com&address=1+Tea+Lane",
    );
    assert_eq!(next, "/wholesale/order");
    assert_contains(&ada.read(&next), "Your order no. 1 comes to €105.30");
    assert_eq!(sockets::next(&mut own), r#"[{"id":"pot","quantity":497}]"#);
    order_tea(&server, "alpine", 1);
    assert_eq!(sockets::next(&mut other), r#"[{"id":"tea","quantity":19}]"#);
}

fn the_managed_profile_lists_the_shops() {
    let management = free_address();
    let port = format!("--management.server.port={}", management.port());
    let (_data, server) = platform(&["--app.profiles.active=managed", &port]);
    order_tea(&server, "corner", 1);
    assert_eq!(get(management, "/actuator/tenants").0, 401);
    let token = ["authorization: Bearer a-token-for-this-test"];
    let list: Value = send(management, "GET /actuator/tenants", &token, b"")
        .unwrap()
        .text()
        .parse()
        .unwrap();
    let states = ["alpine", "corner", "wholesale"].map(|shop| list["tenants"][shop]["state"].as_str());
    assert_eq!(states, ["dormant", "live", "dormant"].map(Some));
}
