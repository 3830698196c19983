//! What the core knows of a server: it takes its port before the beans start, and accepts requests after they have.

use std::net::SocketAddr;

use async_trait::async_trait;
use tokio::time::Instant;
use wasmboot_config::diagnostics::{Problem, Problems};

use super::Extensions;
use crate::context::Context;
use crate::plan::Definition;

/// A route, a filter or a WebSocket, for `wasmboot check`.
#[derive(Debug, Clone, serde::Serialize)]
pub struct RouteReport {
    /// `GET`, `GET,POST`, `*`, or what else it is: `FILTER`, `WEBSOCKET`.
    pub method: String,
    pub path: String,
    pub bean: String,
    pub function: String,
}

/// Plans the server of a context.
pub trait ServerFactory: Send + Sync {
    /// Whether these beans need a server.
    fn is_needed(&self, definitions: &[&Definition]) -> bool;

    /// Adds the extensions that a context with this kind of server needs.
    fn add_to(&self, extensions: &mut Extensions);

    fn plan(&self, context: &Context, problems: &mut Problems) -> Option<Box<dyn Server>>;
}

#[async_trait]
pub trait Server: Send + Sync {
    /// The application's web type.
    fn kind(&self) -> &'static str;

    fn routes(&self) -> Vec<RouteReport>;

    /// Takes the port, without accepting anything on it yet.
    fn reserve(&mut self) -> Result<(), Problem>;

    /// Starts accepting requests. It may follow a `stop`.
    fn start(&mut self) -> Result<SocketAddr, Problem>;

    /// Stops accepting, and lets the requests under way finish until the deadline.
    async fn stop(&mut self, deadline: Option<Instant>);
}
