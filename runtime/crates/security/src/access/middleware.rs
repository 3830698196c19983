//! The middleware that gives a request its principal.

use std::sync::Arc;

use http::Response;

use super::SiteSecurity;
use super::watch::LoginWatch;
use crate::passwords::Requester;
use wasmboot_sandbox::BoxFuture;
use wasmboot_web::middleware::{IncomingRequest, Middleware, Next, order};
use wasmboot_web::{Body, RequestContext, error_response};

pub(super) struct Authentication(pub Arc<SiteSecurity>);

impl Middleware for Authentication {
    fn order(&self) -> i32 {
        order::AUTHENTICATION
    }

    fn on_request(&self, request: &mut IncomingRequest<'_>) {
        if self.0.handles_passwords {
            let requester = Arc::new(Requester::new(request.exchange.client_address));
            request.caller = request.caller.clone().with(requester.clone());
            // A password that still waits to be hashed leaves the queue when its client hangs up.
            request.on_disconnect(move || requester.mark_disconnected());
        }
    }

    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        if !self.0.accepts_credentials() || self.0.is_open_probe(request) {
            return next.run(request, body);
        }
        Box::pin(async move {
            match self.0.authenticate(request).await {
                Ok(()) => next.run(request, body).await,
                Err(error) => Box::pin(error_response(request, error)).await,
            }
        })
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        *response = LoginWatch::guard_event_stream(&self.0, request, std::mem::take(response));
    }
}
