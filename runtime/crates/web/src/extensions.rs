//! The traits through which an embedder extends the server. Static files, the OpenAPI page and templates use them too.

use std::any::Any;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use http::{Request, Response, request, response};
use serde_json::Value;
use tokio::net::TcpSocket;

use crate::body::Body;
use crate::responses::Page;
use wasmboot_config::diagnostics::BoxError;

/// Whatever a [`HandlerMapping`] finds, and a [`HandlerAdapter`] knows how to run.
pub type Handler = Arc<dyn Any + Send + Sync>;

/// Finds the handler of a request. An embedder's mappings are asked after the filters and before the routes.
pub trait HandlerMapping: Send + Sync {
    /// Returns `None` to leave the request to the next mapping. The request's path is without the context path.
    fn handler(&self, request: &request::Parts) -> Option<Handler>;
}

/// Runs the handlers of one kind.
#[async_trait]
pub trait HandlerAdapter: Send + Sync {
    /// Whether it can run this handler.
    fn supports(&self, handler: &Handler) -> bool;

    /// Runs the handler. An error is logged, and the client gets a 500.
    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError>;
}

/// Renders views. An embedder's resolvers are asked before the templates.
pub trait ViewResolver: Send + Sync {
    /// Returns the page, or `None` for a view that it does not have.
    fn render(&self, view: &View<'_>) -> Result<Option<String>, BoxError>;
}

/// A view that is to be rendered.
pub struct View<'a> {
    pub(crate) name: &'a str,
    pub(crate) page: &'a Page<'a>,
}

impl View<'_> {
    /// Returns the name that the route or the function has given.
    pub fn name(&self) -> &str {
        self.name
    }

    /// Returns the function's result as JSON.
    pub fn model(&self) -> Value {
        serde_json::to_value(self.page.model).unwrap_or_default()
    }

    /// Returns the request's locale, such as `de-CH`.
    pub fn locale(&self) -> &str {
        &self.page.request.exchange.locale
    }
}

/// Changes what `[server]` has no key for.
pub trait ServerCustomizer: Send + Sync {
    /// Sees the listening socket before it is bound. An error stops the start.
    fn socket(&self, _socket: &TcpSocket) -> io::Result<()> {
        Ok(())
    }

    /// Sees the head of every response, after everything else that changes it.
    fn response(&self, _response: &mut response::Parts) {}
}

/// What an embedder has added. The web starter asks for it as a service.
#[derive(Clone, Default)]
pub struct WebExtensions {
    pub mappings: Vec<Arc<dyn HandlerMapping>>,
    pub adapters: Vec<Arc<dyn HandlerAdapter>>,
    pub view_resolvers: Vec<Arc<dyn ViewResolver>>,
    pub customizers: Vec<Arc<dyn ServerCustomizer>>,
}
