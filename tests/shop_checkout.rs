//! The shop's checkout as one transaction across beans, also with its Python and its JavaScript bean.

use std::process::Command;

use libtest_mimic::Trial;
use serde_json::{Value, json};

use crate::support::{
    App, Database, Postgres, Running, WASMBOOT, assert_contains, on_both, output, repository, send, tools,
};

pub fn trials() -> Vec<Trial> {
    let polyglot = tools::trial("shop_checkout::three_languages_commit_or_roll_back_as_one", || {
        ["python3", "npm"]
            .map(tools::on_path)
            .into_iter()
            .try_for_each(|found| found.map(drop))?;
        let postgres = Database::Postgres(Postgres::new()?);
        for database in [Database::Sqlite, postgres].iter() {
            check_out(database, "polyglot");
        }
        Ok(())
    });
    let plain = on_both("shop_checkout::an_order_commits_or_rolls_back_as_one", |database| {
        check_out(database, "default")
    });
    plain.into_iter().chain([polyglot]).collect()
}

fn check_out(database: &Database, profile: &str) {
    let books = database.app("[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default']");
    let shop = |verb: &str| {
        let mut command = Command::new(WASMBOOT);
        command
            .args([verb, "components/shop", "--server.port=0", "--catalog.stock=100"])
            .current_dir(repository());
        command
            .env("APP_PROFILES_ACTIVE", profile)
            .env("APP_DATA_FOLDER", books.path("data"))
            .envs(database.variables());
        command
    };
    let (_, report, log) = output(&mut shop("check"));
    assert_eq!(
        ["card", "shipping"].map(|bean| report.contains(&format!("polyglot/{bean}"))),
        [profile == "polyglot"; 2],
        "{report}{log}"
    );

    let server = Running::serving(shop("run"));
    let order = |payment: &str, pots: u32| {
        let customer =
            json!({ "name": "Ada", "email": "ada@example.com", "address": "1 Tea Lane", "payment": payment });
        let order = json!({ "customer": customer, "items": [{ "id": "pot", "quantity": pots }] });
        let response = send(
            server.address,
            "POST /api/orders",
            &["content-type: application/json"],
            order.to_string().as_bytes(),
        )
        .unwrap();
        (
            response.status,
            response.text().parse::<Value>().unwrap()["detail"].clone(),
        )
    };
    assert_eq!(order("invoice", 1), (402, json!("payment.new-customer")));
    assert_eq!(stored(&books), "orders=0 parcels=0 payments=0 sold=0");
    assert_eq!(order("card", 10).0, 201);
    // The card is declined only after every bean has written, itself included.
    assert_eq!(order("card", 3), (402, json!("payment.over-limit")));
    assert_eq!(stored(&books), "orders=1 parcels=1 payments=1 sold=10");
    assert_eq!([order("invoice", 3).0, order("cash", 1).0], [201, 422]);
    assert_eq!(stored(&books), "orders=2 parcels=2 payments=2 sold=13");

    let log = server.stop();
    assert_contains(&log, r#"called card.charge: {"declined":"payment.over-limit"}"#);
    assert_eq!(log.matches("order-placed").count(), 2, "{log}");
}

fn stored(books: &App) -> String {
    let counts = ["orders", "parcels", "payments"]
        .map(|table| format!("(select count(*) from {table}) as {table}"))
        .join(", ");
    let (_, text, log) = output(&mut books.command(&[
        "call",
        "clerk",
        &format!("perform(\"rows select {counts}, sum(sold) as sold from products\")"),
    ]));
    text.split(['(', ')']).nth(2).unwrap_or(&log).to_owned()
}
