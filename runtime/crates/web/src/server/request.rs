//! Takes one request from its connection through the site's middleware, and sends the response back.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::poll_immediate;
use http::header::{COOKIE, HOST};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::activity::{OpenRequest, OutgoingBody};
use super::{Client, admission, handover};
use crate::body::{Body, empty, limited};
use crate::budget::Reservation;
use crate::exchange::{Exchange, RequestContext, cookies};
use crate::load::InFlight;
use crate::middleware::{IncomingRequest, Next};
use crate::responses::{HttpError, error_response};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::Caller;

/// Responses up to this size do not count against the memory budget. The limit on requests bounds their total.
const MAX_UNCOUNTED_RESPONSE: u64 = 64 << 10;

type ResponseSender = oneshot::Sender<Response<OutgoingBody>>;

/// A request as it has arrived, with the channel for its response.
pub(super) struct ReceivedRequest {
    pub head: Parts,
    body: Incoming,
    pub client: Client,
    received_at: Instant,
    pub open: OpenRequest,
    pub sender: ResponseSender,
}

/// A request that never waits is served in its connection's task. One that has to wait gets a task of its own, so that
/// a client that hangs up cuts no call short.
pub(super) fn receive(
    work: InFlight,
    open: OpenRequest,
    request: Request<Incoming>,
    peer: SocketAddr,
    is_secure: bool,
) -> impl Future<Output = Result<Response<OutgoingBody>, BoxError>> {
    let (sender, response) = oneshot::channel();
    let (mut head, body) = request.into_parts();
    let client = Client::identify(&mut head, peer.ip(), is_secure, &work.site().settings);
    normalize_to_http1(&mut head);
    let request = ReceivedRequest {
        head,
        body,
        client,
        received_at: Instant::now(),
        open,
        sender,
    };
    let serving = match handover::find_tenant(work.site(), &request) {
        Some(tenant) => {
            Policy::process().spawn(handover::hand_over(work, tenant, request));
            None
        }
        None => Some(Box::pin(serve(Arc::new(work), request))),
    };
    async {
        if let Some(mut serving) = serving
            && poll_immediate(&mut serving).await.is_none()
        {
            Policy::process().spawn(serving);
        }
        Ok(response.await?)
    }
}

/// Beans find the host and the cookies in one header each, though HTTP/2 has the host in the target and may have a
/// header for each cookie.
fn normalize_to_http1(head: &mut Parts) {
    if let Some(Ok(host)) = head.uri.authority().map(|host| HeaderValue::from_str(host.as_str())) {
        head.headers.insert(HOST, host);
    }
    if head.version == Version::HTTP_2 && head.headers.get_all(COOKIE).iter().nth(1).is_some() {
        cookies::retain(&mut head.headers, |_| true);
    }
}

/// Serves a request on the site that `work` belongs to, until all the calls that it has led to have ended.
pub(super) async fn serve(work: Arc<InFlight>, received: ReceivedRequest) {
    let site = work.site();
    let ReceivedRequest {
        mut head,
        body,
        client,
        received_at,
        open,
        mut sender,
    } = received;
    let has_valid_host = client.has_valid_host;
    let mut exchange = Exchange::new(site.clone(), client, &mut head);
    let mut incoming = IncomingRequest {
        caller: Caller::on_behalf_of(None, Some(exchange.locale.clone())),
        head: &mut head,
        exchange: &mut exchange,
        received_at,
        trace: None,
        disconnect_callbacks: Vec::new(),
    };
    for middleware in &site.middleware {
        middleware.on_request(&mut incoming);
    }
    let IncomingRequest {
        caller,
        trace,
        disconnect_callbacks,
        ..
    } = incoming;
    let admitted = admission::admit(site, &mut head, &body, has_valid_host);
    let request = RequestContext {
        exchange: Arc::new(exchange),
        caller,
        head: Arc::new(head),
        rejected: None,
    };

    let serving = pin!(async {
        let response = match admitted {
            Ok(()) if admission::is_server_wide_options(&request.head) => empty(StatusCode::NO_CONTENT),
            Ok(()) => {
                let responding = Next(&site.middleware).run(&request, limited(body, &site.settings.limits));
                watch_for_disconnect(responding, &mut sender, disconnect_callbacks).await
            }
            Err(error) if error.status == StatusCode::SERVICE_UNAVAILABLE => overload_response(&request, error),
            Err(error) => Box::pin(error_response(&request, error)).await,
        };
        let (mut response, reservation) = reserve_memory(&request, response);
        for middleware in site.middleware.iter().rev() {
            response = middleware.on_response(&request, response);
        }
        let on_sent = request.exchange.state().on_sent.take();
        let response = response.map(|body| scheduled_under(&site.policy, body));
        _ = sender.send(response.map(|body| open.respond_with(body, work.clone(), reservation, on_sent)));
        complete(&request).await;
    });
    match trace {
        Some(trace) => Box::pin(trace.scope(work.run(serving))).await,
        None => work.run(serving).await,
    };
    drop(request.exchange.take_tasks());
}

/// Runs the callbacks if the client hangs up before the response is ready.
async fn watch_for_disconnect(
    mut responding: impl Future<Output = Response<Body>> + Unpin,
    sender: &mut ResponseSender,
    callbacks: Vec<Box<dyn FnOnce() + Send>>,
) -> Response<Body> {
    if !callbacks.is_empty() {
        tokio::select! {
            biased;
            response = &mut responding => return response,
            () = sender.closed() => {}
        }
        for callback in callbacks {
            callback();
        }
    }
    responding.await
}

/// Waits for the calls that go on after the response has begun, and destroys the request's instances.
async fn complete(request: &RequestContext) {
    while let Some(mut tasks) = request.exchange.take_tasks() {
        while tasks.join_next().await.is_some() {}
    }
    if request.caller.owns_instances() {
        Box::pin(request.caller.clone().finish()).await;
    }
    for middleware in request.exchange.site.middleware.iter().rev() {
        if let Some(work) = middleware.after_completion(request) {
            work.await;
        }
    }
}

/// Skips the error handlers, since no bean is given more to do when there is too much already.
fn overload_response(request: &RequestContext, error: HttpError) -> Response<Body> {
    request.exchange.site.load.log_overload(&error.reason());
    error.into_response(request)
}

/// Counts a large response until the client has read it. One that does not fit is dropped, if repeating the request is safe.
fn reserve_memory(request: &RequestContext, response: Response<Body>) -> (Response<Body>, Option<Reservation>) {
    let budget = &request.exchange.site.budget;
    let size = response.body().size_hint().exact();
    let Some(size) = size.filter(|size| *size > MAX_UNCOUNTED_RESPONSE) else {
        return (response, None);
    };
    // Without the second condition, a response that is larger than the budget could never be sent.
    let may_refuse = request.head.method.is_safe() && budget.is_half_used();
    let reservation = budget.reserve(size as usize);
    match reservation.check() {
        Err(error) if may_refuse => (overload_response(request, error), None),
        _ => (response, Some(reservation)),
    }
}

/// The connection's task belongs to the host. Its work on a tenant's streamed body, such as compression, must count as
/// the tenant's CPU time.
fn scheduled_under(policy: &Arc<Policy>, body: Body) -> Body {
    if !policy.schedules_tasks() || body.size_hint().exact().is_some() {
        return body;
    }
    let policy = policy.clone();
    let frames = futures_util::stream::unfold(body, move |mut body| {
        policy.schedule(async { Some((body.frame().await?, body)) })
    });
    StreamBody::new(frames).boxed_unsync()
}
