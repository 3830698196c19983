//! Builds the table from the beans' definitions, and refuses endpoints that collide.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

use http::Method;
use indexmap::IndexMap;

use super::{Endpoint, Kind, Pattern, Route, Table, media, parse_target};
use crate::sockets::Socket;
use crate::stock::Stock;
use crate::urls;
use wasmboot_config::diagnostics::{Place, Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Bean, Context};
use wasmboot_core::plan::FunctionSettings;
use wasmboot_core::plan::interfaces::{HANDLER_0_2, HANDLER_0_3};
use wasmboot_sandbox::FunctionId;

/// The WebSockets by their patterns. Different beans may handle the events of one.
type Sockets = IndexMap<String, (Pattern, Option<Place>, Socket)>;

impl Table {
    pub fn new(context: &Context, problems: &mut Problems) -> Self {
        let (mut endpoints, mut sockets, behind_others) = (Vec::new(), Sockets::new(), behind_others(context));
        let mut beans: Vec<_> = context.beans().collect();
        beans.sort_by_key(|bean| bean.position);
        for bean in beans {
            let mounted = mount(bean, &behind_others).map_err(|problem| problem.at(&bean.definition.place));
            endpoints.extend(problems.keep(mounted).flatten());
            for function in bean.definition.world.exported_functions() {
                let Some(settings) = bean.definition.functions.get(&function) else {
                    continue;
                };
                let routed = route(bean, function, settings, problems);
                endpoints.extend(problems.keep(routed).flatten());
                let added = add_socket_event(&mut sockets, bean, function, settings, problems);
                problems.keep(added);
                problems.extend(without_effect(bean, function, settings));
            }
        }
        endpoints.extend(sockets.into_values().map(|(pattern, place, socket)| Endpoint {
            methods: vec![Method::GET],
            pattern,
            handler: Kind::Socket(Arc::new(socket)),
            place,
        }));
        endpoints.sort_by_key(|endpoint| (endpoint.pattern.rank(), Reverse(endpoint.pattern.constraints())));
        for alike in endpoints.chunk_by(|first, second| first.pattern.rank() == second.pattern.rank()) {
            for (at, later) in alike.iter().enumerate() {
                problems.extend(
                    alike[..at]
                        .iter()
                        .find(|earlier| collide(earlier, later))
                        .map(|earlier| collision(earlier, later)),
                );
            }
        }
        Self(endpoints)
    }
}

/// The handlers that other handlers import.
fn behind_others(context: &Context) -> HashSet<String> {
    let wired = context.beans().flat_map(|bean| bean.wired());
    let of_handlers = wired.filter(|(import, _)| import.is_called(HANDLER_0_2) || import.is_called(HANDLER_0_3));
    of_handlers
        .flat_map(|(_, providers)| providers)
        .map(|bean| bean.name().to_owned())
        .collect()
}

fn mount(bean: &Arc<Bean>, behind_others: &HashSet<String>) -> Result<Option<Endpoint>, Problem> {
    let (name, settings) = (bean.name(), &bean.definition.settings);
    let (stock, prefix) = match (Stock::of(bean)?, &settings.mount) {
        (Some(stock), Some(path)) => (stock, urls::prefix(path, &format!("the `mount` of `{name}`"))?),
        // A handler that another one calls must not be reachable around it, unless that is asked for.
        (Some(stock), None) if settings.filter.is_none() && !behind_others.contains(name) => (stock, String::new()),
        (_, None) => return Ok(None),
        (None, Some(path)) => {
            let problem = Problem::error(
                "invalid-value",
                format!("`{name}` has a `mount`, but exports no handler of wasi:http"),
            );
            return Err(problem
                .at(&path.place)
                .fix("remove `mount`; for routed functions, the key is `prefix`"));
        }
    };
    let place = settings
        .mount
        .as_ref()
        .and_then(|path| path.place.clone())
        .or_else(|| bean.definition.place.clone());
    let pattern = Pattern::of(&Located {
        value: format!("{prefix}/**"),
        place: place.clone(),
    })?;
    Ok(Some(Endpoint {
        methods: Vec::new(),
        pattern,
        handler: Kind::Stock(stock, prefix),
        place,
    }))
}

/// The path `/` below a prefix is the prefix itself.
fn pattern(bean: &Bean, path: &str, place: &Option<Place>) -> Result<Pattern, Problem> {
    let prefix = bean.definition.settings.prefix.as_ref();
    prefix
        .filter(|prefix| !prefix.is_empty())
        .map(Pattern::of)
        .transpose()?;
    let value = match (prefix.map_or("", |prefix| prefix.trim_end_matches('/')), path) {
        ("", "") => "/".to_owned(),
        (prefix, "/") if !prefix.is_empty() => prefix.to_owned(),
        (prefix, _) if path.is_empty() || path.starts_with('/') => format!("{prefix}{path}"),
        _ => path.to_owned(),
    };
    Pattern::of(&Located {
        value,
        place: place.clone(),
    })
}

/// An empty `route` takes away one that the component's metadata asks for.
fn route(
    bean: &Arc<Bean>,
    function: FunctionId,
    settings: &FunctionSettings,
    problems: &mut Problems,
) -> Result<Option<Endpoint>, Problem> {
    let Some(text) = settings.route.as_ref().filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let (methods, path) = parse_target(text)?;
    let pattern = pattern(bean, &path, &text.place)?;
    let route = Route::new(bean, function, settings, &methods, &pattern, problems)
        .map_err(|problem| problem.at(&text.place))?;
    Ok(Some(Endpoint {
        methods,
        pattern,
        handler: Kind::Function(Box::new(route)),
        place: text.place.clone(),
    }))
}

fn add_socket_event(
    sockets: &mut Sockets,
    bean: &Arc<Bean>,
    function: FunctionId,
    settings: &FunctionSettings,
    problems: &mut Problems,
) -> Result<(), Problem> {
    let Some(Located { value: event, place }) = &settings.websocket else {
        return Ok(());
    };
    let pattern = pattern(bean, &event.0.path, place)?;
    let (pattern, _, socket) = sockets
        .entry(pattern.text.clone())
        .or_insert_with(|| (pattern, place.clone(), Socket::default()));
    let added = socket.add(event.0.on, bean, function, settings, pattern, problems);
    sockets.retain(|_, (_, _, socket)| socket.targets().next().is_some());
    added.map_err(|problem| problem.at(place))
}

fn without_effect(bean: &Bean, function: FunctionId, settings: &FunctionSettings) -> Option<Problem> {
    let places = [
        ("view", settings.view.as_ref().map(|view| &view.place)),
        ("validate", settings.validate.first().map(|rule| &rule.place)),
        ("status", settings.status.as_ref().map(|status| &status.place)),
    ];
    let is_served = settings.route.is_some() || settings.websocket.is_some() || settings.request.is_some();
    let (key, place) = places
        .into_iter()
        .find_map(|(key, place)| Some((key, place?)))
        .filter(|_| !is_served)?;
    let message = format!(
        "`{}` of `{}` has `{key}`, but no route",
        bean.definition.world.exported(function).0,
        bean.name()
    );
    Some(
        Problem::warning("unused-key", message)
            .at(place)
            .fix("add a route, such as route = \"GET /path\""),
    )
}

fn collide(first: &Endpoint, second: &Endpoint) -> bool {
    let share_method = (first.methods.is_empty() && second.methods.is_empty())
        || first.methods.iter().any(|method| second.methods.contains(method));
    let are_alike = match (&first.handler, &second.handler) {
        (Kind::Function(first), Kind::Function(second)) => {
            let overlap = first.consumes.iter().any(|one| {
                second
                    .consumes
                    .iter()
                    .any(|other| media::covers(one, other) || media::covers(other, one))
            });
            // What the result alone implies tells no routes apart.
            let is_declared = |route: &Route| route.produces.is_some() || route.settings.view.is_some();
            let differ = (is_declared(first) || is_declared(second)) && first.media() != second.media();
            (overlap || (first.consumes.is_empty() && second.consumes.is_empty())) && !differ
        }
        (Kind::Socket(_), other) | (other, Kind::Socket(_)) => matches!(other, Kind::Socket(_)),
        _ => true,
    };
    share_method && are_alike && first.pattern.collides_with(&second.pattern)
}

fn collision(earlier: &Endpoint, later: &Endpoint) -> Problem {
    let (first, second) = (earlier.target(), later.target());
    if let (Kind::Stock(..), Kind::Stock(_, prefix)) = (&earlier.handler, &later.handler) {
        let path = if prefix.is_empty() { "/" } else { prefix };
        let problem = Problem::error(
            "route-collision",
            format!(
                "`{}` and `{}` are both mounted at `{path}`",
                second.bean_name, first.bean_name
            ),
        );
        return problem
            .at(&later.place)
            .fix(format!("give one its own path: mount = \"/{}\"", second.bean_name));
    }
    let method = later
        .methods
        .iter()
        .find(|method| earlier.methods.contains(method))
        .map_or("*", Method::as_str);
    let place = earlier
        .place
        .as_ref()
        .map(|place| format!(" ({place})"))
        .unwrap_or_default();
    Problem::error(
        "route-collision",
        format!("{second} and {first} both serve {method} {}", later.pattern.text),
    )
    .at(&later.place)
    .note(format!(
        "the other is {}{place}, and neither is more specific",
        earlier.pattern.text
    ))
    .fix("give one another path, method, `consumes` or `produces`, or give its bean a `prefix`")
}
