//! Reads the session's cookie, and loads and saves a session that is in Redis.

use http::Response;

use crate::body::Body;
use crate::exchange::{RequestContext, cookies};
use crate::middleware::{IncomingRequest, Middleware, Next, order};
use crate::responses::{HttpError, error_response};
use wasmboot_sandbox::BoxFuture;

pub(crate) struct SessionMiddleware;

impl Middleware for SessionMiddleware {
    fn order(&self) -> i32 {
        order::SESSIONS
    }

    fn on_request(&self, request: &mut IncomingRequest<'_>) {
        let name = &request.exchange.settings().session.cookie.name;
        let id = cookies::get(&request.head.headers, name);
        request.exchange.state_mut().session.id = id;
    }

    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        let site = &request.exchange.site;
        let needs_session =
            || site.access.logs_in_with_sessions() || !site.dispatcher.is_management_path(request.head.uri.path());
        if site.sessions.is_shared() && needs_session() {
            Box::pin(with_shared_session(request, body, next))
        } else {
            next.run(request, body)
        }
    }

    /// A function that streams may have changed the session since it was saved. A WebSocket saves it after each message.
    fn after_completion<'a>(&'a self, request: &'a RequestContext) -> Option<BoxFuture<'a, ()>> {
        let exchange = &request.exchange;
        if !exchange.site.sessions.is_shared() || exchange.handshake.is_some() {
            return None;
        }
        Some(Box::pin(async { _ = exchange.save_session().await }))
    }
}

/// The client's next request may go to another replica, so the session is saved before the response begins.
async fn with_shared_session(request: &RequestContext, body: Body, next: Next<'_>) -> Response<Body> {
    request.exchange.load_session().await;
    let response = next.run(request, body).await;
    let Err(error) = request.exchange.save_session().await else {
        return response;
    };
    // Otherwise the client would replace the id that Redis knows with one that it does not.
    request.exchange.state().cookies.clear();
    error_response(request, HttpError::overloaded(error)).await
}
