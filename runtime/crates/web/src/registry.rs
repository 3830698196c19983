//! How other starters add middleware, handlers and access control to the server.

use std::sync::Arc;

use async_trait::async_trait;
use http::Response;
use parking_lot::Mutex;

use crate::access_control::AccessControl;
use crate::body::Body;
use crate::exchange::RequestContext;
use crate::middleware::Middleware;
use crate::responses::HttpError;
use crate::routing::Pattern;
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::Context;

/// The service that the web starter offers to other starters. Its clones share one list.
#[derive(Clone, Default)]
pub struct WebRegistry(Arc<Mutex<Vec<Arc<dyn WebConfigurer>>>>);

impl WebRegistry {
    /// Adds a configurer. It must be added before the server is planned, which follows the planning of the beans.
    pub fn add(&self, configurer: Arc<dyn WebConfigurer>) {
        self.0.lock().push(configurer);
    }

    pub(crate) fn configurers(&self) -> Vec<Arc<dyn WebConfigurer>> {
        self.0.lock().clone()
    }
}

/// A feature's part of the server.
pub trait WebConfigurer: Send + Sync {
    /// Runs once all beans are planned, and only if the application has a server.
    fn configure(&self, site: &mut SiteBuilder<'_>);

    /// Whether the feature needs sessions even if no bean uses them.
    fn uses_sessions(&self) -> bool {
        false
    }
}

/// Collects what the configurers add.
pub struct SiteBuilder<'a> {
    pub context: &'a Context,
    pub problems: &'a mut Problems,
    pub(crate) middleware: Vec<Arc<dyn Middleware>>,
    pub(crate) handlers: Vec<Arc<dyn RequestHandler>>,
    pub(crate) access_control: Option<Arc<dyn AccessControl>>,
}

impl<'a> SiteBuilder<'a> {
    pub(crate) fn new(context: &'a Context, problems: &'a mut Problems) -> Self {
        Self {
            context,
            problems,
            middleware: Vec::new(),
            handlers: Vec::new(),
            access_control: None,
        }
    }

    pub fn add_middleware(&mut self, middleware: Arc<dyn Middleware>) {
        self.middleware.push(middleware);
    }

    pub fn add_handler(&mut self, handler: Arc<dyn RequestHandler>) {
        self.handlers.push(handler);
    }

    /// A site has one access control. Without any, every request is admitted.
    pub fn set_access_control(&mut self, access_control: Arc<dyn AccessControl>) {
        self.access_control = Some(access_control);
    }
}

/// A starter's handler mapping together with its handler. These are asked after the filters, and before the embedder's
/// mappings and the routes.
#[async_trait]
pub trait RequestHandler: Send + Sync {
    /// Handlers with lower numbers are asked first.
    fn order(&self) -> i32;

    /// Whether it serves this request. The request's path is without the context path.
    fn matches(&self, request: &RequestContext) -> bool;

    /// Returns the paths that it may serve, so that a rule for one of them is not taken for a mistake.
    fn paths(&self) -> Vec<Pattern>;

    /// An error goes to the application's error handlers, as a route's error does.
    async fn handle(&self, request: &RequestContext, body: Body) -> Result<Response<Body>, HttpError>;

    /// Whether this path, which is without the context path, is for probes and operators. Requests for such a path are
    /// never handed to a tenant, are neither counted nor traced, and load a shared session only if that may hold a login.
    fn is_management_path(&self, _path: &str) -> bool {
        false
    }

    /// Whether this path, which is without the context path, is that of a probe. A GET or HEAD of it is served beyond the
    /// limits on connections and requests, so it must take little work.
    fn is_probe(&self, _path: &str) -> bool {
        false
    }
}
