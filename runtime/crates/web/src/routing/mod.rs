//! Which function, stock handler or WebSocket serves a request.

#[cfg(test)]
mod fuzz;
pub(super) mod media;
mod pattern;
mod planning;
mod route;
mod slips;

use http::header::{ACCEPT, ALLOW};
use http::request::Parts;
use http::{Method, StatusCode};

pub(super) use pattern::{Path, Pattern};
pub(super) use route::{Route, has_body, parse_target, takes_method};

use super::answers::Fault;
use super::exchange::Target;
use super::sockets::Socket;
use super::stock::Stock;
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::Located;
use wasmboot_core::context::RouteReport;

/// The most specific first.
pub(super) struct Table(pub Vec<Endpoint>);

pub(super) struct Endpoint {
    /// None are any.
    pub methods: Vec<Method>,
    pub pattern: Pattern,
    pub handler: Kind,
    pub place: Option<Place>,
}

pub(super) enum Kind {
    Function(Box<Route>),
    /// With the path that it is mounted at.
    Stock(Stock, String),
    Socket(std::sync::Arc<Socket>),
}

/// A request as routing sees it.
pub(super) struct Wanted<'a> {
    pub head: &'a Parts,
    pub path: &'a Path<'a>,
    pub has_body: bool,
    pub is_handshake: bool,
}

/// How far the nearest endpoint came.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Miss {
    Path,
    Method,
    Handshake,
    Consumes,
    Produces,
}

/// A 405, for a path that takes these methods and OPTIONS.
pub(super) fn not_allowed<'a>(methods: impl Iterator<Item = &'a str>) -> Fault {
    let allowed = Vec::from_iter(indexmap::IndexSet::<_>::from_iter(methods.chain(["OPTIONS"]))).join(", ");
    Fault::new(StatusCode::METHOD_NOT_ALLOWED, format!("This path takes {allowed}.")).header(ALLOW, &allowed)
}

impl Endpoint {
    fn allows(&self, method: &Method) -> bool {
        takes_method(&self.methods, method)
    }

    pub fn route(&self) -> Option<&Route> {
        if let Kind::Function(route) = &self.handler {
            Some(route)
        } else {
            None
        }
    }

    fn target(&self) -> &Target {
        match &self.handler {
            Kind::Function(route) => &route.target,
            Kind::Stock(stock, _) => &stock.target,
            Kind::Socket(socket) => socket.first(),
        }
    }

    /// Among endpoints that are equally specific, the greatest wins.
    fn fit(&self, wanted: &Wanted<'_>) -> Result<impl Ord + use<>, Miss> {
        let Wanted { head, .. } = wanted;
        let (quality, is_declared) = match &self.handler {
            _ if !self.allows(&head.method) => return Err(Miss::Method),
            Kind::Socket(_) if !wanted.is_handshake => return Err(Miss::Handshake),
            Kind::Socket(_) => ((u16::MAX, 0), true),
            Kind::Stock(..) => ((0, 0), false),
            Kind::Function(route) if !route.takes(&head.headers, wanted.has_body) => return Err(Miss::Consumes),
            Kind::Function(route) => match route.quality(&head.headers) {
                (0, _) => return Err(Miss::Produces),
                quality => (quality, !route.consumes.is_empty()),
            },
        };
        Ok((
            self.methods.contains(&head.method),
            !self.methods.is_empty(),
            is_declared,
            quality,
        ))
    }
}

impl Table {
    /// A stock handler sees `/m` and `/m/` alike, if it is mounted at `/m`.
    pub fn other_spelling<'a>(&self, path: &'a Path<'_>) -> Option<Path<'a>> {
        let segments = || {
            path.0
                .iter()
                .map(|segment| &**segment)
                .filter(|segment| !segment.is_empty())
        };
        let is_its_root = |mount: &str| !mount.is_empty() && mount.split('/').skip(1).eq(segments());
        let ending = path.0.last().filter(|last| !last.is_empty()).map(|_| "");
        let is_a_root = self
            .0
            .iter()
            .any(|endpoint| matches!(&endpoint.handler, Kind::Stock(_, mount) if is_its_root(mount)));
        is_a_root.then(|| {
            Path(
                [""].into_iter()
                    .chain(segments())
                    .chain(ending)
                    .map(Into::into)
                    .collect(),
            )
        })
    }

    /// The endpoint with its variables' values. Otherwise the fault, or `None` for an unknown path.
    pub fn find(&self, wanted: &Wanted<'_>) -> Result<(&Endpoint, Vec<String>), Option<Fault>> {
        let specificity = |endpoint: &Endpoint| (endpoint.pattern.rank(), endpoint.pattern.constraints());
        let (mut best, mut miss) = (None::<(&Endpoint, _, _)>, Miss::Path);
        for endpoint in &self.0 {
            if best
                .as_ref()
                .is_some_and(|(found, ..)| specificity(found) != specificity(endpoint))
            {
                break;
            }
            let Some(values) = endpoint.pattern.captures(wanted.path) else {
                continue;
            };
            match endpoint.fit(wanted) {
                Ok(fit) if best.as_ref().is_none_or(|(_, _, known)| fit > *known) => {
                    best = Some((endpoint, values, fit))
                }
                Ok(_) => {}
                Err(how) => miss = miss.max(how),
            }
        }
        best.map(|(endpoint, values, _)| (endpoint, values))
            .ok_or_else(|| self.explain(miss, wanted))
    }

    fn explain(&self, miss: Miss, wanted: &Wanted<'_>) -> Option<Fault> {
        let at_path = || self.0.iter().filter(|endpoint| endpoint.pattern.matches(wanted.path));
        let routes = || {
            at_path()
                .filter(|endpoint| endpoint.allows(&wanted.head.method))
                .filter_map(Endpoint::route)
        };
        let listed = |names: Vec<String>| Vec::from_iter(indexmap::IndexSet::<_>::from_iter(names)).join(", ");
        Some(match miss {
            Miss::Path => return None,
            Miss::Method => {
                let methods = at_path().flat_map(|endpoint| {
                    endpoint
                        .methods
                        .iter()
                        .cloned()
                        .chain(Some(Method::HEAD).filter(|head| endpoint.allows(head)))
                });
                not_allowed(Vec::from_iter(methods).iter().map(Method::as_str))
            }
            Miss::Handshake => Fault::new(
                StatusCode::UPGRADE_REQUIRED,
                "This path takes WebSocket connections of version 13, over HTTP/1.1.",
            )
            .header(http::header::UPGRADE, "websocket")
            .header(http::header::CONNECTION, "upgrade")
            .header(http::header::SEC_WEBSOCKET_VERSION, "13"),
            Miss::Consumes => {
                let accepted = listed(
                    routes()
                        .flat_map(Route::accepted)
                        .map(|media| media.to_string())
                        .collect(),
                );
                Fault::new(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    format!("The body's Content-Type must be one of {accepted}."),
                )
                .header(ACCEPT, &accepted)
            }
            Miss::Produces => {
                let offered = listed(routes().filter_map(Route::media).map(str::to_owned).collect());
                Fault::new(
                    StatusCode::NOT_ACCEPTABLE,
                    format!("The response can only be {offered}."),
                )
            }
        })
    }

    /// Whether a routed function would answer this GET.
    pub fn has_page(&self, head: &Parts) -> bool {
        let found = |path: Path<'_>| {
            self.find(&Wanted {
                head,
                path: &path,
                has_body: false,
                is_handshake: false,
            })
            .is_ok_and(|(found, _)| found.route().is_some())
        };
        Path::parse(head.uri.path()).is_some_and(found)
    }

    pub fn check_page(&self, path: &Located<String>) -> Result<(), Problem> {
        let head = http::Request::get(path.as_str())
            .body(())
            .map(|request| request.into_parts().0);
        head.is_ok_and(|head| self.has_page(&head))
            .then_some(())
            .ok_or_else(|| {
                let problem = Problem::error(
                    "invalid-route",
                    format!(
                        "`on-invalid` names `{}`, and no function serves a GET of that",
                        path.value
                    ),
                );
                problem
                    .at(&path.place)
                    .fix("give the whole path of the page that has the form")
            })
    }

    pub fn report(&self) -> Vec<RouteReport> {
        let mut rows = Vec::new();
        for endpoint in &self.0 {
            let (method, targets) = match &endpoint.handler {
                Kind::Socket(socket) => ("WEBSOCKET".to_owned(), socket.targets().collect()),
                _ if endpoint.methods.is_empty() => ("*".to_owned(), vec![endpoint.target()]),
                _ => (
                    Vec::from_iter(endpoint.methods.iter().map(Method::as_str)).join(","),
                    vec![endpoint.target()],
                ),
            };
            rows.extend(
                targets
                    .into_iter()
                    .map(|target| target.report(&method, &endpoint.pattern.text)),
            );
        }
        rows.sort_by(|first, second| first.path.cmp(&second.path));
        rows
    }
}
