//! Builds the route table from the beans' definitions, and refuses endpoints that collide.

use std::collections::HashSet;
use std::sync::Arc;

use http::Method;
use indexmap::IndexMap;

use super::selection::specificity;
use super::{Endpoint, EndpointKind, Pattern, PatternIndex, Route, RouteTable, media, parse_route};
use crate::dispatch::wasi_http::WasiHttpHandler;
use crate::interfaces::{HANDLER_0_2, HANDLER_0_3};
use crate::queue::RouteQueue;
use crate::settings::{BeanSettings, FunctionSettings};
use crate::sockets::SocketEndpoint;
use crate::urls;
use wasmboot_config::diagnostics::{Place, Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Bean, Context};
use wasmboot_sandbox::FunctionId;

/// The WebSocket endpoints by the text of their patterns. Different beans may handle the events of one.
type SocketsByPath = IndexMap<String, (Pattern, Option<Place>, SocketEndpoint)>;

impl RouteTable {
    pub fn new(context: &Context, problems: &mut Problems) -> Self {
        let imported_handlers = imported_handlers(context);
        let mut endpoints = Vec::new();
        let mut sockets = SocketsByPath::new();
        let mut beans: Vec<_> = context.beans().collect();
        beans.sort_by_key(|bean| bean.position);
        for bean in beans {
            match mounted_endpoint(bean, &imported_handlers) {
                Ok(endpoint) => endpoints.extend(endpoint),
                Err(problem) => problems.push(problem.at(&bean.definition.place)),
            }
            for function in bean.definition.world.exported_functions() {
                let settings = bean.definition.function_settings(function);
                match routed_endpoint(bean, function, settings, problems) {
                    Ok(endpoint) => endpoints.extend(endpoint),
                    Err(problem) => problems.push(problem),
                }
                if let Err(problem) = add_socket_handler(&mut sockets, bean, function, settings, problems) {
                    problems.push(problem);
                }
                problems.extend(unused_key_warning(bean, function, settings));
            }
        }
        for (pattern, place, socket) in sockets.into_values() {
            endpoints.push(Endpoint {
                methods: vec![Method::GET],
                pattern,
                kind: EndpointKind::Socket(Arc::new(socket)),
                place,
                queue: RouteQueue::new(),
            });
        }
        endpoints.sort_by_key(|endpoint| specificity(&endpoint.pattern));
        report_collisions(&endpoints, problems);
        let index = PatternIndex::new(endpoints.iter().map(|endpoint| &endpoint.pattern));
        Self { endpoints, index }
    }
}

/// Returns the names of the `wasi:http` handlers that other beans import.
fn imported_handlers(context: &Context) -> HashSet<String> {
    let imports = context.beans().flat_map(|bean| bean.providers());
    imports
        .filter(|(import, _)| import.matches(HANDLER_0_2) || import.matches(HANDLER_0_3))
        .flat_map(|(_, providers)| providers)
        .map(str::to_owned)
        .collect()
}

fn mounted_endpoint(bean: &Arc<Bean>, imported_handlers: &HashSet<String>) -> Result<Option<Endpoint>, Problem> {
    let name = bean.name();
    let settings = bean.definition.bean_settings::<BeanSettings>();
    let Some(handler) = WasiHttpHandler::of(bean)? else {
        let Some(path) = &settings.mount else { return Ok(None) };
        let message = format!("`{name}` has a `mount`, but exports no handler of wasi:http");
        let problem = Problem::error("invalid-value", message).at(&path.place);
        return Err(problem.fix("remove `mount`; for routed functions, the key is `prefix`"));
    };
    let mount = match &settings.mount {
        Some(path) => urls::prefix(path, &format!("the `mount` of `{name}`"))?,
        // A handler that another one calls must not be reachable around that one, unless it has a `mount`.
        None if settings.filter.is_some() || imported_handlers.contains(name) => return Ok(None),
        None => String::new(),
    };
    let mount_place = settings.mount.as_ref().and_then(|path| path.place.clone());
    let place = mount_place.or_else(|| bean.definition.place.clone());
    let pattern = Pattern::from_setting(&Located {
        value: format!("{mount}/**"),
        place: place.clone(),
    })?;
    Ok(Some(Endpoint {
        methods: Vec::new(),
        pattern,
        kind: EndpointKind::WasiHttp { handler, mount },
        place,
        queue: RouteQueue::new(),
    }))
}

/// Puts the bean's `prefix` before a path. The path `/` below a prefix is the prefix itself.
fn prefixed_pattern(bean: &Bean, path: &str, place: &Option<Place>) -> Result<Pattern, Problem> {
    let prefix = bean.definition.bean_settings::<BeanSettings>().prefix.as_ref();
    // The prefix is checked alone first, so that a problem in it is reported at its own place.
    if let Some(prefix) = prefix.filter(|prefix| !prefix.is_empty()) {
        Pattern::from_setting(prefix)?;
    }
    let value = match (prefix.map_or("", |prefix| prefix.trim_end_matches('/')), path) {
        ("", "" | "/") => "/".to_owned(),
        (prefix, "" | "/") => prefix.to_owned(),
        (prefix, _) if path.starts_with('/') => format!("{prefix}{path}"),
        _ => path.to_owned(),
    };
    let place = place.clone();
    Pattern::from_setting(&Located { value, place })
}

/// An empty `route` removes one that the component's metadata asks for.
fn routed_endpoint(
    bean: &Arc<Bean>,
    function: FunctionId,
    settings: &FunctionSettings,
    problems: &mut Problems,
) -> Result<Option<Endpoint>, Problem> {
    let Some(text) = settings.route.as_ref().filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let (methods, path) = parse_route(text)?;
    let pattern = prefixed_pattern(bean, &path, &text.place)?;
    let route = Route::new(bean, function, settings, &methods, &pattern, problems)
        .map_err(|problem| problem.at(&text.place))?;
    Ok(Some(Endpoint {
        methods,
        pattern,
        kind: EndpointKind::Function(Box::new(route)),
        place: text.place.clone(),
        queue: RouteQueue::new(),
    }))
}

fn add_socket_handler(
    sockets: &mut SocketsByPath,
    bean: &Arc<Bean>,
    function: FunctionId,
    settings: &FunctionSettings,
    problems: &mut Problems,
) -> Result<(), Problem> {
    let Some(Located { value: event, place }) = &settings.websocket else {
        return Ok(());
    };
    let pattern = prefixed_pattern(bean, &event.0.path, place)?;
    let (pattern, _, socket) = sockets
        .entry(pattern.text.clone())
        .or_insert_with(|| (pattern, place.clone(), SocketEndpoint::default()));
    let added = socket.add_handler(event.0.on, bean, function, settings, pattern, problems);
    // Every endpoint in the table has at least one function.
    sockets.retain(|_, (_, _, socket)| socket.targets().next().is_some());
    added.map_err(|problem| problem.at(place))
}

/// Warns of a key that has no effect on a function that HTTP does not reach.
fn unused_key_warning(bean: &Bean, function: FunctionId, settings: &FunctionSettings) -> Option<Problem> {
    if settings.route.is_some() || settings.websocket.is_some() || settings.request.is_some() {
        return None;
    }
    let places = [
        ("view", settings.view.as_ref().map(|view| &view.place)),
        ("validate", settings.validate.first().map(|rule| &rule.place)),
        ("status", settings.status.as_ref().map(|status| &status.place)),
    ];
    let (key, place) = places.into_iter().find_map(|(key, place)| Some((key, place?)))?;
    let (function_name, _) = bean.definition.world.exported(function);
    let message = format!("`{function_name}` of `{}` has `{key}`, but no route", bean.name());
    let problem = Problem::warning("unused-key", message).at(place);
    Some(problem.fix("add a route, such as route = \"GET /path\""))
}

/// `endpoints` are sorted by rank, and only those of one rank can collide.
fn report_collisions(endpoints: &[Endpoint], problems: &mut Problems) {
    for same_rank in endpoints.chunk_by(|first, second| first.pattern.rank() == second.pattern.rank()) {
        for (index, later) in same_rank.iter().enumerate() {
            if let Some(earlier) = same_rank[..index].iter().find(|earlier| collide(earlier, later)) {
                problems.push(collision_problem(earlier, later));
            }
        }
    }
}

fn collide(first: &Endpoint, second: &Endpoint) -> bool {
    let share_a_method = (first.methods.is_empty() && second.methods.is_empty())
        || first.methods.iter().any(|method| second.methods.contains(method));
    let take_the_same_requests = match (&first.kind, &second.kind) {
        (EndpointKind::Function(first), EndpointKind::Function(second)) => {
            consume_the_same(first, second) && !produce_different_types(first, second)
        }
        (EndpointKind::Socket(_), EndpointKind::Socket(_)) => true,
        (EndpointKind::Socket(_), _) | (_, EndpointKind::Socket(_)) => false,
        _ => true,
    };
    share_a_method && take_the_same_requests && first.pattern.collides_with(&second.pattern)
}

fn consume_the_same(first: &Route, second: &Route) -> bool {
    let overlaps = |one| {
        let mut others = second.consumes.iter();
        others.any(|other| media::covers(one, other) || media::covers(other, one))
    };
    (first.consumes.is_empty() && second.consumes.is_empty()) || first.consumes.iter().any(overlaps)
}

/// Types that only follow from the functions' results do not tell two routes apart.
fn produce_different_types(first: &Route, second: &Route) -> bool {
    let is_declared = |route: &Route| route.produces.is_some() || route.settings.view.is_some();
    (is_declared(first) || is_declared(second)) && first.media() != second.media()
}

fn collision_problem(earlier: &Endpoint, later: &Endpoint) -> Problem {
    let first = earlier.targets()[0];
    let second = later.targets()[0];
    if let (EndpointKind::WasiHttp { .. }, EndpointKind::WasiHttp { mount, .. }) = (&earlier.kind, &later.kind) {
        let path = if mount.is_empty() { "/" } else { mount };
        let message = format!(
            "`{}` and `{}` are both mounted at `{path}`",
            second.bean_name, first.bean_name
        );
        return Problem::error("route-collision", message)
            .at(&later.place)
            .fix(format!("give one its own path: mount = \"/{}\"", second.bean_name));
    }
    let shared_method = later.methods.iter().find(|method| earlier.methods.contains(method));
    let method = shared_method.map_or("*", Method::as_str);
    let place = earlier
        .place
        .as_ref()
        .map(|place| format!(" ({place})"))
        .unwrap_or_default();
    let message = format!("{second} and {first} both serve {method} {}", later.pattern.text);
    Problem::error("route-collision", message)
        .at(&later.place)
        .note(format!(
            "the other is {}{place}, and neither is more specific",
            earlier.pattern.text
        ))
        .fix("give one another path, method, `consumes` or `produces`, or give its bean a `prefix`")
}
