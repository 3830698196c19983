//! Whose request it is: the host's, or a tenant's.

use std::sync::Arc;

use http::header::RETRY_AFTER;
use http::request::Parts;
use http::{HeaderValue, Method, Response};

use super::edge::{self, Arrival};
use wasmboot_sandbox::BoxFuture;

use crate::body::{Body, respond};
use crate::site::Work;
use crate::tenants::{Entry, Refusal};

/// The host's endpoints come before any tenant.
pub(super) fn route(work: &Work, arrival: &Arrival) -> Option<BoxFuture<'static, Result<Entry, Refusal>>> {
    let site = work.site();
    let router = site.router.as_ref().filter(|_| arrival.has_host)?;
    let path = arrival.head.uri.path().strip_prefix(&site.context_path)?;
    site.actuator_for(path)
        .is_none()
        .then(|| router.route(arrival.client.host.host(), path))?
}

/// The host waits for the request when it drains, but does not count it against its own limit.
pub(super) async fn hand_over(own: Work, entering: BoxFuture<'static, Result<Entry, Refusal>>, arrival: Arrival) {
    let waiting = own.site().work(false);
    drop(own);
    match waiting.run(entering).await {
        Some(Ok(Entry { work, tenancy })) => _ = waiting.run(tenancy.run(edge::serve(Arc::new(work), arrival))).await,
        Some(Err(refusal)) => {
            let response = refuse(refusal, &arrival.head, &waiting.site().next_id())
                .map(|body| arrival.open.send(body, Arc::new(waiting), None, None));
            _ = arrival.sender.send(response);
        }
        None => {}
    }
}

fn refuse(refusal: Refusal, request: &Parts, id: &str) -> Response<Body> {
    let Refusal {
        status,
        detail,
        retry_after,
    } = refusal;
    let mut problem = Refusal::problem(status, detail);
    problem["requestId"] = id.into();
    let text = if request.method == Method::HEAD {
        String::new()
    } else {
        problem.to_string()
    };
    let mut response = respond(status, HeaderValue::from_static("application/problem+json"), text);
    let headers = response.headers_mut();
    headers.extend(retry_after.map(|wait| (RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).max(1).into())));
    edge::mark(headers, id);
    response
}
