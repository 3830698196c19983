//! Tenants whose bean performs scripts.

use std::net::SocketAddr;

use crate::support::get;

/// A manifest with a clerk. More keys of that bean may be appended.
pub const CLERK: &str = "[beans.clerk]\nsource = 'clerk.wasm'\nfunctions.perform.route = 'GET /do'\n";

pub fn query(name: &str, value: &str) -> String {
    form_urlencoded::Serializer::new(String::new())
        .append_pair(name, value)
        .finish()
}

pub fn attempt(address: SocketAddr, tenant: &str, script: &str) -> (u16, String) {
    get(address, &format!("/{tenant}/do?{}", query("script", script)))
}

/// Returns the script's result, or `caught` and its error. The text is sent reversed, because a database's message
/// would be redacted.
#[track_caller]
pub fn perform(address: SocketAddr, tenant: &str, script: &str) -> String {
    let (status, text) = attempt(address, tenant, &format!("reversed [try [{script}]]"));
    assert_eq!(status, 200, "{script}: {text}");
    text.chars().rev().collect()
}
