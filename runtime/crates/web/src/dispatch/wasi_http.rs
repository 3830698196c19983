//! Runs components that export a handler of `wasi:http` 0.2 or 0.3, as endpoints and as filters.

use std::fmt::Display;
use std::sync::Arc;

use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body::Body as _;
use tokio::sync::oneshot;
use wasmtime_wasi_http::WasiBody;

use super::filters;
use crate::body::{Body, empty, from_wasi, to_wasi};
use crate::exchange::{CallKind, CallProgress, HandlerCall, HandlerFunction, RequestContext, run_until_response};
use crate::interfaces::{HANDLER_0_2, HANDLER_0_3};
use crate::responses::{HttpError, Redactor};
use crate::settings::FunctionSettings;
use crate::{csrf, urls};
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::{Bean, Call, Caller, Failure, OutgoingHttpOverride};
use wasmboot_sandbox::{HttpStub, Shape, Signature, Type, Values, incoming_request};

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
        let bean = self.target.bean()?;
        let is_filter = matches!(kind, CallKind::Filter(_));
        let (handler_call, mut caller) = HandlerCall::begin(request, &self.target, kind, None);
        handler_call.state().had_body = !body.is_end_stream();
        drop(handler_call);
        let wasi_request = to_wasi_request(request, body);
        let response = if let Some(shape) = &self.result {
            let call = Call::new(bean, self.target.function, Values::from_request(wasi_request), caller);
            self.run_0_3(request, call, shape).await?
        } else {
            // A 0.2 filter passes the request on through its outgoing handler.
            if is_filter {
                caller = caller.with(Arc::new(OutgoingHttpOverride {
                    bean: self.target.bean_name.clone(),
                    divert: Box::new(divert_to_next),
                }));
            }
            self.run_0_2(request, bean, caller, wasi_request).await?
        };
        Ok(Redactor::redact_response(&request.caller, response.map(from_wasi)))
    }

    async fn run_0_3(
        &self,
        request: &RequestContext,
        call: Call,
        shape: &Shape,
    ) -> Result<Response<WasiBody>, HttpError> {
        let results = call.run().await;
        request.caller.stop_awaiting();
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
        bean: Arc<Bean>,
        caller: Caller,
        wasi_request: Request<WasiBody>,
    ) -> Result<Response<WasiBody>, HttpError> {
        let (arguments, response) = incoming_request(wasi_request)
            .map_err(|error| HttpError::new(StatusCode::BAD_REQUEST, format!("The request is not valid: {error}.")))?;
        let call = Call::new(bean, self.target.function, arguments, caller).run();
        let log_failure = {
            let request = request.clone();
            move |outcome: Result<Values, Failure>| {
                if let Err(failure) = outcome {
                    failure.log_with_prefix(&request.log_prefix());
                }
            }
        };
        match run_until_response(request, call, response, log_failure).await {
            CallProgress::Responded(Ok(response)) => Ok(response),
            CallProgress::Responded(Err(code)) => Err(self.failure(format_args!("answered with the error {code:?}"))),
            CallProgress::Returned(Ok(_)) => Err(self.failure("returned without setting a response")),
            CallProgress::Returned(Err(failure)) => Err(failure.into()),
        }
    }

    fn failure(&self, what: impl Display) -> HttpError {
        HttpError::internal(format_args!("`{}` {what}", self.target.bean_name))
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
    let absolute = Uri::builder()
        .scheme(request.exchange.scheme())
        .authority(request.exchange.host.clone())
        .path_and_query(head.uri.path_and_query().map_or("/", |path| path.as_str()))
        .build();
    if let Ok(absolute) = absolute {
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
        let body = if has_body { from_wasi(body) } else { Body::default() };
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
