//! Takes a request through the filters that match its path, and on to its handler.

use http::{Response, StatusCode};

use super::access::Admission;
use super::answers::{Fault, explain};
use super::body::Body;
use super::dispatch::{dispatch, manage};
use super::exchange::{Ending, Role, Target, Turn, Visit};
use super::routing::{Path, Pattern};
use super::stock::Stock;
use crate::security::Requester;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_core::context::{Bean, Caller, Context, RouteReport};
use wasmboot_core::plan::interfaces::FILTER;
use wasmboot_sandbox::{BoxFuture, Shape, Type, Values};

pub(super) struct Filter {
    kind: Kind,
    paths: Vec<Pattern>,
    excluded: Vec<Pattern>,
}

enum Kind {
    /// It exports `wasmboot:web/filter`.
    Own(Target),
    Stock(Stock),
}

impl Filter {
    /// In their order.
    pub fn all(context: &Context, problems: &mut Problems) -> Vec<Self> {
        let is_filter = |bean: &Bean| bean.definition.settings.filter.is_some() || bean.definition.exports(FILTER);
        let mut beans: Vec<_> = context.beans().filter(|bean| is_filter(bean)).collect();
        beans.sort_by_key(|bean| (bean.definition.order(), bean.position));
        let filters = beans.into_iter().filter_map(|bean| {
            let settings = bean.definition.settings.filter.clone().unwrap_or_default().0;
            let mut patterns = |texts: &[_]| {
                texts
                    .iter()
                    .filter_map(|text| problems.keep(Pattern::of(text)))
                    .collect()
            };
            let (paths, excluded) = (patterns(&settings.paths), patterns(&settings.exclude));
            Some(Self {
                kind: problems.keep(kind(bean).map_err(|problem| problem.at(&bean.definition.place)))?,
                paths,
                excluded,
            })
        });
        filters.collect()
    }

    fn matches(&self, path: &Path<'_>) -> bool {
        (self.paths.is_empty() || self.paths.iter().any(|pattern| pattern.matches(path))) && !self.excludes(path)
    }

    fn excludes(&self, path: &Path<'_>) -> bool {
        self.excluded.iter().any(|pattern| pattern.matches(path))
    }

    /// It guards whatever the path may come to mean, so that no other spelling leads around it.
    fn guards(&self, path: &Path<'_>, visit: &Visit) -> bool {
        self.matches(path)
            || [path.flattened(), visit.exchange.site.table.other_spelling(path)]
                .iter()
                .flatten()
                .any(|path| self.matches(path))
            || (path.of_index().is_some_and(|index| self.matches(&index))
                && !self.excludes(path)
                && visit.exchange.site.has_file(&visit.head))
    }

    /// Whether it could serve a request by passing it to another server, as a gateway does.
    fn reaches_out(&self) -> bool {
        let (Kind::Own(target) | Kind::Stock(Stock { target, .. })) = &self.kind;
        target
            .bean()
            .is_ok_and(|bean| bean.definition.grants.reaches_the_network())
    }

    /// `at` is its place among the filters.
    async fn apply(&self, visit: &Visit, at: usize, body: Body) -> Result<Response<Body>, Fault> {
        match &self.kind {
            Kind::Stock(stock) => Box::pin(stock.handle(visit, body, Role::Filter(at))).await,
            Kind::Own(target) => Box::pin(run(visit, target, at, body)).await,
        }
    }

    pub fn report(&self) -> RouteReport {
        let (Kind::Own(target) | Kind::Stock(Stock { target, .. })) = &self.kind;
        let texts =
            |patterns: &[Pattern]| Vec::from_iter(patterns.iter().map(|pattern| pattern.text.as_str())).join(", ");
        let paths = if self.paths.is_empty() {
            "/**".to_owned()
        } else {
            texts(&self.paths)
        };
        target.report(
            "FILTER",
            &if self.excluded.is_empty() {
                paths
            } else {
                format!("{paths} except {}", texts(&self.excluded))
            },
        )
    }
}

fn kind(bean: &std::sync::Arc<Bean>) -> Result<Kind, Problem> {
    let name = bean.name();
    if let Some(function) = bean.definition.world.exported_function(FILTER, "filter") {
        return Ok(Kind::Own(Target::new(bean, function)));
    }
    let stock = Stock::of(bean)?.ok_or_else(|| {
        Problem::error(
            "invalid-value",
            format!("`{name}` has `filter`, but exports neither {FILTER} nor a handler of wasi:http"),
        )
        .fix("remove `filter`")
    })?;
    if !bean.definition.is_infrastructure() {
        let problem = Problem::error(
            "needs-role",
            format!("`{name}` is a filter, which lets it see other beans' requests, and it lacks the role for that"),
        );
        return Err(problem.fix(format!(
            "if you trust it, add to [beans.{name}]: role = \"infrastructure\""
        )));
    }
    Ok(Kind::Stock(stock))
}

/// The response to a request that has just come in.
pub(super) async fn enter(visit: &Visit, body: Body) -> Response<Body> {
    let access = &visit.exchange.site.access;
    // The management token is no credential that the application knows, so it goes past all that would judge it.
    if let Some(actuator) = visit
        .exchange
        .site
        .actuator_for(visit.head.uri.path())
        .filter(|actuator| actuator.has_token(&visit.head))
    {
        return Box::pin(manage(actuator, visit, body)).await;
    }
    if access.knows_anyone()
        && let Err(fault) = Box::pin(access.authenticate(visit)).await
    {
        return Box::pin(explain(visit, fault)).await;
    }
    pass(visit.clone(), body, 0).await
}

/// The response of the filters from a position on, and of the handler. A failure becomes a response
/// where it happens, so the filters around it see that.
pub(super) fn pass(visit: Visit, body: Body, from: usize) -> BoxFuture<'static, Response<Body>> {
    Box::pin(async move {
        let mut outcome = next(&visit, body, from).await;
        if visit.exchange.site.access.handles_passwords
            && let Some(refusal) = visit.caller.attached().and_then(Requester::take_refusal)
        {
            outcome = Err(refusal.into());
        }
        match outcome {
            Ok(response) => response,
            Err(fault) => {
                Box::pin(explain(
                    &visit,
                    visit.exchange.site.access.reconsider(&visit, None, fault),
                ))
                .await
            }
        }
    })
}

async fn next(visit: &Visit, body: Body, from: usize) -> Result<Response<Body>, Fault> {
    let bad = |detail| Fault::new(StatusCode::BAD_REQUEST, detail);
    let path = Path::parse(visit.head.uri.path()).ok_or_else(|| bad("The path is not percent-encoded UTF-8."))?;
    // A handler that resolved these would serve another path than the filters have seen.
    if path
        .0
        .iter()
        .flat_map(|segment| segment.split('/'))
        .any(|part| part == "." || part == "..")
    {
        return Err(bad("The path has a segment . or .. in it."));
    }
    // Before each filter and the handler, since a filter may change the path.
    let admission = visit.exchange.site.access.admit(visit, &path)?;
    // A form's page is rendered within the filters that the form came through.
    let earlier = visit.rejected.as_ref().and_then(|rejected| Path::parse(&rejected.path));
    let later = visit.exchange.site.filters.iter().enumerate().skip(from);
    let mut later = later.filter(|(_, filter)| {
        filter.guards(&path, visit) && !earlier.as_ref().is_some_and(|earlier| filter.matches(earlier))
    });
    let Admission::RefusedAfterFilters { fault, is_guarded } = admission else {
        return match later.next() {
            Some((at, filter)) => Box::pin(filter.apply(visit, at, body)).await,
            None => dispatch(visit, body, &path).await,
        };
    };
    let Some((at, filter)) = later.find(|(_, filter)| !(is_guarded && filter.reaches_out())) else {
        return Err(fault);
    };
    let outcome = Box::pin(filter.apply(visit, at, body)).await;
    let status = match &outcome {
        Ok(response) => response.status(),
        Err(own) => own.0.status,
    };
    let is_refusal = status.is_client_error() || status == StatusCode::SERVICE_UNAVAILABLE;
    if is_guarded && !is_refusal { Err(fault) } else { outcome }
}

async fn run(visit: &Visit, target: &Target, at: usize, body: Body) -> Result<Response<Body>, Fault> {
    match Turn::run(visit, target, Role::Filter(at), Values::default(), body).await? {
        Ending::Streaming(response) => Ok(response),
        Ending::Returned(results, _) if results.is_err() => {
            let shape = Shape::of(&Type::Result([None, Some(Type::String)].into()));
            Err(Fault::internal(format!(
                "the filter `{}` failed: {}",
                target.bean_name,
                results.view(&shape).case().1.map_or("", |error| error.text())
            )))
        }
        Ending::Returned(_, draft) if !draft.flaws.is_empty() => Err(Fault::invalid(draft.flaws)),
        // A bare status is explained as any other failure with that status is.
        Ending::Returned(_, draft) => match draft
            .status
            .filter(|status| status.as_u16() >= 400 && !draft.is_answer())
        {
            Some(status) => {
                let mut fault = Fault::bare(status);
                fault.0.headers = draft.headers;
                Err(fault)
            }
            None => Ok(draft.into_response(StatusCode::OK, None)),
        },
    }
}

/// `chain.proceed`.
pub(super) async fn proceed(filter: &Turn, caller: &Caller) -> Result<(), String> {
    let body = {
        let mut state = filter.state();
        state.draft()?;
        if std::mem::replace(&mut state.has_proceeded, true) {
            return Err("the request has been passed on already".to_owned());
        }
        state.body.take().unwrap_or_default()
    };
    let response = pass(filter.visit(caller), body, filter.next_filter()).await;
    filter.state().draft.take_over(response);
    Ok(())
}
