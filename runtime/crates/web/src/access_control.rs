//! The questions about a caller's rights that middleware cannot answer, because they arise between the filters or after
//! routing. The server asks them here, and knows nothing of users, passwords or roles.

use std::sync::Arc;

use async_trait::async_trait;
use http::{Method, StatusCode};
use serde_json::{Map, Value};
use tokio::time::Instant;

use crate::dispatch::served_paths::ServedPaths;
use crate::exchange::{HandlerFunction, RequestContext};
use crate::responses::HttpError;
use crate::routing::RequestPath;
use crate::sessions::{LoginProof, SessionLogin};
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::RouteReport;

/// Decides what a request's caller may do. The default methods permit everything.
pub trait AccessControl: Send + Sync {
    /// Whether any request can have a principal. If so, handlers that know nothing of CSRF are protected against it.
    fn authenticates(&self) -> bool {
        false
    }

    /// Whether it stores logins in sessions. If it does not, a bean that renews a session's id is assumed to have logged a
    /// user in by itself.
    fn logs_in_with_sessions(&self) -> bool {
        false
    }

    /// Runs once at the start, to compare its rules with what the site serves.
    fn check_rules(&self, _served: &ServedPaths<'_>, _problems: &mut Problems) {}

    /// Runs before each filter and before the handler, since a filter may change the path.
    fn admit(&self, _request: &RequestContext, _path: &RequestPath<'_>) -> Result<Admission, HttpError> {
        Ok(Admission::Admitted)
    }

    /// Whether the caller may call this function.
    fn may_call(&self, _request: &RequestContext, _function: &HandlerFunction) -> bool {
        true
    }

    /// Returns the error for a caller who is unknown or lacks a right.
    fn denial(&self, _request: &RequestContext) -> HttpError {
        HttpError::new(StatusCode::UNAUTHORIZED, "You need to prove who you are for this.")
    }

    /// May replace the error of a filter or a handler. `function` is the routed function, if the request got that far.
    fn review_error(
        &self,
        _request: &RequestContext,
        _function: Option<&HandlerFunction>,
        error: HttpError,
    ) -> HttpError {
        error
    }

    /// Runs after each filter and handler. An error that it returns replaces their outcome, even a successful one.
    fn take_refusal(&self, _request: &RequestContext) -> Option<HttpError> {
        None
    }

    /// Runs after each WebSocket message has been handled, before `take_refusal`. Each message counts as a request.
    fn end_message(&self, _request: &RequestContext) {}

    /// Sees every error before the error handlers do, to add `WWW-Authenticate` to a 401.
    fn add_challenge(&self, _error: &mut HttpError) {}

    /// Returns a watch for a WebSocket whose caller may lose their rights while it is open.
    fn watch(self: Arc<Self>, _request: &RequestContext) -> Option<Arc<dyn AccessWatch>> {
        None
    }

    /// Returns a new proof for a login whose session is about to get `new_id`, or `None` to keep the present one.
    fn on_session_id_change(&self, _login: &SessionLogin, _new_id: &str) -> Option<LoginProof> {
        None
    }

    /// Returns OpenAPI's `securitySchemes`.
    fn security_schemes(&self, _session_cookie: &str) -> Map<String, Value> {
        Map::new()
    }

    /// Whether OpenAPI is to describe this operation as needing credentials. `path` is `None` if it cannot be parsed.
    fn requires_authentication(
        &self,
        _function: &HandlerFunction,
        _method: &Method,
        _path: Option<&RequestPath<'_>>,
    ) -> bool {
        false
    }

    /// Returns the rows that come before the filters and routes in the report of `wasmboot check`.
    fn report(&self) -> Vec<RouteReport> {
        Vec::new()
    }
}

/// The access control of a site that has been given none.
pub(crate) struct PermitAll;

impl AccessControl for PermitAll {}

/// How far a request may go.
pub enum Admission {
    Admitted,
    /// The request will not reach a handler, but the filters may refuse it first, as they would if it were admitted.
    /// Otherwise a filter's refusal would reveal that a guessed password is right.
    DeniedAfterFilters {
        error: HttpError,
        /// Whether a rule guards the path, so that no filter may serve it either.
        is_guarded: bool,
    },
}

/// Checks that the rights with which a long-lived connection was opened still hold.
#[async_trait]
pub trait AccessWatch: Send + Sync {
    /// Returns when an idle connection is to be checked next.
    fn next_check(&self) -> Instant;

    /// Runs before anything is sent to the client. It may rely on a recent result.
    async fn check(self: Arc<Self>) -> Result<(), WatchError>;

    /// Runs before a message from the client is handled. It checks as thoroughly as for a new request.
    async fn check_fully(self: Arc<Self>) -> Result<(), WatchError>;
}

pub enum WatchError {
    /// The rights have ended. The client is told this reason.
    Revoked(&'static str),
    /// Whatever holds the answer cannot be reached.
    Unavailable(HttpError),
}
