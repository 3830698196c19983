//! Groups of health checks, each of which has a path of its own below `health`.

use indexmap::IndexMap;

use super::checks::{Check, LIVENESS, READINESS};
use crate::settings::{GroupSettings, Show};
use wasmboot_config::diagnostics::{Problem, Problems, quoted_list};
use wasmboot_config::environment::Located;

pub(super) struct Group {
    pub members: Vec<String>,
    pub show_details: Option<Show>,
}

/// Whether `name` selects a check. `db` also selects each `db/NAME`, and `*` selects all.
pub(super) fn is_within(check: &str, name: &str) -> bool {
    let rest = check.strip_prefix(name);
    name == "*" || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Returns the configured groups together with `liveness` and `readiness`, sorted by name.
pub(super) fn collect(
    settings: &IndexMap<String, GroupSettings>,
    checks: &IndexMap<String, Check>,
    problems: &mut Problems,
) -> IndexMap<String, Group> {
    let mut settings = settings.clone();
    for (group, state) in [("liveness", LIVENESS), ("readiness", READINESS)] {
        // A group's own state is always in it. Otherwise readiness would stay up during a drain.
        settings.entry(group.to_owned()).or_default().include.push(Located {
            value: state.to_owned(),
            place: None,
        });
    }
    settings.sort_keys();
    let groups = settings.into_iter();
    groups
        .map(|(name, settings)| (name, Group::new(&settings, checks, problems)))
        .collect()
}

impl Group {
    fn new(settings: &GroupSettings, checks: &IndexMap<String, Check>, problems: &mut Problems) -> Self {
        for name in &settings.include {
            if !checks.keys().any(|check| is_within(check, name)) {
                let message = format!("a health group includes `{}`, and there is no such check", name.value);
                let problem = Problem::error("no-such-check", message).at(&name.place);
                problems.push(problem.fix(format!("use some of {}", quoted_list(checks.keys()))));
            }
        }
        let is_listed = |check: &str, names: &[Located<String>]| names.iter().any(|name| is_within(check, name));
        let is_member = |check: &&String| {
            (settings.include.is_empty() || is_listed(check, &settings.include)) && !is_listed(check, &settings.exclude)
        };
        Self {
            members: checks.keys().filter(is_member).cloned().collect(),
            show_details: settings.show_details,
        }
    }
}
