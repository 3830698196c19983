//! WebSockets: the endpoints with their functions for a socket's opening, its messages and its end.

mod connection;
mod endpoint;
mod handshake;
mod hub;

use std::sync::Arc;

pub(crate) use endpoint::SocketEndpoint;
pub(crate) use handshake::Handshake;
pub(crate) use hub::{Hub, SendError};

use crate::exchange::{CallKind, HandlerCall};
use wasmboot_core::context::{Call, Caller, Scope, ScopeEnd};

pub(crate) const SCOPE: &str = "websocket";

/// One site's open WebSockets, and the scope of their beans.
pub(crate) struct Sockets {
    pub hub: Arc<Hub>,
    pub scope: ScopeEnd,
}

pub(crate) struct SocketScope;

impl Scope for SocketScope {
    fn key(&self, call: &Call) -> Option<String> {
        current_socket(&call.caller).map(|id| id.to_string())
    }
}

/// Returns the id of the socket whose event the caller is handling.
pub(crate) fn current_socket(caller: &Caller) -> Option<u64> {
    match caller.get::<HandlerCall>()?.kind {
        CallKind::Socket(id) => Some(id),
        _ => None,
    }
}
