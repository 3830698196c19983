//! The traits through which an embedder extends the server. Static files, the OpenAPI page and
//! templates use them too.

use std::any::Any;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use http::{Request, Response, request, response};
use serde_json::Value;
use tokio::net::TcpSocket;

use super::KeptPort;
use super::public_body::Body;
use super::responses::Page;
use super::tenants::{Mount, Router};
use wasmboot_config::diagnostics::BoxError;

/// Whatever a [`HandlerMapping`] finds, and a [`HandlerAdapter`] knows how to run.
pub type Handler = Arc<dyn Any + Send + Sync>;

/// Finds the handler of a request. Those that an embedder adds are asked before the routes, and after the filters.
pub trait HandlerMapping: Send + Sync {
    /// The request's path is without the context path.
    fn handler(&self, request: &request::Parts) -> Option<Handler>;
}

/// Runs the handlers of one kind.
#[async_trait]
pub trait HandlerAdapter: Send + Sync {
    /// Whether the handler is of its kind.
    fn supports(&self, handler: &Handler) -> bool;

    /// An error is logged, and answered as any internal failure is.
    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError>;
}

/// Renders views. Those that an embedder adds are asked before the templates.
pub trait ViewResolver: Send + Sync {
    /// The page, or `None` for a view that it does not have.
    fn render(&self, view: &View<'_>) -> Result<Option<String>, BoxError>;
}

/// A view that is to be rendered.
pub struct View<'a> {
    pub(super) name: &'a str,
    pub(super) page: &'a Page<'a>,
}

impl View<'_> {
    /// As the route or the function named it.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The function's result as JSON.
    pub fn model(&self) -> Value {
        serde_json::to_value(self.page.model).unwrap_or_default()
    }

    /// The request's locale, such as `de-CH`.
    pub fn locale(&self) -> &str {
        &self.page.request.exchange.locale
    }
}

/// Changes what `[server]` cannot.
pub trait ServerCustomizer: Send + Sync {
    /// Sees the listening socket before it is bound. An error stops the start.
    fn socket(&self, _socket: &TcpSocket) -> io::Result<()> {
        Ok(())
    }

    /// Sees the head of every response, last.
    fn response(&self, _response: &mut response::Parts) {}
}

#[derive(Clone, Default)]
pub struct WebExtensions {
    pub mappings: Vec<Arc<dyn HandlerMapping>>,
    pub adapters: Vec<Arc<dyn HandlerAdapter>>,
    pub view_resolvers: Vec<Arc<dyn ViewResolver>>,
    pub customizers: Vec<Arc<dyn ServerCustomizer>>,
    pub kept_port: Option<Arc<KeptPort>>,
    /// Set in a host of tenants.
    pub router: Option<Arc<dyn Router>>,
    /// Set in a tenant.
    pub mount: Option<Arc<Mount>>,
}

impl WebExtensions {
    /// Returns the sessions that outlive the application, or else new ones.
    pub(crate) fn session_store(&self) -> Arc<crate::sessions::SessionStore> {
        match (&self.kept_port, &self.mount) {
            (Some(port), _) => port.sessions.clone(),
            (None, Some(mount)) => mount.sessions.0.clone(),
            (None, None) => Arc::default(),
        }
    }
}
