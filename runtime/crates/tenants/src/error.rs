//! Why a tenant's start or deployment failed, in the words that its owner may see.

use std::sync::Arc;

use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::policy::{Confinement, Policy};
use wasmboot_core::logging;

use crate::tenant::Tenant;

const MAX_REPORT_BYTES: usize = 8 << 10;
pub(crate) const MAX_PROBLEMS: usize = 20;

/// A report that has been written to the tenant's log. It holds no secrets and no paths of the host's.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub(crate) struct LoggedError(String);

impl Tenant {
    /// Logs a problem that arose outside any start.
    pub fn log_problem(&self, problem: Problem) -> LoggedError {
        let confinement = Confinement::new(Vec::new(), self.account.files(), Vec::new());
        log_problems(problem.into(), &Policy::restricted(self.account.clone(), confinement))
    }
}

/// Logs the problems of the start that ran under `policy`.
pub(crate) fn log_problems(problems: Problems, policy: &Arc<Policy>) -> LoggedError {
    let mut first = Problems::default();
    first.extend(problems.into_iter().take(MAX_PROBLEMS));
    policy.enter(|| logging::report(&first));
    let mut report = hide_host_paths(first.render(&policy.secrets, false).trim_end(), policy);
    report.truncate(report.floor_char_boundary(MAX_REPORT_BYTES));
    LoggedError(report)
}

pub(crate) fn hide_host_paths(text: &str, policy: &Policy) -> String {
    match policy.confinement() {
        Some(confinement) => confinement.hide_host_paths(text),
        None => text.to_owned(),
    }
}

/// The problems of a start, after the paths that it was refused, and without those that only follow from such a path.
pub(crate) fn with_violations(problems: Problems, policy: &Policy) -> Problems {
    let confinement = policy.confinement();
    let mut all = confinement.map(Confinement::take_violations).unwrap_or_default();
    let independent = problems
        .into_iter()
        .filter(|problem| !Confinement::follows_from_violation(problem));
    all.extend(independent);
    all
}
