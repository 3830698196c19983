//! Takes a request through the filter beans that match its path, and on to its handler.

use std::sync::Arc;

use http::{Response, StatusCode};

use super::wasi_http::WasiHttpHandler;
use super::{Step, function};
use crate::access_control::Admission;
use crate::body::Body;
use crate::exchange::{CallKind, CallOutcome, HandlerCall, HandlerFunction, RequestContext};
use crate::interfaces::FILTER;
use crate::responses::{HttpError, error_response};
use crate::routing::{Pattern, PatternSet, RequestPath};
use crate::settings::BeanSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_core::context::{Bean, Context, RouteReport};
use wasmboot_sandbox::{BoxFuture, Shape, Type, Values};

pub(crate) struct Filter {
    kind: FilterKind,
    /// An empty set matches every path.
    paths: PatternSet,
    excluded: PatternSet,
}

enum FilterKind {
    /// The bean exports `wasmboot:web/filter`.
    Native(HandlerFunction),
    WasiHttp(WasiHttpHandler),
}

impl Filter {
    /// Returns the application's filters, outermost first.
    pub fn all(context: &Context, problems: &mut Problems) -> Vec<Self> {
        let is_filter = |bean: &Bean| {
            bean.definition.bean_settings::<BeanSettings>().filter.is_some() || bean.definition.exports(FILTER)
        };
        let mut beans: Vec<_> = context.beans().filter(|bean| is_filter(bean)).collect();
        beans.sort_by_key(|bean| (bean.definition.order(), bean.position));
        let mut filters = Vec::new();
        for bean in beans {
            let settings = bean
                .definition
                .bean_settings::<BeanSettings>()
                .filter
                .clone()
                .unwrap_or_default()
                .0;
            let paths = PatternSet::new(Pattern::all_from_settings(&settings.paths, problems));
            let excluded = PatternSet::new(Pattern::all_from_settings(&settings.exclude, problems));
            match FilterKind::of(bean) {
                Ok(kind) => filters.push(Self { kind, paths, excluded }),
                Err(problem) => problems.push(problem.at(&bean.definition.place)),
            }
        }
        filters
    }

    /// Whether its paths overlap these, whatever it excludes.
    pub(super) fn may_see(&self, pattern: &Pattern) -> bool {
        self.paths.is_empty() || self.paths.patterns().iter().any(|path| path.overlaps(pattern))
    }

    pub fn function(&self) -> &HandlerFunction {
        match &self.kind {
            FilterKind::Native(function) => function,
            FilterKind::WasiHttp(handler) => &handler.target,
        }
    }

    fn matches(&self, path: &RequestPath<'_>) -> bool {
        (self.paths.is_empty() || self.paths.matches(path)) && !self.excluded.matches(path)
    }

    /// Whether it matches any path that a handler may take this one for, so that no other spelling bypasses the filter.
    fn applies_to(&self, path: &RequestPath<'_>, request: &RequestContext) -> bool {
        if self.matches(path) {
            return true;
        }
        let aliases = [path.normalized(), request.mount_alias(path)];
        if aliases.iter().flatten().any(|alias| self.matches(alias)) {
            return true;
        }
        path.index_path().is_some_and(|index| self.matches(&index))
            && !self.excluded.matches(path)
            && request.is_for_static_resource()
    }

    /// Whether it could serve a request by passing it to another server, as a gateway does.
    fn can_proxy(&self) -> bool {
        let bean = self.function().bean();
        bean.is_ok_and(|bean| bean.definition.grants.has_network_access())
    }

    /// `index` is its position among the site's filters.
    async fn apply(&self, request: &RequestContext, index: usize, body: Body) -> Result<Response<Body>, HttpError> {
        match &self.kind {
            FilterKind::WasiHttp(handler) => handler.handle(request, body, CallKind::Filter(index)).await,
            FilterKind::Native(function) => call_native(request, function, index, body).await,
        }
    }

    pub fn report(&self) -> RouteReport {
        let list = |set: &PatternSet| {
            let texts: Vec<&str> = set.patterns().iter().map(|pattern| pattern.text.as_str()).collect();
            texts.join(", ")
        };
        let mut paths = list(&self.paths);
        if self.paths.is_empty() {
            paths.push_str("/**");
        }
        if !self.excluded.is_empty() {
            paths = format!("{paths} except {}", list(&self.excluded));
        }
        self.function().report("FILTER", &paths)
    }
}

impl FilterKind {
    fn of(bean: &Arc<Bean>) -> Result<Self, Problem> {
        let name = bean.name();
        if let Some(function) = bean.definition.world.exported_function(FILTER, "filter") {
            return Ok(Self::Native(HandlerFunction::new(bean, function)));
        }
        let Some(handler) = WasiHttpHandler::of(bean)? else {
            let message = format!("`{name}` has `filter`, but exports neither {FILTER} nor a handler of wasi:http");
            return Err(Problem::error("invalid-value", message).fix("remove `filter`"));
        };
        if !bean.definition.is_infrastructure() {
            let message = format!(
                "`{name}` is a filter, which lets it see other beans' requests, and it lacks the role for that"
            );
            let fix = format!("if you trust it, add to [beans.{name}]: role = \"infrastructure\"");
            return Err(Problem::error("needs-role", message).fix(fix));
        }
        Ok(Self::WasiHttp(handler))
    }
}

/// Runs the filters from index `first` on, and then the handler. An error becomes a response where it happens, so the
/// filters around it see that response.
pub(crate) async fn run(request: &RequestContext, body: Body, first: usize) -> Response<Body> {
    let outcome = match next_step(request, body, first) {
        Ok(Step::Call(call)) => {
            let route = call.route;
            let outcome = function::respond(request, route, call.run(request).await);
            outcome.map_err(|error| function::review_error(request, route, error))
        }
        Ok(Step::Other(work)) => work.await,
        Err(error) => Err(error),
    };
    let access = &request.exchange.site.access;
    let mut error = match (outcome, access.take_refusal(request)) {
        (Ok(response), None) => return response,
        (_, Some(error)) | (Err(error), None) => error,
    };
    error = access.review_error(request, None, error);
    Box::pin(error_response(request, error)).await
}

/// Like [`run`], for a request that a filter or a rejected form passes on.
pub(crate) fn run_from(request: RequestContext, body: Body, first: usize) -> BoxFuture<'static, Response<Body>> {
    Box::pin(async move { run(&request, body, first).await })
}

/// Returns the first applicable filter from index `first` on, or the handler if there is none.
fn next_step(request: &RequestContext, body: Body, first: usize) -> Result<Step<'_>, HttpError> {
    let site = &request.exchange.site;
    let path = parse_path(request.head.uri.path())?;
    let Admission::DeniedAfterFilters { error, is_guarded } = site.access.admit(request, &path)? else {
        return match find_filter(request, &path, first, |_| first > 0 || !request.is_anonymous_probe()) {
            Some((index, filter)) => Ok(Step::other(filter.apply(request, index, body))),
            None => site.dispatcher.dispatch(request, body, &path),
        };
    };
    let Some((index, filter)) = find_filter(request, &path, first, |filter| !(is_guarded && filter.can_proxy())) else {
        return Err(error);
    };
    Ok(Step::other(async move {
        let outcome = filter.apply(request, index, body).await;
        let status = match &outcome {
            Ok(response) => response.status(),
            Err(filter_error) => filter_error.status,
        };
        let is_refusal = status.is_client_error() || status == StatusCode::SERVICE_UNAVAILABLE;
        if is_guarded && !is_refusal { Err(error) } else { outcome }
    }))
}

/// Returns the first filter from index `first` on that applies to the request and may run, with its index.
fn find_filter<'a>(
    request: &'a RequestContext,
    path: &RequestPath<'_>,
    first: usize,
    may_run: impl Fn(&Filter) -> bool,
) -> Option<(usize, &'a Filter)> {
    // A rejected form's page is rendered inside the filters that the form came through, so those do not run again.
    let form_path = request
        .rejected
        .as_ref()
        .and_then(|form| RequestPath::parse(&form.path));
    let is_running = |filter: &Filter| form_path.as_ref().is_some_and(|path| filter.matches(path));
    let mut remaining = request.exchange.site.dispatcher.filters.iter().enumerate().skip(first);
    remaining.find(|(_, filter)| filter.applies_to(path, request) && !is_running(filter) && may_run(filter))
}

fn parse_path(path: &str) -> Result<RequestPath<'_>, HttpError> {
    let bad_request = |detail| HttpError::new(StatusCode::BAD_REQUEST, detail);
    let path = RequestPath::parse(path).ok_or_else(|| bad_request("The path is not percent-encoded UTF-8."))?;
    // A handler that resolved these segments would serve another path than the filters have seen.
    if path.has_dot_segment() {
        return Err(bad_request("The path has a segment . or .. in it."));
    }
    Ok(path)
}

async fn call_native(
    request: &RequestContext,
    function: &HandlerFunction,
    index: usize,
    body: Body,
) -> Result<Response<Body>, HttpError> {
    let kind = CallKind::Filter(index);
    let (results, draft) = match HandlerCall::run(request, function, kind, Values::default(), body).await? {
        CallOutcome::Streaming(response) => return Ok(response),
        CallOutcome::Returned(results, draft) => (results, draft.unwrap_or_default()),
    };
    if results.is_err() {
        let shape = Shape::of(&Type::Result([None, Some(Type::String)].into()));
        let reason = results.view(&shape).case().1.map_or("", |error| error.text());
        return Err(HttpError::internal(format!(
            "the filter `{}` failed: {reason}",
            function.bean_name
        )));
    }
    if !draft.field_errors.is_empty() {
        return Err(HttpError::invalid(draft.field_errors));
    }
    // An error status without a body gets the same response as any other error with that status.
    if let Some(status) = draft.status
        && status.as_u16() >= 400
        && !draft.is_complete()
    {
        let mut error = HttpError::from_status(status);
        error.headers = draft.headers;
        return Err(error);
    }
    Ok(draft.into_response(StatusCode::OK, None))
}
