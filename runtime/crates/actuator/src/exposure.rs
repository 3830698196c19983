//! Decides which endpoints are served.

use std::sync::Arc;

use crate::{Endpoint, ManagementSettings};
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_config::files::format_1;

/// These reveal nothing of the application's configuration, and change nothing.
const HARMLESS: [&str; 4] = ["health", "info", "metrics", "prometheus"];
const SENSITIVE: [&str; 9] = [
    "beans",
    "conditions",
    "configprops",
    "dashboard",
    "env",
    "loggers",
    "mappings",
    "scheduledtasks",
    "startup",
];
/// Built-in starters add these to some applications. Settings may name them in any, and they count as sensitive.
const SOMETIMES_ADDED: [&str; 1] = ["tenants"];

pub(crate) struct Exposure {
    names: Vec<&'static str>,
    /// The endpoints of other starters, whether they are exposed or not.
    added: Vec<Arc<dyn Endpoint>>,
}

fn built_in() -> impl Iterator<Item = &'static str> {
    HARMLESS.into_iter().chain(SENSITIVE)
}

fn is_name_of(written: &str, endpoint: &str) -> bool {
    written == "*" || written.replace('-', "").eq_ignore_ascii_case(endpoint)
}

fn is_listed(endpoint: &str, list: &[Located<String>]) -> bool {
    list.iter().any(|written| is_name_of(written, endpoint))
}

/// A name that is nearly one of `guarded` is an error.
fn check_names(list: &[Located<String>], known: &[&'static str], guarded: &[&str], problems: &mut Problems) {
    for written in list {
        if known.iter().any(|endpoint| is_name_of(written, endpoint)) {
            continue;
        }
        let similar = nearest(written, known.iter().copied());
        let fix = match similar {
            Some(similar) => format!("did you mean `{similar}`?"),
            None => format!("use `*`, or some of {}", quoted_list(known)),
        };
        let message = format!("there is no endpoint `{}`", written.value);
        let problem = if similar.is_some_and(|similar| guarded.contains(&similar)) {
            Problem::error("unknown-endpoint", message)
        } else {
            Problem::warning("unknown-endpoint", message)
        };
        problems.push(format_1::downgrade_to_warning(problem.at(&written.place).fix(fix)));
    }
}

impl Exposure {
    pub fn new(
        settings: &ManagementSettings,
        added: Vec<Arc<dyn Endpoint>>,
        adds_dashboard: bool,
        problems: &mut Problems,
    ) -> Self {
        let lists = &settings.endpoints.web.exposure;
        let added_names = || added.iter().map(|endpoint| endpoint.name());
        let mut known: Vec<_> = built_in().chain(SOMETIMES_ADDED).collect();
        known.extend(added_names().filter(|name| !SOMETIMES_ADDED.contains(name)));

        let mut names: Vec<_> = built_in().filter(|name| is_listed(name, &lists.include)).collect();
        if adds_dashboard && !names.contains(&"dashboard") {
            names.push("dashboard");
        }
        names.extend(added_names().filter(|name| settings.token.is_some() || is_listed(name, &lists.include)));
        names.retain(|name| !is_listed(name, &lists.exclude));

        let exposure = Self { names, added };
        check_names(&lists.include, &known, &[], problems);
        // A misspelt exclusion would leave its endpoint exposed.
        check_names(&lists.exclude, &known, &exposure.sensitive(), problems);
        exposure
    }

    pub fn names(&self) -> &[&'static str] {
        &self.names
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.names.contains(&name)
    }

    pub fn contains_any(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.contains(name))
    }

    pub fn sensitive(&self) -> Vec<&'static str> {
        let names = self.names.iter().copied();
        names.filter(|name| !HARMLESS.contains(name)).collect()
    }

    pub fn added(&self) -> &[Arc<dyn Endpoint>] {
        &self.added
    }

    pub fn find_added(&self, name: &str) -> Option<&Arc<dyn Endpoint>> {
        self.added.iter().find(|endpoint| endpoint.name() == name)
    }
}

impl ManagementSettings {
    fn exposes(&self, endpoint: &str) -> bool {
        let lists = &self.endpoints.web.exposure;
        is_listed(endpoint, &lists.include) && !is_listed(endpoint, &lists.exclude)
    }

    pub fn exposes_health(&self) -> bool {
        self.exposes("health")
    }

    /// Whether an endpoint is exposed that reveals the configuration or changes something.
    pub fn exposes_sensitive_endpoints(&self) -> bool {
        let mut sensitive = SENSITIVE.into_iter().chain(SOMETIMES_ADDED);
        sensitive.any(|endpoint| self.exposes(endpoint))
    }
}
