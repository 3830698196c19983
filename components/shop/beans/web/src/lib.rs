//! The shop's HTTP interface: a stock `wasi:http` handler that imports two other beans.

use std::io::{Read, Write};

use serde_json::{Value, json};
use shop::store::catalog::{self, Item, StockError};
use shop::store::checkout::{self, OrderError};
use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, Method, OutgoingBody, OutgoingResponse, ResponseOutparam};

wit_bindgen::generate!({
    path: "../../wit",
    world: "web-bean",
    additional_derives: [serde::Deserialize, serde::Serialize],
});

const MAX_BODY_BYTES: u64 = 64 << 10;

struct Web;
wasip2::http::proxy::export!(Web);

impl Guest for Web {
    fn handle(request: IncomingRequest, outparam: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        let (status, body) = match (request.method(), target.split('?').next().unwrap_or_default()) {
            (Method::Get, "/") => (200, json!({ "products": "GET /products", "order": "POST /orders" })),
            (Method::Get, "/products") => (200, json!(catalog::products())),
            (Method::Post, "/orders") => place_order(&request),
            _ => error(404, "there is no such page"),
        };
        respond(outparam, status, &body);
    }
}

fn place_order(request: &IncomingRequest) -> (u16, Value) {
    let Some(items) = read_items(request) else {
        return error(400, r#"send a list such as [{"id":"tea","quantity":2}]"#);
    };
    match checkout::place_order(&items) {
        Ok(order) => (201, json!(order)),
        Err(OrderError::Invalid(reason)) => error(400, &reason),
        Err(OrderError::Stock(StockError::UnknownProduct(id))) => error(404, &format!("there is no product {id}")),
        Err(OrderError::Stock(StockError::SoldOut(id))) => error(409, &format!("there is not enough {id} left")),
        Err(OrderError::Internal(_)) => error(500, "the order could not be placed"),
    }
}

fn read_items(request: &IncomingRequest) -> Option<Vec<Item>> {
    let body = request.consume().ok()?;
    let mut bytes = Vec::new();
    body.stream().ok()?.take(MAX_BODY_BYTES).read_to_end(&mut bytes).ok()?;
    serde_json::from_slice(&bytes).ok()
}

fn error(status: u16, reason: &str) -> (u16, Value) {
    (status, json!({ "error": reason }))
}

/// It gives up quietly if the client has gone.
fn respond(outparam: ResponseOutparam, status: u16, content: &Value) -> Option<()> {
    let headers = Fields::from_list(&[("content-type".to_owned(), b"application/json".to_vec())]).ok()?;
    let response = OutgoingResponse::new(headers);
    response.set_status_code(status).ok()?;
    let body = response.body().ok()?;
    ResponseOutparam::set(outparam, Ok(response));
    body.write().ok()?.write_all(format!("{content}\n").as_bytes()).ok()?;
    OutgoingBody::finish(body, None).ok()
}
