//! The layers that every request passes on its way to the filters, and every response on its way back.
//!
//! A site's list is fixed when it is planned, and holds only what is enabled. Two steps are not in it. Forwarded headers
//! are read by the port, since they decide which site gets the request. A form's CSRF token is checked at dispatch, since
//! the route decides whether it needs one, and a filter may still change the route.

pub(crate) mod compression;
pub(crate) mod confinement;
pub(crate) mod cors;
pub(crate) mod observation;
pub(crate) mod protocol;
pub(crate) mod security_headers;

use std::sync::Arc;
use std::time::Instant;

use http::Response;
use http::request::Parts;

use crate::body::Body;
use crate::dispatch::filters;
use crate::exchange::{Exchange, RequestContext};
use wasmboot_config::diagnostics::Trace;
use wasmboot_core::context::Caller;
use wasmboot_sandbox::BoxFuture;

/// Where the built-in middleware stands. A lower number is further out: it sees the request earlier and the response later.
pub mod order {
    /// Metrics, traces and the access log.
    pub const OBSERVATION: i32 = 100;
    /// An embedder's `ServerCustomizer::response`.
    pub const CUSTOMIZERS: i32 = 200;
    /// The request's id, `Content-Length`, and the rules for responses without a body.
    pub const PROTOCOL: i32 = 300;
    /// `server.frame-ancestors`.
    pub const FRAME_OPTIONS: i32 = 400;
    /// Keeps personal responses out of shared caches.
    pub const CACHE_CONTROL: i32 = 450;
    /// `server.cors`. Preflight requests are answered here, since they carry no credentials.
    pub const CORS: i32 = 500;
    /// The cookies that the server itself sets.
    pub const COOKIES: i32 = 550;
    /// Keeps a mounted application's cookies and redirects below its own path.
    pub const CONFINEMENT: i32 = 600;
    /// `server.compression`.
    pub const COMPRESSION: i32 = 700;
    /// Reads the CSRF cookie.
    pub const CSRF: i32 = 800;
    /// Loads and saves the session.
    pub const SESSIONS: i32 = 900;
    /// The place for middleware that finds out who the caller is.
    pub const AUTHENTICATION: i32 = 1000;
}

/// One layer around a site's filters and handlers. Each method does nothing by default.
pub trait Middleware: Send + Sync {
    /// Its position; see [`order`]. Among equal numbers, the one that was added first is further out.
    fn order(&self) -> i32;

    /// Sees every request as the client sent it, before the limits are checked and the context path is removed.
    fn on_request(&self, _request: &mut IncomingRequest<'_>) {}

    /// Whether its [`handle`](Self::handle) does more than pass the request on. If not, that is never called.
    fn wraps_requests(&self) -> bool {
        true
    }

    /// Answers a request or passes it on. A request that breaks one of the server's limits does not get here.
    ///
    /// It returns the boxed future itself, so that a layer that only passes the request on allocates nothing.
    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        next.run(request, body)
    }

    /// Sees every response, innermost layer first, even if the request never reached this layer's `handle`.
    fn on_response(&self, _request: &RequestContext, _response: &mut Response<Body>) {}

    /// Returns work to do once the response has begun and all of the request's calls have ended. It is also called
    /// before that, to learn whether there is any, so only the future may have an effect.
    fn after_completion<'a>(&'a self, _request: &'a RequestContext) -> Option<BoxFuture<'a, ()>> {
        None
    }
}

/// A request while it can still be changed, before its parts are shared.
pub struct IncomingRequest<'a> {
    pub head: &'a mut Parts,
    pub exchange: &'a mut Exchange,
    /// Every call that the request leads to descends from this caller.
    pub caller: Caller,
    /// Set if the request has arrived some time ago, and waited for its tenant.
    pub(crate) received_at: Option<Instant>,
    /// The trace that log lines belong to while the request is served.
    pub(crate) trace: Option<Trace>,
    pub(crate) disconnect_callbacks: Vec<Box<dyn FnOnce() + Send>>,
}

impl IncomingRequest<'_> {
    /// Runs `callback` if the client hangs up before the response begins. A call that has begun still runs to its end.
    pub fn on_disconnect(&mut self, callback: impl FnOnce() + Send + 'static) {
        self.disconnect_callbacks.push(Box::new(callback));
    }
}

/// The rest of the middleware, followed by the filters and the handler.
pub struct Next<'a>(pub(crate) &'a [Arc<dyn Middleware>]);

impl<'a> Next<'a> {
    pub fn run(self, request: &'a RequestContext, body: Body) -> BoxFuture<'a, Response<Body>> {
        match self.0.split_first() {
            Some((middleware, rest)) => middleware.handle(request, body, Next(rest)),
            None => Box::pin(filters::run(request, body, 0)),
        }
    }
}
