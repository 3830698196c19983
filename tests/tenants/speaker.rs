//! A tenant that runs the script in its request, and functions that read a tenant's state from the host.

use std::net::SocketAddr;

use serde_json::Value;

use crate::support::{Running, eventually, get, send};

pub const TOKEN: &str = "[management]\ntoken = 'open-sesame'\n";
pub const WITH_TOKEN: &[&str] = &["authorization: Bearer open-sesame"];

/// Returns a manifest with the bean `speaker`, whose table `more` continues.
pub fn speaker(word: &str, more: &str) -> String {
    format!(
        "[beans.speaker]\nsource = 'actor.wasm'\nfunctions.perform.route = 'GET /do'\nconfig.word = '{word}'\n{more}"
    )
}

pub fn path(tenant: &str, script: &str) -> String {
    let script: String = form_urlencoded::byte_serialize(script.as_bytes()).collect();
    format!("/{tenant}/do?script={script}")
}

#[track_caller]
pub fn ask(address: SocketAddr, tenant: &str, script: &str) -> String {
    let (status, text) = get(address, &path(tenant, script));
    assert_eq!(status, 200, "{text}");
    text
}

pub fn describe(host: &Running, tenant: &str) -> Value {
    let response = send(
        host.address,
        &format!("GET /actuator/tenants/{tenant}"),
        WITH_TOKEN,
        b"",
    )
    .unwrap();
    serde_json::from_slice(&response.body).unwrap()
}

#[track_caller]
pub fn wait_for_state(host: &Running, tenant: &str, state: &str) {
    eventually(&format!("{tenant} is {state}"), || {
        describe(host, tenant)["state"] == state
    });
}
