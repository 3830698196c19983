//! Hands a request from the host's port over to a tenant's site.

use std::sync::Arc;

use http::header::RETRY_AFTER;
use http::{HeaderValue, Method, Response};

use super::request::{self, ReceivedRequest};
use crate::body::{Body, respond};
use crate::load::InFlight;
use crate::middleware::protocol::add_standard_headers;
use crate::site::Site;
use crate::tenants::{Refusal, TenantRequest};
use wasmboot_sandbox::BoxFuture;

/// Resolves once the tenant is awake and has admitted the request.
type PendingEntry = BoxFuture<'static, Result<TenantRequest, Refusal>>;

/// Returns `None` if the request is the host's own. The host's management endpoints come before any tenant.
pub(super) fn find_tenant(site: &Site, request: &ReceivedRequest) -> Option<PendingEntry> {
    let router = site.tenant_router.as_ref()?;
    let path = request.head.uri.path().strip_prefix(&site.context_path)?;
    if !request.client.has_valid_host || site.dispatcher.is_management_path(path) {
        return None;
    }
    router.route(request.client.host.host(), path)
}

/// The host waits for the request when it drains, but does not count it against its own limit.
pub(super) async fn hand_over(host_request: InFlight, entry: PendingEntry, request: ReceivedRequest) {
    let host_task = InFlight::task(host_request.site());
    drop(host_request);
    match host_task.run(entry).await {
        Some(Ok(TenantRequest { work })) => {
            let policy = work.site().policy.clone();
            host_task
                .run(policy.schedule(request::serve(Arc::new(work), request)))
                .await;
        }
        Some(Err(refusal)) => {
            let id = host_task.site().load.next_request_id();
            let response = refusal_response(refusal, &request.head.method, &id);
            let response = response.map(|body| request.open.respond_with(body, Arc::new(host_task), None, None));
            _ = request.sender.send(response);
        }
        None => {}
    }
}

fn refusal_response(refusal: Refusal, method: &Method, request_id: &str) -> Response<Body> {
    let mut problem = Refusal::problem(refusal.status, refusal.detail);
    problem["requestId"] = request_id.into();
    let text = if method == Method::HEAD {
        String::new()
    } else {
        problem.to_string()
    };
    let mut response = respond(
        refusal.status,
        HeaderValue::from_static("application/problem+json"),
        text,
    );
    if let Some(wait) = refusal.retry_after {
        let seconds = (wait.as_secs_f64().ceil() as u64).max(1);
        response.headers_mut().insert(RETRY_AFTER, seconds.into());
    }
    add_standard_headers(response.headers_mut(), request_id);
    response
}
