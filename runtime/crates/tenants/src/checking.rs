//! `wasmboot check` for a tenant: plans its folder under the policy that it would run with, and starts nothing.

use std::sync::Arc;

use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::policy::Policy;
use wasmboot_starters::scheduling::NextRuns;

use crate::error::{MAX_PROBLEMS, hide_host_paths, with_violations};
use crate::run::prepare;
use crate::store::{self, Version};
use crate::tenant::Tenant;
use crate::{Tenants, run_blocking};

impl Tenant {
    /// Returns the tenant's problems as warnings. The host's data must be temporary, since this deletes the tenant's.
    pub async fn check(&self, tenants: &Tenants) -> Vec<Problem> {
        let planned = self.plan(tenants).await;
        let home = self.account.folder.clone();
        _ = run_blocking(move || store::remove_data(&home)).await;
        match planned {
            Ok((problems, policy)) => {
                let redact = |text: &str| hide_host_paths(&policy.secrets.mask(text), &policy);
                let first = problems.iter().take(MAX_PROBLEMS);
                first.map(|problem| self.warning_for_host(problem, redact)).collect()
            }
            Err(problem) => vec![self.warning_for_host(&problem, str::to_owned)],
        }
    }

    /// The place becomes a note, since the copy that it points into has been deleted.
    fn warning_for_host(&self, problem: &Problem, redact: impl Fn(&str) -> String) -> Problem {
        let message = format!("in the tenant `{}`, {}", self.name(), redact(&problem.message));
        let mut warning = Problem::warning(problem.code, message);
        if let Some(place) = &problem.place {
            warning = warning.note(redact(&format!("at: {place}")));
        }
        for note in &problem.notes {
            warning = warning.note(redact(note));
        }
        if let Some(fix) = &problem.fix {
            warning = warning.fix(redact(fix));
        }
        warning
    }

    async fn plan(&self, tenants: &Tenants) -> Result<(Problems, Arc<Policy>), Problem> {
        let contents = self.read_origin(tenants, true).await?;
        let folder = store::version_folder(&self.account.folder, "1");
        run_blocking(move || store::write_version(&folder, &contents)).await?;
        let version = Version::open_numbered(&self.account, 1)?;
        let (builder, config) = prepare(tenants, self, &version, NextRuns::default())?;
        let policy = config.policy.clone();
        let time = policy.limits.start_time.saturating_add(policy.limits.compile_time);
        let mut planning = policy.spawn_slow(Box::pin(builder.check()));
        let report = tokio::time::timeout(time, &mut planning).await;
        policy.abort_start();
        planning.abort();
        let Ok(Ok(report)) = report else {
            return Err(Problem::error("timeout", "planning has not come to an end")
                .fix("do less in its extensions and migrations"));
        };
        Ok((with_violations(report.problems, &policy), policy))
    }
}
