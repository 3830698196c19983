//! What happens to every request before the filters, and to its response after them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::poll_immediate;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, TRANSFER_ENCODING, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::activity::{Open, Sending};
use super::observation::Observation;
use super::{Client, compression};
use super::{confinement, handover, protection};
use crate::access::LoginWatch;
use crate::answers::{Fault, explain};
use crate::body::{Body, Overrun, empty, limited};
use crate::budget::Share;
use crate::exchange::{Exchange, Visit, cookies};
use crate::filters::enter;
use crate::routing::media;
use crate::security::Requester;
use crate::site::Work;
use crate::static_files::WithoutSlash;
use crate::stock::without_segments;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::tenancy;
use wasmboot_core::context::Caller;

/// The limit on requests bounds what those of this size take together.
const SMALL_RESPONSE: u64 = 64 << 10;

/// A request as it has come in, with the way back.
pub(super) struct Arrival {
    pub head: Parts,
    body: Incoming,
    pub client: Client,
    pub has_host: bool,
    began: Instant,
    pub open: Open,
    pub sender: oneshot::Sender<Response<Sending>>,
}

/// A request that has to wait gets a task of its own, so that a client that hangs up cuts no call short. Most never wait.
pub(super) fn answer(
    work: Work,
    open: Open,
    request: Request<Incoming>,
    peer: SocketAddr,
    is_secure: bool,
) -> impl Future<Output = Result<Response<Sending>, BoxError>> {
    let ((sender, response), (mut head, body)) = (oneshot::channel(), request.into_parts());
    let (client, has_host) = Client::of(&mut head, peer.ip(), is_secure, &work.site().settings);
    as_in_http1(&mut head);
    let arrival = Arrival {
        head,
        body,
        client,
        has_host,
        began: Instant::now(),
        open,
        sender,
    };
    let serving = match handover::route(&work, &arrival) {
        Some(entering) => {
            tokio::spawn(handover::hand_over(work, entering, arrival));
            None
        }
        None => Some(Box::pin(serve(Arc::new(work), arrival))),
    };
    async {
        if let Some(mut serving) = serving
            && poll_immediate(&mut serving).await.is_none()
        {
            tokio::spawn(serving);
        }
        Ok(response.await?)
    }
}

/// Beans find the host and the cookies in one header each, though HTTP/2 has the host in the target and may have a
/// header for each cookie.
fn as_in_http1(head: &mut Parts) {
    if let Some(host) = head
        .uri
        .authority()
        .and_then(|host| HeaderValue::from_str(host.as_str()).ok())
    {
        head.headers.insert(HOST, host);
    }
    if head.version == Version::HTTP_2 && head.headers.get_all(COOKIE).iter().nth(1).is_some() {
        cookies::retain(&mut head.headers, |_| true);
    }
}

pub(super) async fn serve(work: Arc<Work>, arrival: Arrival) {
    let (
        site,
        Arrival {
            mut head,
            body,
            client,
            has_host,
            began,
            open,
            mut sender,
        },
    ) = (work.site(), arrival);
    let observation = Observation::begin(site, &head, began);
    let trace = observation.trace();
    site.mount
        .iter()
        .for_each(|mount| confinement::request(&mut head.headers, mount));
    let exchange = Arc::new(Exchange::new(site.clone(), client, &mut head));
    let admitted = admit(&exchange, &mut head, &body, has_host);
    let mut caller = observation.carry(Caller::on_behalf_of(None, Some(exchange.locale.clone())));
    let requester = site
        .access
        .handles_passwords
        .then(|| Arc::new(Requester::new(exchange.address)));
    if let Some(requester) = requester.clone() {
        caller = caller.fork([requester as _]);
    }
    let visit = Visit {
        exchange,
        caller,
        head: Arc::new(head),
        rejected: None,
    };
    let serving = pin!(async {
        let response = match admitted.map(|()| site.cors.preflight(&visit.head)) {
            Ok(_) if is_about_the_server(&visit.head) => empty(StatusCode::NO_CONTENT),
            Ok(None) => {
                let body = limited(body, &site.settings.limits);
                match &requester {
                    Some(requester) => Box::pin(respond_watching_client(&visit, body, requester, &mut sender)).await,
                    None => respond(&visit, body).await,
                }
            }
            Ok(Some(Ok(response))) => response,
            // No bean is given more to do when there is too much already.
            Err(fault) if fault.0.status == StatusCode::SERVICE_UNAVAILABLE => {
                site.note_overload(&fault.reason());
                fault.into_response(&visit)
            }
            Ok(Some(Err(fault))) | Err(fault) => Box::pin(explain(&visit, fault)).await,
        };
        let (response, share) = charge(&visit, response);
        let response = finish(&visit, response).await;
        let done = observation.end(&visit, response.status());
        let response = response.map(in_turns);
        _ = sender.send(response.map(|body| open.send(body, work.clone(), share, done)));
        while let Some(mut tasks) = visit.exchange.take_tasks() {
            while tasks.join_next().await.is_some() {}
        }
        if visit.caller.owns_instances() {
            Box::pin(visit.caller.clone().finish()).await;
        }
        // A function that streams may have changed it since. A WebSocket sees to its own.
        if site.shared_sessions.is_some() && visit.exchange.handshake.is_none() {
            _ = Box::pin(visit.exchange.save_session()).await;
        }
    });
    match trace {
        Some(trace) => Box::pin(trace.during(work.run(serving))).await,
        None => work.run(serving).await,
    };
    drop(visit.exchange.take_tasks());
}

async fn respond(visit: &Visit, body: Body) -> Response<Body> {
    let site = &visit.exchange.site;
    if site.shared_sessions.is_some()
        && (site.access.login.is_some() || site.actuator_for(visit.head.uri.path()).is_none())
    {
        return Box::pin(enter_with_session(visit, body)).await;
    }
    enter(visit, body).await
}

/// A password that still waits to be hashed is dropped when its client hangs up.
async fn respond_watching_client(
    visit: &Visit,
    body: Body,
    requester: &Requester,
    sender: &mut oneshot::Sender<Response<Sending>>,
) -> Response<Body> {
    let mut responding = pin!(respond(visit, body));
    tokio::select! {
        biased;
        response = &mut responding => return response,
        () = sender.closed() => requester.note_gone(),
    }
    responding.await
}

/// The client's next request may go to another replica, so the session is saved before the response begins.
async fn enter_with_session(visit: &Visit, body: Body) -> Response<Body> {
    visit.exchange.load_session().await;
    let response = enter(visit, body).await;
    let Err(reason) = visit.exchange.save_session().await else {
        return response;
    };
    // Or the client would trade the id that Redis knows for one that it does not.
    visit.exchange.state().cookies.iter_mut().for_each(HashMap::clear);
    explain(visit, Fault::overloaded(reason)).await
}

/// `OPTIONS *`.
fn is_about_the_server(head: &Parts) -> bool {
    head.method == Method::OPTIONS && head.uri.path() == "*"
}

/// hyper takes the chunks apart, and would pass on whatever coding is within them as if it were the body.
fn has_unknown_coding(head: &Parts, body: &Incoming) -> bool {
    let is_unknown = |(coding, _): (&str, u16)| !coding.is_empty() && !coding.eq_ignore_ascii_case("chunked");
    body.size_hint().exact().is_none() && media::weighted(&head.headers, TRANSFER_ENCODING).any(is_unknown)
}

/// Checks the limits that the head alone shows, and takes the context path off.
fn admit(exchange: &Exchange, head: &mut Parts, body: &Incoming, has_host: bool) -> Result<(), Fault> {
    let (site, limits) = (&exchange.site, exchange.limits());
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len()) as u64;
    let headers: usize = head
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + 4)
        .sum();
    let is_below = match site.context_path.as_str() {
        "" => head.uri.path().starts_with('/'),
        prefix => head
            .uri
            .path()
            .strip_prefix(prefix)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
    };
    let fault = match is_below {
        _ if site.is_full() => Fault::overloaded("the requests under way are at `server.limits.requests`"),
        _ if target > limits.header_size.0 => Fault::new(
            StatusCode::URI_TOO_LONG,
            format!("The target is longer than the limit of {}.", limits.header_size),
        ),
        _ if target + headers as u64 > limits.header_size.0 => Fault::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            format!("The headers are larger than the limit of {}.", limits.header_size),
        ),
        _ if !has_host => Fault::new(StatusCode::BAD_REQUEST, "The request does not name one valid host."),
        // hyper would take any success for the start of a tunnel.
        _ if head.method == Method::CONNECT => Fault::new(StatusCode::NOT_IMPLEMENTED, "This server is no proxy."),
        _ if body.size_hint().lower() > limits.upload_size.0 => Overrun::Size(limits.upload_size).into(),
        _ if has_unknown_coding(head, body) => Fault::new(
            StatusCode::NOT_IMPLEMENTED,
            "The only Transfer-Encoding that is understood is chunked.",
        ),
        false if is_about_the_server(head) => return Ok(()),
        false => Fault::not_found(),
        true if site.context_path.is_empty() => return Ok(()),
        true => {
            if head.uri.path() == site.context_path {
                head.extensions.insert(WithoutSlash);
            }
            head.uri = without_segments(&head.uri, site.context_path.matches('/').count());
            return Ok(());
        }
    };
    Err(fault)
}

/// The connection's task is the host's. What it does for a tenant's body, such as compressing it, takes the tenant's turns.
fn in_turns(body: Body) -> Body {
    let Some(tenancy) = tenancy::current().filter(|_| body.size_hint().exact().is_none()) else {
        return body;
    };
    let frames = futures_util::stream::unfold(body, move |mut body| {
        tenancy.clone().run(async { Some((body.frame().await?, body)) })
    });
    StreamBody::new(frames).boxed_unsync()
}

/// Counts a large response until the client has taken it. One that does not fit is given up, if asking again does no harm.
fn charge(visit: &Visit, response: Response<Body>) -> (Response<Body>, Option<Share>) {
    let (site, size) = (&visit.exchange.site, response.body().size_hint().exact());
    let Some(size) = size.filter(|size| *size > SMALL_RESPONSE) else {
        return (response, None);
    };
    // One that is larger than half the budget could otherwise never be sent.
    let may_refuse = visit.head.method.is_safe() && site.budget.is_half_used();
    let share = site.budget.share(size as usize);
    match share.check() {
        Err(fault) if may_refuse => {
            site.note_overload(&fault.reason());
            (fault.into_response(visit), None)
        }
        _ => (response, Some(share)),
    }
}

/// Adds what every response has.
pub(super) fn mark(headers: &mut HeaderMap, id: &str) {
    if let Ok(id) = HeaderValue::from_str(id) {
        headers.insert(HeaderName::from_static("x-request-id"), id);
    }
    headers
        .entry(X_CONTENT_TYPE_OPTIONS)
        .or_insert(HeaderValue::from_static("nosniff"));
}

async fn finish(visit: &Visit, response: Response<Body>) -> Response<Body> {
    let (exchange, request, site) = (&visit.exchange, &*visit.head, &visit.exchange.site);
    let response = LoginWatch::guard_events(visit, response);
    let (mut head, mut body) = compression::apply(&site.settings.compression, request, response)
        .await
        .into_parts();
    let (status, headers) = (head.status, &mut head.headers);
    site.mount
        .iter()
        .for_each(|mount| confinement::response(headers, mount, &exchange.base));
    exchange.commit(headers);
    site.cors.decorate(request, headers);
    protection::restrict_caching(visit, headers);
    site.framing.apply(headers);
    mark(headers, &exchange.id);
    if let Some(handshake) = exchange
        .handshake
        .as_ref()
        .filter(|_| status == StatusCode::SWITCHING_PROTOCOLS)
    {
        handshake.accept(headers);
    }
    if status.is_informational() || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&status) {
        [CONTENT_LENGTH, CONTENT_TYPE]
            .into_iter()
            .for_each(|name| _ = headers.remove(name));
        body = Body::default();
    } else if status == StatusCode::RESET_CONTENT {
        headers.remove(CONTENT_TYPE);
        headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        body = Body::default();
    } else if let Some(size) = body
        .size_hint()
        .exact()
        .filter(|size| *size > 0 || request.method != Method::HEAD)
    {
        headers.insert(CONTENT_LENGTH, size.into());
    }
    if request.method == Method::HEAD {
        body = Body::default();
    }
    // What is left of such a request's body is not going to be read.
    if [StatusCode::REQUEST_TIMEOUT, StatusCode::PAYLOAD_TOO_LARGE].contains(&status)
        && request.version < Version::HTTP_2
    {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    site.customizers
        .iter()
        .for_each(|customizer| customizer.response(&mut head));
    Response::from_parts(head, body)
}
