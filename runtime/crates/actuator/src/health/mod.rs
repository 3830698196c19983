//! The endpoint `health`: runs the checks that a path names, and decides how much of their results a request sees.

mod checks;
mod groups;
mod indicators;
mod running;

pub(crate) use checks::LIVENESS;
use checks::{Check, Details, Status};
use groups::{Group, is_within};
use http::StatusCode;
use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::settings::Show;
use crate::{Actuator, ManagementSettings};
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::Context;

pub(crate) struct Health {
    checks: IndexMap<String, Check>,
    groups: IndexMap<String, Group>,
}

/// Who reads the health.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Anonymous,
    /// A client with the management token.
    Authorized,
    /// The dashboard shows everything, whatever the settings say.
    Dashboard,
}

impl Audience {
    pub fn client(is_authorized: bool) -> Self {
        if is_authorized {
            Self::Authorized
        } else {
            Self::Anonymous
        }
    }

    fn sees(self, show: Show) -> bool {
        match self {
            Self::Anonymous => show == Show::Always,
            Self::Authorized => show != Show::Never,
            Self::Dashboard => true,
        }
    }
}

/// The result of one check.
struct Component<'a> {
    /// Its name below the component that was asked for, such as `db/reports`.
    path: &'a str,
    status: Status,
    details: Option<Value>,
}

impl Health {
    pub fn new(settings: &ManagementSettings, context: &Context, problems: &mut Problems) -> Self {
        let checks = checks::collect(&settings.health.diskspace, context, problems);
        let groups = groups::collect(&settings.endpoint.health.group, &checks, problems);
        Self { checks, groups }
    }
}

fn aggregate_status(components: &[Component<'_>]) -> Status {
    let statuses = components.iter().map(|component| component.status);
    statuses.max().unwrap_or(Status::Up)
}

/// Nests the components by the segments of their paths.
fn to_tree(components: Vec<Component<'_>>) -> Value {
    let mut tree = json!({ "status": aggregate_status(&components) });
    let mut children: IndexMap<&str, Vec<Component<'_>>> = IndexMap::new();
    for component in components {
        let (name, path) = component.path.split_once('/').unwrap_or((component.path, ""));
        if !name.is_empty() {
            children.entry(name).or_default().push(Component { path, ..component });
        } else if let Some(details) = component.details {
            tree["details"] = details;
        }
    }
    for (name, components) in children {
        tree["components"][name] = to_tree(components);
    }
    tree
}

/// A server's own messages name its users, databases and addresses.
fn hide_server_error(check: &str, details: &mut Details) {
    if (is_within(check, "db") || check == "redis")
        && let Some(error) = details.get_mut("error")
    {
        *error = json!("the server cannot be used; the log has the reason");
    }
}

impl Actuator {
    /// Whether a group is one of the two probes, and tells a stranger no more than a status. Filters do not guard those.
    pub(crate) fn is_probe(&self, name: &str) -> bool {
        let reveals_more = |group: &Group| {
            let settings = &self.settings.endpoint.health;
            let show_details = group.show_details.unwrap_or(settings.show_details);
            group.members.len() > 1 && Audience::Anonymous.sees(settings.show_components.unwrap_or(show_details))
        };
        let group = || self.health.get()?.groups.get(name);
        matches!(name, "liveness" | "readiness") && !group().is_some_and(reveals_more)
    }

    /// `path` is empty, a group, a component, or a group and one of its components. Returns `None` for a component that
    /// does not exist, or that the audience may not see.
    pub(crate) async fn health(&self, path: &str, audience: Audience) -> Option<(StatusCode, Value)> {
        let Some(health) = self.health.get().filter(|_| self.started.get().is_some()) else {
            let status = if path == "readiness" {
                Status::OutOfService
            } else {
                Status::Down
            };
            return Some((StatusCode::SERVICE_UNAVAILABLE, json!({ "status": status })));
        };
        let (first_segment, rest) = path.split_once('/').unwrap_or((path, ""));
        let group = health.groups.get(first_segment);
        let component = if group.is_some() { rest } else { path };

        let settings = &self.settings.endpoint.health;
        let show_details = group.and_then(|group| group.show_details);
        let show_details = show_details.unwrap_or(settings.show_details);
        let sees_components = audience.sees(settings.show_components.unwrap_or(show_details));
        if component == "*" || (!component.is_empty() && !sees_components) {
            return None;
        }

        let selected = health.checks.iter().filter(|(name, _)| {
            group.is_none_or(|group| group.members.contains(name))
                && (component.is_empty() || is_within(name, component))
        });
        let running = selected.map(async |(name, check)| {
            let (status, mut details) = check.run(name, self.settings.health.timeout).await;
            if audience == Audience::Anonymous {
                hide_server_error(name, &mut details);
            }
            Component {
                path: name[component.len()..].trim_start_matches('/'),
                status,
                details: (audience.sees(show_details) && !details.is_empty()).then(|| details.into()),
            }
        });
        let components = futures_util::future::join_all(running.collect::<Vec<_>>()).await;
        if components.is_empty() && !component.is_empty() {
            return None;
        }

        let status = aggregate_status(&components);
        let mut body = if sees_components {
            to_tree(components)
        } else {
            json!({ "status": status })
        };
        if path.is_empty() {
            body["groups"] = health.groups.keys().cloned().collect();
        }
        let http_status = match status {
            Status::Unknown | Status::Up => StatusCode::OK,
            Status::OutOfService | Status::Down => StatusCode::SERVICE_UNAVAILABLE,
        };
        Some((http_status, body))
    }
}
