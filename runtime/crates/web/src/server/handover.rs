//! Hands a request from the host's port over to a tenant's site.

use std::future::poll_fn;
use std::time::Instant;

use http::header::RETRY_AFTER;
use http::{HeaderValue, Method, Response};
use tokio::sync::oneshot;

use super::activity::OutgoingBody;
use super::connection::Allowance;
use super::request::{Answer, Held, ReceivedRequest, Serving};
use crate::body::{Body, respond};
use crate::exchange::RequestId;
use crate::load::InFlight;
use crate::middleware::protocol::add_standard_headers;
use crate::site::Site;
use crate::tenants::{Refusal, TenantRequest};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::BoxFuture;

type ResponseSender = oneshot::Sender<Response<OutgoingBody>>;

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
pub(super) fn hand_over(
    host_work: InFlight,
    entry: PendingEntry,
    mut request: ReceivedRequest,
) -> oneshot::Receiver<Response<OutgoingBody>> {
    let (sender, response) = oneshot::channel();
    request.received_at = Some(Instant::now());
    Policy::process().spawn(async move {
        match host_work.run(entry).await {
            Some(Ok(TenantRequest { work })) => {
                let policy = work.site().policy.clone();
                host_work.run(policy.schedule(serve(work, request, sender))).await;
            }
            Some(Err(refusal)) => {
                let response = refusal_response(refusal, &request.head.method, host_work.site().next_request_id());
                let held = Held::ByBody(host_work, None);
                _ = sender.send(response.map(|body| request.open.respond_with(body, held, None, None)));
            }
            None => {}
        }
    });
    response
}

/// Serves a request on a tenant's site, until all the calls that it has led to have ended.
async fn serve(work: InFlight, request: ReceivedRequest, mut sender: ResponseSender) {
    let mut serving = Serving::begin(work, request, Allowance::AllRequests);
    let answer = tokio::select! {
        biased;
        () = sender.closed() => return serving.finish_without_client().await,
        answer = poll_fn(|context| serving.poll_answer(context)) => answer,
    };
    drop(serving);
    if let Some(Answer { response, completion }) = answer {
        _ = sender.send(response);
        if let Some(completion) = completion {
            completion.await;
        }
    }
}

fn refusal_response(refusal: Refusal, method: &Method, request_id: RequestId) -> Response<Body> {
    let mut problem = Refusal::problem(refusal.status, refusal.detail);
    problem["requestId"] = request_id.as_str().into();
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
