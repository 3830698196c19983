//! Whose request it is: the host's, or a tenant's.

use std::sync::Arc;

use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response};
use serde_json::json;

use super::edge::{self, Arrival};
use crate::sandbox::BoxFuture;
use crate::starters::web::Body;
use crate::starters::web::site::Work;
use crate::starters::web::tenants::{Entry, Refusal};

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
            let response = refuse(refusal).map(|body| arrival.open.send(body, Arc::new(waiting), None, None));
            _ = arrival.sender.send(response);
        }
        None => {}
    }
}

fn refuse(
    Refusal {
        status,
        detail,
        retry_after,
    }: Refusal,
) -> Response<Body> {
    let problem = json!({ "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail });
    let mut response = Response::new(crate::starters::web::body::full(problem.to_string()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    headers.extend(retry_after.map(|wait| (RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).max(1).into())));
    response
}
