//! Takes one request through its site's limits and middleware, to a response.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use http::header::{COOKIE, HOST};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;

use super::activity::{OpenRequest, OutgoingBody};
use super::connection::Allowance;
use super::forwarded::Peer;
use super::{Client, admission};
use crate::body::{Body, empty, limited};
use crate::budget::Reservation;
use crate::dispatch::filters;
use crate::exchange::{Exchange, RequestContext, cookies};
use crate::load::InFlight;
use crate::middleware::{IncomingRequest, Next};
use crate::queue::{self, Place, QueueTimer, Standing};
use crate::responses::{HttpError, error_response, log_error};
use crate::{ServerSettings, recycling};
use wasmboot_config::diagnostics::Trace;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::BoxFuture;

/// Responses up to this size do not count against the memory budget. The limits on requests and connections bound their
/// total.
const MAX_UNCOUNTED_RESPONSE: u64 = 64 << 10;

/// A request as it has arrived.
pub(super) struct ReceivedRequest {
    pub head: Parts,
    body: Incoming,
    pub client: Client,
    pub open: OpenRequest,
    /// Set if it is not served at once.
    pub received_at: Option<Instant>,
}

/// A request that is being served.
pub(super) struct Serving {
    /// It gives `None` if the site's work is aborted.
    answer: BoxFuture<'static, Option<Answer>>,
    exchange: Arc<Exchange>,
    disconnect_callbacks: Vec<Box<dyn FnOnce() + Send>>,
}

pub(super) struct Answer {
    pub response: Response<OutgoingBody>,
    /// The work that is left once the response has begun.
    pub completion: Option<BoxFuture<'static, ()>>,
}

/// What a request holds until its body has been sent and its calls have ended.
#[expect(dead_code, reason = "the fields are only there to be dropped")]
pub(super) enum Held {
    ByBody(InFlight, Option<Place>),
    /// The request's completion holds the same.
    Shared(Arc<(InFlight, Option<Place>)>),
}

impl ReceivedRequest {
    pub fn new(request: Request<Incoming>, open: OpenRequest, peer: &Peer, settings: &ServerSettings) -> Self {
        let (mut head, body) = request.into_parts();
        let client = Client::identify(&mut head, peer, settings);
        normalize_to_http1(&mut head);
        Self {
            head,
            body,
            client,
            open,
            received_at: None,
        }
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

impl Serving {
    /// Begins to serve a request on the site that `work` belongs to.
    pub fn begin(work: InFlight, received: ReceivedRequest, allowance: Allowance) -> Self {
        let site = work.site();
        let ReceivedRequest {
            mut head,
            body,
            client,
            open,
            received_at,
        } = received;
        let has_valid_host = client.has_valid_host;
        let mut exchange = Exchange::new(site.clone(), client, &mut head);
        let mut incoming = IncomingRequest {
            caller: exchange.new_caller(),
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
        let mut admitted = admission::admit(site, &mut head, &body, has_valid_host);
        if allowance == Allowance::OnlyProbes && !(admitted.is_ok() && admission::is_probe(site, &head, &body)) {
            admitted = Err(HttpError::shed("the connections are at `server.limits.connections`"));
        }
        let body = admitted.map(|()| limited(body, &site.settings.limits));
        let exchange = Arc::new(exchange);
        let request = RequestContext {
            exchange: exchange.clone(),
            caller,
            head: recycling::share_head(head),
            rejected: None,
        };
        // Allocating first lets the compiler build the future in place, where `Box::pin` would copy it.
        let answer = Box::write(Box::new_uninit(), async move {
            let response = work.run(pin!(respond(&request, body))).await;
            let Some(response) = response else {
                drop(request.exchange.take_tasks());
                return None;
            };
            Some(finish(request, response, work, open))
        });
        let answer = Box::into_pin(answer);
        let answer: BoxFuture<'static, _> = match trace {
            Some(trace) => Box::pin(trace.scope(answer)),
            None => answer,
        };
        Self {
            answer,
            exchange,
            disconnect_callbacks,
        }
    }

    /// Waits for the answer. A request counts against `server.limits.requests` from the first time that it waits.
    pub fn poll_answer(&mut self, context: &mut Context<'_>) -> Poll<Option<Answer>> {
        let answer = self.answer.as_mut().poll(context);
        if answer.is_pending() {
            let standing = &mut self.exchange.state().standing;
            if matches!(standing, Standing::Uncounted) {
                *standing = Standing::Placed(Place::take(&self.exchange.site));
            }
        }
        answer
    }

    /// Serves the request for a client that has hung up. No further handler begins, and one that has begun runs to its end.
    pub async fn finish_without_client(mut self) {
        self.exchange.mark_client_gone();
        for callback in self.disconnect_callbacks.drain(..) {
            callback();
        }
        let answer = poll_fn(|context| self.poll_answer(context)).await;
        // The response is dropped first, which tells a function that streams.
        if let Some(completion) = answer.and_then(|answer| answer.completion) {
            completion.await;
        }
    }
}

/// `body` is an error if the request has broken a limit.
async fn respond(request: &RequestContext, body: Result<Body, HttpError>) -> Response<Body> {
    let exchange = &*request.exchange;
    let site = &exchange.site;
    let body = match body {
        _ if exchange.has_client_gone() => return refusal(request, HttpError::client_gone()),
        Ok(_) if admission::is_server_wide_options(&request.head) => return empty(StatusCode::NO_CONTENT),
        Ok(body) => body,
        Err(error) if !site.queue.has_free_place() => return refusal(request, error),
        Err(error) => return Box::pin(error_response(request, error)).await,
    };
    if !site.queue.has_free_place()
        && !admission::is_probe(site, &request.head, &body)
        && let Err(error) = Box::pin(queue::wait(exchange, None, &mut QueueTimer::default())).await
    {
        return refusal(request, error);
    }
    if site.wrapping_middleware.is_empty() {
        filters::run(request, body, 0).await
    } else {
        Next(&site.wrapping_middleware).run(request, body).await
    }
}

/// Skips the error handlers, since no bean is given more to do when there is too much already.
fn refusal(request: &RequestContext, error: HttpError) -> Response<Body> {
    log_error(request, &error);
    error.into_response(request)
}

/// Takes the response out through the middleware, and ends the request as far as that takes no waiting.
fn finish(request: RequestContext, response: Response<Body>, work: InFlight, open: OpenRequest) -> Answer {
    let site = &request.exchange.site;
    let (mut response, reservation) = reserve_memory(&request, response);
    for middleware in site.middleware.iter().rev() {
        middleware.on_response(&request, &mut response);
    }
    let (head, body) = response.into_parts();
    let is_small = body
        .size_hint()
        .exact()
        .is_some_and(|size| size <= MAX_UNCOUNTED_RESPONSE);
    let body = scheduled_under(&site.policy, body);

    let mut state = request.exchange.state();
    let on_sent = state.on_sent.take();
    let standing = std::mem::take(&mut state.standing);
    let has_tasks = state.tasks.is_some();
    drop(state);
    let has_work_left = has_tasks
        || request.caller.owns_instances()
        || site
            .middleware
            .iter()
            .any(|layer| layer.after_completion(&request).is_some());
    let place = match standing {
        Standing::Placed(place) => Some(place),
        // A connection of HTTP/1 holds only one response, and the limit on connections bounds those.
        _ if is_small && !has_work_left && request.head.version < Version::HTTP_2 => None,
        _ => Some(Place::take(site)),
    };
    let (held, completion) = if has_work_left {
        let shared = Arc::new((work, place));
        (Held::Shared(shared.clone()), Some(completion(request, shared)))
    } else {
        recycling::recycle_head(request.head);
        (Held::ByBody(work, place), None)
    };
    Answer {
        response: Response::from_parts(head, open.respond_with(body, held, reservation, on_sent)),
        completion,
    }
}

fn completion(request: RequestContext, held: Arc<(InFlight, Option<Place>)>) -> BoxFuture<'static, ()> {
    let completion = Box::pin(async move {
        held.0.run(pin!(complete(&request))).await;
        drop(request.exchange.take_tasks());
    });
    match Trace::current() {
        Some(trace) => Box::pin(trace.scope(completion)),
        None => completion,
    }
}

/// Waits for the calls that go on after the response has begun, and destroys the request's instances.
async fn complete(request: &RequestContext) {
    while let Some(mut tasks) = request.exchange.take_tasks() {
        while tasks.join_next().await.is_some() {}
    }
    if request.caller.owns_instances() {
        request.caller.clone().finish().await;
    }
    for middleware in request.exchange.site.middleware.iter().rev() {
        if let Some(work) = middleware.after_completion(request) {
            work.await;
        }
    }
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
        Err(error) if may_refuse => (refusal(request, error), None),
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
    Body::new(StreamBody::new(frames))
}
