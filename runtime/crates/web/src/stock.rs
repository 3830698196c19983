//! Components that export a handler of `wasi:http` 0.2 or 0.3, as endpoints and as filters.

use std::sync::Arc;

use http::header::HOST;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use tokio::sync::oneshot;
use wasmtime_wasi_http::WasiBody;

use super::answers::{Fault, Withholding};
use super::body::{Body, empty, from_wasi, to_wasi};
use super::exchange::{Role, Target, Turn, Visit, until_begun};
use super::filters::pass;
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::{Bean, Call, Caller, Diverted, HostCall};
use wasmboot_core::plan::interfaces::{HANDLER_0_2, HANDLER_0_3};
use wasmboot_sandbox::{Diversion, Shape, Type, Values, incoming_request};

pub(super) struct Stock {
    pub target: Target,
    /// The shape of the result, which only 0.3 has.
    result: Option<Shape>,
    csrf: Option<bool>,
}

impl Stock {
    pub fn of(bean: &Arc<Bean>) -> Result<Option<Self>, Problem> {
        let exported = |interface| Some((interface, bean.definition.world.exported_function(interface, "handle")?));
        let Some((interface, function)) = exported(HANDLER_0_3).or_else(|| exported(HANDLER_0_2)) else {
            return Ok(None);
        };
        let signature = bean.signature(function);
        let is = |ty: &Type, name: &str| matches!(ty, Type::Own(resource) if resource.name == name && resource.interface.unversioned() == "wasi:http/types");
        let is_standard = match (signature.params.as_slice(), &signature.result) {
            ([request, outparam], None) => is(request, "incoming-request") && is(outparam, "response-outparam"),
            ([request], Some(Type::Result(sides))) => {
                is(request, "request") && sides[0].as_ref().is_some_and(|ok| is(ok, "response"))
            }
            _ => false,
        };
        if !is_standard {
            let message = format!(
                "`{}` exports {interface}, and its `handle` differs from the standard one",
                bean.name()
            );
            return Err(Problem::error("type-mismatch", message)
                .note(format!("found: {signature}"))
                .fix("build it against the unchanged WIT"));
        }
        Ok(Some(Self {
            target: Target::new(bean, function),
            result: signature.result.as_ref().map(Shape::of),
            csrf: bean
                .definition
                .functions
                .get(&function)
                .and_then(|settings| settings.csrf),
        }))
    }

    /// The handler sees the path without the mount, and finds all that came before in `x-forwarded-prefix`.
    pub async fn serve(&self, visit: &Visit, body: Body, mount: &str) -> Result<Response<Body>, Fault> {
        super::csrf::check_origin_for_handler(visit, self.csrf)?;
        if mount.is_empty() && visit.exchange.base.is_empty() {
            return self.handle(visit, body, Role::Handler(None, None)).await;
        }
        let mut head = (*visit.head).clone();
        head.uri = without_segments(&head.uri, mount.matches('/').count());
        let prefix = HeaderValue::try_from(format!("{}{mount}", visit.exchange.base))
            .ok()
            .filter(|prefix| !prefix.is_empty());
        if let Some(prefix) = prefix {
            head.headers.insert("x-forwarded-prefix", prefix);
        }
        Box::pin(self.handle(&visit.with_head(head), body, Role::Handler(None, None))).await
    }

    pub async fn handle(&self, visit: &Visit, body: Body, role: Role) -> Result<Response<Body>, Fault> {
        let response = self.call(visit, body, role).await?;
        Ok(Withholding::clean_response(&visit.caller, response))
    }

    async fn call(&self, visit: &Visit, body: Body, role: Role) -> Result<Response<Body>, Fault> {
        let (exchange, target, mut head) = (&visit.exchange, &self.target, (*visit.head).clone());
        let whole = Uri::builder()
            .scheme(if exchange.is_secure { "https" } else { "http" })
            .authority(exchange.host.clone());
        head.uri = whole
            .path_and_query(head.uri.path_and_query().map_or("/", |path| path.as_str()))
            .build()
            .unwrap_or(head.uri);
        let had_body = !http_body::Body::is_end_stream(&body);
        let (request, is_filter) = (
            Request::from_parts(head, to_wasi(body)),
            matches!(role, Role::Filter(_)),
        );
        let (bean, (turn, mut caller)) = (target.bean()?, Turn::begin(visit, target, role, None));
        turn.state().had_body = had_body;
        drop(turn);
        let failed = |what: String| Fault::internal(format!("`{}` {what}", target.bean_name));

        if let Some(shape) = &self.result {
            let results = Call::new(bean, target.function, Values::of_request(request), caller)
                .run()
                .await;
            visit.caller.stop_awaiting();
            let results = results?;
            let error = results
                .is_err()
                .then(|| serde_json::to_string(&results.view(shape).case().1).unwrap_or_default());
            let response: Option<Response<WasiBody>> = results.into_message();
            return Ok(response
                .ok_or_else(|| failed(format!("answered with the error {}", error.unwrap_or_default())))?
                .map(from_wasi));
        }
        if is_filter {
            let diverted = Diverted {
                bean: target.bean_name.clone(),
                divert: Box::new(diversion),
            };
            caller = visit.caller.fork(caller.attachments().chain([Arc::new(diverted) as _]));
        }
        let (arguments, answer) = incoming_request(request)
            .map_err(|error| Fault::new(StatusCode::BAD_REQUEST, format!("The request is not valid: {error}.")))?;
        let (call, visited) = (Call::new(bean, target.function, arguments, caller).run(), visit.clone());
        match until_begun(visit, call, answer, move |outcome| {
            outcome
                .err()
                .iter()
                .for_each(|failure| failure.log_after(&visited.lead()))
        })
        .await
        {
            Ok(Ok(response)) => Ok(response.map(from_wasi)),
            Ok(Err(code)) => Err(failed(format!("answered with the error {code:?}"))),
            Err(outcome) => Err(outcome.map_or_else(Fault::from, |_| {
                failed("returned without setting a response".to_owned())
            })),
        }
    }
}

/// A target without so many leading segments.
pub(super) fn without_segments(uri: &Uri, count: usize) -> Uri {
    let rest = uri
        .path()
        .match_indices('/')
        .nth(count)
        .map_or("/", |(at, _)| &uri.path()[at..]);
    uri.query()
        .map_or(rest.to_owned(), |query| format!("{rest}?{query}"))
        .parse::<http::uri::PathAndQuery>()
        .map(Uri::from)
        .unwrap_or_default()
}

/// Gives what a stock filter sends on to the rest of the chain. That runs to its end even if the
/// filter stops waiting for it.
async fn to_next(caller: Caller, request: Request<WasiBody>) -> Response<WasiBody> {
    let (sender, response) = oneshot::channel();
    if let Some(filter) = caller.attached::<Turn>() {
        let (mut head, body) = request.into_parts();
        head.uri = without_segments(&head.uri, 0);
        head.version = filter.state().head.version;
        head.headers.remove(HOST);
        head.headers.extend(
            HeaderValue::from_str(filter.exchange.host.as_str())
                .ok()
                .map(|host| (HOST, host)),
        );
        // A guest's body does not say that it is empty, but the request that it stands for did.
        let has_body = filter.state().had_body || head.headers.contains_key(http::header::CONTENT_TYPE);
        let passing = pass(
            filter.visit(&caller).with_head(head),
            if has_body { from_wasi(body) } else { Body::default() },
            filter.next_filter(),
        );
        filter.exchange.spawn(async move { _ = sender.send(passing.await) });
    }
    response
        .await
        .unwrap_or_else(|_| empty(StatusCode::SERVICE_UNAVAILABLE))
        .map(to_wasi)
}

fn diversion(caller: Caller) -> Diversion {
    Arc::new(move |request| Box::pin(to_next(caller.clone(), request)))
}

/// The import `wasi:http/handler` of a 0.3 filter.
pub(super) async fn pass_on(call: HostCall<'_>) -> Result<Values, String> {
    let is_own = |turn: &Turn| {
        matches!(turn.role, Role::Filter(_)) && call.caller.bean().is_some_and(|bean| *bean.name() == *turn.bean)
    };
    if !call.caller.attached().is_some_and(is_own) {
        return Err("it can pass a request on only while it filters one".to_owned());
    }
    let request = call.arguments.into_message().ok_or("it passed on no request")?;
    Ok(Values::of_response(
        to_next(call.caller, request).await,
        &Shape::of_all(call.signature.results()),
    ))
}
