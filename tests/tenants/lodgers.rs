//! Tenants whose `lodger` guest uses as much of a resource as a script says.

use std::net::SocketAddr;

use crate::support::{Running, get};

/// Returns the table of a `lodger` bean at `/NAME`, followed by `more`.
pub fn lodger(name: &str, more: &str) -> String {
    format!("[beans.{name}]\nsource = 'lodger.wasm'\nfunctions.perform.route = 'GET /{name}'\n{more}\n")
}

/// `bean` is `TENANT/NAME`.
pub fn perform(address: SocketAddr, bean: &str, script: &str) -> (u16, String) {
    get(address, &format!("/{bean}?script={}", script.replace(' ', "+")))
}

#[track_caller]
pub fn assert_returns(host: &Running, bean: &str, script: &str, result: &str) {
    assert_eq!(
        perform(host.address, bean, script),
        (200, result.to_owned()),
        "{script}"
    );
}
