//! Runs components that export a handler of `wasi:http` 0.2 or 0.3, as endpoints and as filters.

use std::convert::Infallible;
use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{CONTENT_TYPE, HOST};
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body::Body as _;
use tokio::sync::oneshot;
use wasmtime_wasi_http::WasiBody;

use super::filters;
use crate::body::{Body, empty, settle, to_wasi};
use crate::exchange::{CallKind, CallProgress, CallWatch, HandlerCall, HandlerFunction, RequestContext};
use crate::interfaces::{HANDLER_0_2, HANDLER_0_3};
use crate::responses::{HttpError, redact_stream};
use crate::settings::FunctionSettings;
use crate::{csrf, urls};
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::{Bean, Call, CallFuture, Caller, Failure, OutgoingHttpOverride};
use wasmboot_sandbox::{HttpStub, ResponseReceiver, Shape, Signature, Type, Values, incoming_request};

pub(crate) struct WasiHttpHandler {
    pub target: HandlerFunction,
    /// The shape of the function's result. Only a 0.3 handler has one.
    result: Option<Shape>,
    csrf: Option<bool>,
}

impl WasiHttpHandler {
    /// Returns `None` if the bean exports no handler.
    pub fn of(bean: &Arc<Bean>) -> Result<Option<Self>, Problem> {
        let exported = |interface| Some((interface, bean.definition.world.exported_function(interface, "handle")?));
        let Some((interface, function)) = exported(HANDLER_0_3).or_else(|| exported(HANDLER_0_2)) else {
            return Ok(None);
        };
        let signature = bean.signature(function);
        if !is_standard(signature) {
            let name = bean.name();
            let message = format!("`{name}` exports {interface}, and its `handle` differs from the standard one");
            return Err(Problem::error("type-mismatch", message)
                .note(format!("found: {signature}"))
                .fix("build it against the unchanged WIT"));
        }
        Ok(Some(Self {
            target: HandlerFunction::new(bean, function),
            result: signature.result.as_ref().map(Shape::of),
            csrf: bean.definition.function_settings::<FunctionSettings>(function).csrf,
        }))
    }

    /// Serves a request as an endpoint. The handler sees the path without the mount, and finds everything that came
    /// before that path in `x-forwarded-prefix`.
    pub async fn serve(&self, request: &RequestContext, body: Body, mount: &str) -> Result<Response<Body>, HttpError> {
        csrf::check_origin_for_handler(request, self.csrf)?;
        let kind = CallKind::Handler(None, None);
        let base_path = &request.exchange.base_path;
        if mount.is_empty() && base_path.is_empty() {
            return self.handle(request, body, kind).await;
        }
        let mut head = (*request.head).clone();
        head.uri = urls::without_segments(&head.uri, mount.matches('/').count());
        if let Ok(prefix) = HeaderValue::try_from(format!("{base_path}{mount}")) {
            head.headers.insert("x-forwarded-prefix", prefix);
        }
        Box::pin(self.handle(&request.with_head(head), body, kind)).await
    }

    pub async fn handle(
        &self,
        request: &RequestContext,
        body: Body,
        kind: CallKind,
    ) -> Result<Response<Body>, HttpError> {
        let mut watch = CallWatch::new(request, &kind);
        watch.admit().await?;
        let bean = self.target.bean()?;
        let is_filter = matches!(kind, CallKind::Filter(_));
        let handler_call = HandlerCall::without_response(request, kind);
        handler_call.state().had_body = !body.is_end_stream();
        let mut caller = watch.caller().clone().with(handler_call);
        let response = if let Some(shape) = &self.result {
            let arguments = Values::from_request(to_wasi_request(request, body));
            let call = Call::new(bean, self.target.function, arguments, caller).run();
            self.run_0_3(&mut watch, call, shape).await?
        } else {
            // A 0.2 filter passes the request on through its outgoing handler.
            if is_filter {
                caller = caller.with(Arc::new(OutgoingHttpOverride {
                    bean: self.target.bean_name.clone(),
                    divert: Box::new(divert_to_next),
                }));
            }
            let (arguments, response) = incoming_request(to_wasi_request(request, body)).map_err(|error| {
                HttpError::new(StatusCode::BAD_REQUEST, format!("The request is not valid: {error}."))
            })?;
            let call = Call::new(bean, self.target.function, arguments, caller).run();
            self.run_0_2(request, &mut watch, call, response).await?
        };
        Ok(redact_stream(&request.caller, response).map(settle))
    }

    async fn run_0_3(
        &self,
        watch: &mut CallWatch<'_>,
        mut call: CallFuture,
        shape: &Shape,
    ) -> Result<Response<WasiBody>, HttpError> {
        // Its response is its result.
        let CallProgress::Returned(results) = watch.run(&mut call, |_| Poll::<Infallible>::Pending).await?;
        let results = results?;
        let mut code = String::new();
        if results.is_err() {
            code = serde_json::to_string(&results.view(shape).case().1).unwrap_or_default();
        }
        let response = results.into_message();
        response.ok_or_else(|| self.failure(format_args!("answered with the error {code}")))
    }

    async fn run_0_2(
        &self,
        request: &RequestContext,
        watch: &mut CallWatch<'_>,
        mut call: CallFuture,
        mut receiver: ResponseReceiver,
    ) -> Result<Response<WasiBody>, HttpError> {
        // A guest that has dropped its outparam is left to return.
        let poll_response = |context: &mut Context<'_>| {
            if !receiver.is_terminated()
                && let Poll::Ready(Ok(response)) = Pin::new(&mut receiver).poll(context)
            {
                return Poll::Ready(response);
            }
            Poll::Pending
        };
        let response = match watch.run(&mut call, poll_response).await? {
            CallProgress::Responded(response) => {
                let same_request = request.clone();
                request
                    .exchange
                    .spawn(async move { log_late_failure(&same_request, call.await) });
                response
            }
            CallProgress::Returned(outcome) => {
                let Ok(response) = receiver.try_recv() else {
                    outcome?;
                    return Err(self.failure("returned without setting a response"));
                };
                log_late_failure(request, outcome);
                response
            }
        };
        response.map_err(|code| self.failure(format_args!("answered with the error {code:?}")))
    }

    fn failure(&self, what: impl Display) -> HttpError {
        HttpError::internal(format_args!("`{}` {what}", self.target.bean_name))
    }
}

/// Logs the failure of a call that has sent its response already.
fn log_late_failure(request: &RequestContext, outcome: Result<Values, Failure>) {
    if let Err(failure) = outcome {
        failure.log_with_prefix(&request.log_prefix());
    }
}

/// Whether a `handle` function has the signature of 0.2 or that of 0.3.
fn is_standard(signature: &Signature) -> bool {
    let is = |ty: &Type, name: &str| matches!(ty, Type::Own(resource) if resource.name == name && resource.interface.unversioned() == "wasi:http/types");
    match (signature.params.as_slice(), &signature.result) {
        ([request, outparam], None) => is(request, "incoming-request") && is(outparam, "response-outparam"),
        ([request], Some(Type::Result(sides))) => {
            is(request, "request") && sides[0].as_ref().is_some_and(|ok| is(ok, "response"))
        }
        _ => false,
    }
}

/// WASI takes the scheme and the host from the request's URI.
fn to_wasi_request(request: &RequestContext, body: Body) -> Request<WasiBody> {
    let mut head = (*request.head).clone();
    let exchange = &request.exchange;
    let target = head.uri.path_and_query().cloned();
    let mut absolute = http::uri::Parts::default();
    absolute.scheme = Some(if exchange.is_secure {
        Scheme::HTTPS
    } else {
        Scheme::HTTP
    });
    absolute.authority = Some(exchange.host.clone());
    absolute.path_and_query = Some(target.unwrap_or_else(|| PathAndQuery::from_static("/")));
    if let Ok(absolute) = Uri::from_parts(absolute) {
        head.uri = absolute;
    }
    Request::from_parts(head, to_wasi(body))
}

fn divert_to_next(caller: Caller) -> HttpStub {
    Arc::new(move |request| Box::pin(pass_to_next(caller.clone(), request)))
}

/// Passes the request that a filter sends to the rest of the chain, which runs to its end even if the filter stops waiting.
pub(crate) async fn pass_to_next(caller: Caller, request: Request<WasiBody>) -> Response<WasiBody> {
    let (sender, response) = oneshot::channel();
    if let Some(filter) = caller.get::<HandlerCall>() {
        let (mut head, body) = request.into_parts();
        head.uri = urls::without_segments(&head.uri, 0);
        head.version = filter.state().head.version;
        head.headers.remove(HOST);
        if let Ok(host) = HeaderValue::from_str(filter.exchange.host.as_str()) {
            head.headers.insert(HOST, host);
        }
        // A guest's body does not say that it is empty, but the original request's did.
        let has_body = filter.state().had_body || head.headers.contains_key(CONTENT_TYPE);
        let body = if has_body { Body::new(body) } else { Body::default() };
        let rest = filters::run_from(
            filter.request_context(&caller).with_head(head),
            body,
            filter.next_filter(),
        );
        filter.exchange.spawn(async move { _ = sender.send(rest.await) });
    }
    let response = response
        .await
        .unwrap_or_else(|_| empty(StatusCode::SERVICE_UNAVAILABLE));
    response.map(to_wasi)
}
