//! The endpoint `health`: groups of checks, and how much of them a request is shown.

use http::StatusCode;
use indexmap::IndexMap;
use serde_json::{Value, json};

use super::checks::{self, Check, LIVENESS, READINESS, Status};
use super::settings::{GroupSettings, Show};
use super::{Actuator, ManagementSettings};
use wasmboot_config::diagnostics::{Problem, Problems, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_core::context::Context;

pub(super) struct Health {
    checks: IndexMap<String, Check>,
    groups: IndexMap<String, Group>,
}

struct Group {
    members: Vec<String>,
    show_details: Option<Show>,
}

/// `db` also stands for `db/NAME`.
fn is_within(check: &str, name: &str) -> bool {
    name == "*"
        || check
            .strip_prefix(name)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Health {
    pub fn new(settings: &ManagementSettings, context: &Context, problems: &mut Problems) -> Self {
        let checks = checks::all(&settings.health.diskspace, context, problems);
        let mut groups = settings.endpoint.health.group.clone();
        for (name, state) in [("liveness", LIVENESS), ("readiness", READINESS)] {
            // Without its state, readiness would stay on during a drain.
            groups.entry(name.to_owned()).or_default().include.push(Located {
                value: state.to_owned(),
                place: None,
            });
        }
        groups.sort_keys();
        let groups = groups
            .into_iter()
            .map(|(name, settings)| (name, Group::new(&settings, &checks, problems)))
            .collect();
        Self { checks, groups }
    }
}

impl Group {
    fn new(settings: &GroupSettings, checks: &IndexMap<String, Check>, problems: &mut Problems) -> Self {
        for name in settings
            .include
            .iter()
            .filter(|name| !checks.keys().any(|check| is_within(check, name)))
        {
            let problem = Problem::error(
                "no-such-check",
                format!("a health group includes `{}`, and there is no such check", name.value),
            );
            problems.push(
                problem
                    .at(&name.place)
                    .fix(format!("use some of {}", quoted_list(checks.keys()))),
            );
        }
        let is_among = |check: &str, names: &[Located<String>]| names.iter().any(|name| is_within(check, name));
        let is_member = |check: &&String| {
            (settings.include.is_empty() || is_among(check, &settings.include)) && !is_among(check, &settings.exclude)
        };
        Self {
            members: checks.keys().filter(is_member).cloned().collect(),
            show_details: settings.show_details,
        }
    }
}

/// The JSON of some checks' outcomes, whose names may be paths.
fn combine(outcomes: &[(&str, Status, Option<Value>)], with_components: bool) -> Value {
    let mut whole = json!({ "status": outcomes.iter().map(|(_, status, _)| *status).max().unwrap_or(Status::Up) });
    let mut parts: IndexMap<&str, Vec<_>> = IndexMap::new();
    for (name, status, details) in outcomes.iter().filter(|_| with_components) {
        match (name.split_once('/').unwrap_or((name, "")), details) {
            (("", _), Some(details)) => whole["details"] = details.clone(),
            (("", _), None) => {}
            ((first, rest), _) => parts.entry(first).or_default().push((rest, *status, details.clone())),
        }
    }
    for (name, outcomes) in parts {
        whole["components"][name] = combine(&outcomes, true);
    }
    whole
}

impl Actuator {
    /// `path` is empty, a group, a component, or a group and one of its components.
    pub(super) async fn health(&self, path: &str, is_authorized: bool, shows_all: bool) -> (StatusCode, Option<Value>) {
        let (Some(health), Some(_)) = (self.health.get(), self.started.get()) else {
            let status = if path == "readiness" {
                Status::OutOfService
            } else {
                Status::Down
            };
            return (StatusCode::SERVICE_UNAVAILABLE, Some(json!({ "status": status })));
        };
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let (group, settings) = (health.groups.get(first), &self.settings.endpoint.health);
        let component = if group.is_some() { rest } else { path };
        let holds = |show| shows_all || show == Show::Always || (show == Show::WhenAuthorized && is_authorized);
        let shows_details = holds(
            group
                .and_then(|group| group.show_details)
                .unwrap_or(settings.show_details),
        );
        let shows_components = settings.show_components.map_or(shows_details, holds);

        let is_asked = |name: &String| {
            group.is_none_or(|group| group.members.contains(name))
                && (component.is_empty() || (shows_components && component != "*" && is_within(name, component)))
        };
        let running = health
            .checks
            .iter()
            .filter(|(name, _)| is_asked(name))
            .map(async |(name, check)| {
                let (status, mut details) = check.run(name, self.settings.health.timeout).await;
                // A server's own words name its users, databases and addresses.
                if !is_authorized
                    && (is_within(name, "db") || name == "redis")
                    && let Some(error) = details.get_mut("error")
                {
                    *error = json!("the server cannot be used; the log has the reason");
                }
                (
                    name[component.len()..].trim_start_matches('/'),
                    status,
                    (shows_details && !details.is_empty()).then(|| details.into()),
                )
            });
        let outcomes = futures_util::future::join_all(running.collect::<Vec<_>>()).await;
        let mut whole = combine(&outcomes, shows_components);
        if path.is_empty() {
            whole["groups"] = health.groups.keys().cloned().collect();
        }
        let is_up = outcomes.iter().all(|(_, status, _)| *status == Status::Up);
        (
            if is_up {
                StatusCode::OK
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            },
            (component.is_empty() || !outcomes.is_empty()).then_some(whole),
        )
    }
}
