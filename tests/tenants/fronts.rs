//! Tenants whose actor takes its script from the body, where it may be long.

use std::net::SocketAddr;

use serde_json::json;

use crate::support::send;

/// A tenant's bean that performs what is posted to `/do`.
pub const FRONT: &str =
    "[beans.front]\nsource = 'actor.wasm'\nscope = 'pooled'\nfunctions.perform.route = 'POST /do'\n";

/// Returns the script's result, or the status if it fails.
pub fn perform(address: SocketAddr, tenant: &str, script: &str) -> String {
    perform_with(address, tenant, script, &[])
}

pub fn perform_with(address: SocketAddr, tenant: &str, script: &str, headers: &[&str]) -> String {
    let headers = [headers, &["content-type: application/json"]].concat();
    let body = json!({ "script": script });
    let response = send(
        address,
        &format!("POST /{tenant}/do"),
        &headers,
        body.to_string().as_bytes(),
    )
    .unwrap();
    if response.status == 200 {
        response.text()
    } else {
        response.status.to_string()
    }
}
