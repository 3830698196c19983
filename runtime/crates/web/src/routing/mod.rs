//! Finds the function, `wasi:http` handler or WebSocket endpoint that serves a request.
//!
//! The table is planned together with the beans, so `wasmboot check` reports its problems.

#[cfg(test)]
mod fuzz;
mod index;
mod lints;
pub mod media;
mod path;
mod pattern;
mod planning;
mod route;
mod selection;

use std::sync::Arc;

use http::header::{ACCEPT, ALLOW, CONNECTION, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::request::Parts;
use http::{Method, StatusCode};
use indexmap::IndexSet;

pub use index::PatternIndex;
pub(crate) use index::PatternSet;
pub use path::RequestPath;
pub use pattern::Pattern;
pub use route::{METHODS, allows_method, parse_route};
pub(crate) use route::{Route, has_body};

use crate::dispatch::wasi_http::WasiHttpHandler;
use crate::exchange::HandlerFunction;
use crate::queue::RouteQueue;
use crate::responses::HttpError;
use crate::sockets::SocketEndpoint;
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::Located;
use wasmboot_core::context::RouteReport;

pub(crate) struct RouteTable {
    /// The most specific come first.
    pub endpoints: Vec<Endpoint>,
    index: PatternIndex,
}

pub(crate) struct Endpoint {
    /// An empty list allows every method.
    pub methods: Vec<Method>,
    pub pattern: Pattern,
    pub kind: EndpointKind,
    pub place: Option<Place>,
    pub queue: RouteQueue,
}

pub(crate) enum EndpointKind {
    Function(Box<Route>),
    WasiHttp { handler: WasiHttpHandler, mount: String },
    Socket(Arc<SocketEndpoint>),
}

/// The parts of a request that routing looks at.
pub(crate) struct RouteQuery<'a> {
    pub head: &'a Parts,
    pub path: &'a RequestPath<'a>,
    pub has_body: bool,
    pub is_handshake: bool,
}

/// The condition of an endpoint that a request fails, in the order in which they are checked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mismatch {
    Method,
    Handshake,
    Consumes,
    Produces,
}

/// How well an endpoint fits a request. Among endpoints whose patterns are equally specific, the greatest wins.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    names_the_method: bool,
    restricts_methods: bool,
    restricts_content: bool,
    quality: (u16, u8),
}

/// Returns a 405 for a path that takes these methods and OPTIONS.
pub(crate) fn method_not_allowed<'a>(methods: impl Iterator<Item = &'a str>) -> HttpError {
    let allowed = distinct_list(methods.chain(["OPTIONS"]));
    HttpError::new(StatusCode::METHOD_NOT_ALLOWED, format!("This path takes {allowed}.")).with_header(ALLOW, &allowed)
}

fn distinct_list<'a>(items: impl Iterator<Item = &'a str>) -> String {
    Vec::from_iter(items.collect::<IndexSet<_>>()).join(", ")
}

impl Endpoint {
    fn allows(&self, method: &Method) -> bool {
        allows_method(&self.methods, method)
    }

    pub fn route(&self) -> Option<&Route> {
        match &self.kind {
            EndpointKind::Function(route) => Some(route),
            _ => None,
        }
    }

    /// Returns its functions. There is at least one, and only a WebSocket endpoint has more.
    fn targets(&self) -> Vec<&HandlerFunction> {
        match &self.kind {
            EndpointKind::Function(route) => vec![&route.target],
            EndpointKind::WasiHttp { handler, .. } => vec![&handler.target],
            EndpointKind::Socket(socket) => socket.targets().collect(),
        }
    }

    /// The caller has checked that the path matches.
    fn fit(&self, query: &RouteQuery<'_>) -> Result<Fit, Mismatch> {
        let head = query.head;
        if !self.allows(&head.method) {
            return Err(Mismatch::Method);
        }
        let mut fit = Fit {
            names_the_method: self.methods.contains(&head.method),
            restricts_methods: !self.methods.is_empty(),
            restricts_content: false,
            quality: (0, 0),
        };
        match &self.kind {
            EndpointKind::WasiHttp { .. } => {}
            EndpointKind::Socket(_) if !query.is_handshake => return Err(Mismatch::Handshake),
            EndpointKind::Socket(_) => {
                fit.restricts_content = true;
                fit.quality = (u16::MAX, 0);
            }
            EndpointKind::Function(route) => {
                if !route.accepts_body(&head.headers, query.has_body) {
                    return Err(Mismatch::Consumes);
                }
                fit.restricts_content = !route.consumes.is_empty();
                fit.quality = route.quality(&head.headers);
                if fit.quality.0 == 0 {
                    return Err(Mismatch::Produces);
                }
            }
        }
        Ok(fit)
    }
}

impl RouteTable {
    /// See [`crate::RequestContext::mount_alias`].
    pub fn mount_alias<'a>(&self, path: &'a RequestPath<'_>) -> Option<RequestPath<'a>> {
        let segments = || path.segments().filter(|segment| !segment.is_empty());
        let is_mounted_here = |position: usize| match &self.endpoints[position].kind {
            EndpointKind::WasiHttp { mount, .. } => !mount.is_empty() && mount.split('/').skip(1).eq(segments()),
            _ => false,
        };
        let root = || [""].into_iter().chain(segments());
        if path.segments().skip(1).any(str::is_empty) {
            self.index.first(&RequestPath::from_segments(root()), is_mounted_here)?;
        } else {
            self.index.first(path, is_mounted_here)?;
        }
        let slash = (!path.ends_in_slash()).then_some("");
        Some(RequestPath::from_segments(root().chain(slash)))
    }

    /// Returns the endpoint with the values of its path's variables. The error is `None` if no endpoint has the path.
    pub fn find(&self, query: &RouteQuery<'_>) -> Result<(&Endpoint, Vec<String>), Option<HttpError>> {
        let pattern_at = |position: usize| &self.endpoints[position].pattern;
        let fit_at = |position: usize| self.endpoints[position].fit(query);
        match selection::select(&self.index, query.path, pattern_at, fit_at) {
            Ok(position) => {
                let endpoint = &self.endpoints[position];
                let pattern = &endpoint.pattern;
                if pattern.variables.is_empty() {
                    return Ok((endpoint, Vec::new()));
                }
                Ok((endpoint, pattern.captures(query.path).unwrap_or_default()))
            }
            Err(mismatch) => Err(mismatch.map(|mismatch| self.mismatch_error(mismatch, query))),
        }
    }

    /// Returns the queue for a method and a path. Endpoints that differ only by their media types share one.
    pub fn queue(&self, head: &Parts) -> Option<&RouteQueue> {
        let path = RequestPath::parse(head.uri.path())?;
        let position = self.index.first(&path, |position| {
            let endpoint = &self.endpoints[position];
            endpoint.allows(&head.method) && endpoint.pattern.matches(&path)
        });
        Some(&self.endpoints[position?].queue)
    }

    fn mismatch_error(&self, mismatch: Mismatch, query: &RouteQuery<'_>) -> HttpError {
        let mut positions = Vec::new();
        self.index
            .for_each_candidate(query.path, |position| positions.push(position));
        positions.sort_unstable();
        let candidates = positions.iter().map(|position| &self.endpoints[*position]);
        let at_path = candidates.filter(|endpoint| endpoint.pattern.matches(query.path));
        let routes = at_path
            .clone()
            .filter(|endpoint| endpoint.allows(&query.head.method))
            .filter_map(Endpoint::route);
        match mismatch {
            Mismatch::Method => method_not_allowed(at_path.flat_map(|endpoint| {
                let head = endpoint.allows(&Method::HEAD).then_some("HEAD");
                endpoint.methods.iter().map(Method::as_str).chain(head)
            })),
            Mismatch::Handshake => {
                let detail = "This path takes WebSocket connections of version 13, over HTTP/1.1.";
                HttpError::new(StatusCode::UPGRADE_REQUIRED, detail)
                    .with_header(UPGRADE, "websocket")
                    .with_header(CONNECTION, "upgrade")
                    .with_header(SEC_WEBSOCKET_VERSION, "13")
            }
            Mismatch::Consumes => {
                let types: Vec<_> = routes.flat_map(Route::accepted_types).collect();
                let accepted = distinct_list(types.iter().map(AsRef::as_ref));
                let detail = format!("The body's Content-Type must be one of {accepted}.");
                HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail).with_header(ACCEPT, &accepted)
            }
            Mismatch::Produces => {
                let offered = distinct_list(routes.filter_map(Route::media));
                HttpError::new(
                    StatusCode::NOT_ACCEPTABLE,
                    format!("The response can only be {offered}."),
                )
            }
        }
    }

    /// Whether a routed function would answer this request, which has no body.
    pub fn has_page(&self, head: &Parts) -> bool {
        let Some(path) = RequestPath::parse(head.uri.path()) else {
            return false;
        };
        let query = RouteQuery {
            head,
            path: &path,
            has_body: false,
            is_handshake: false,
        };
        self.find(&query).is_ok_and(|(endpoint, _)| endpoint.route().is_some())
    }

    /// Checks the path that a route's `on-invalid` names.
    pub fn check_page(&self, path: &Located<String>) -> Result<(), Problem> {
        let request = http::Request::get(path.as_str()).body(());
        if request.is_ok_and(|request| self.has_page(&request.into_parts().0)) {
            return Ok(());
        }
        let message = format!(
            "`on-invalid` names `{}`, and no function serves a GET of that",
            path.value
        );
        let problem = Problem::error("invalid-route", message).at(&path.place);
        Err(problem.fix("give the whole path of the page that has the form"))
    }

    pub fn report(&self) -> Vec<RouteReport> {
        let mut rows = Vec::new();
        for endpoint in &self.endpoints {
            let methods = match &endpoint.kind {
                EndpointKind::Socket(_) => "WEBSOCKET".to_owned(),
                _ if endpoint.methods.is_empty() => "*".to_owned(),
                _ => Vec::from_iter(endpoint.methods.iter().map(Method::as_str)).join(","),
            };
            for target in endpoint.targets() {
                rows.push(target.report(&methods, &endpoint.pattern.text));
            }
        }
        rows.sort_by(|first, second| first.path.cmp(&second.path));
        rows
    }
}
