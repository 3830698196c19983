//! Tenants whose bean performs scripts.

use std::net::SocketAddr;

use crate::support::get;

/// More keys of the bean may follow it.
pub const CLERK: &str = "[beans.clerk]\nsource = 'clerk.wasm'\nfunctions.perform.route = 'GET /do'\n";

pub fn query(name: &str, value: &str) -> String {
    form_urlencoded::Serializer::new(String::new())
        .append_pair(name, value)
        .finish()
}

pub fn attempt(address: SocketAddr, tenant: &str, script: &str) -> (u16, String) {
    get(address, &format!("/{tenant}/do?{}", query("script", script)))
}

/// What the script gives, or `caught` and its error. It travels reversed, or a database's message would be withheld.
#[track_caller]
pub fn perform(address: SocketAddr, tenant: &str, script: &str) -> String {
    let (status, text) = attempt(address, tenant, &format!("reversed [try [{script}]]"));
    assert_eq!(status, 200, "{script}: {text}");
    text.chars().rev().collect()
}
