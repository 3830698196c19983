//! `wasmboot check` for a tenant: plans its folder under the host's terms, and starts nothing.

use std::sync::Arc;

use super::Tenants;
use super::run::{MOST_PROBLEMS, prepare};
use super::store::{self, Version};
use super::tenant::Tenant;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::tenancy::{Fence, Tenancy, run_blocking};

impl Tenant {
    /// The host's data must be temporary.
    pub(super) async fn check(&self, tenants: &Tenants) -> Vec<Problem> {
        let planned = self.plan(tenants).await;
        let home = self.account.folder.clone();
        _ = run_blocking(move || store::remove_data(&home)).await;
        let (problems, tenancy) = planned.map_or_else(
            |problem| (problem.into(), None),
            |(problems, tenancy)| (problems, Some(tenancy)),
        );
        let reword = |text: &str| match &tenancy {
            Some(tenancy) => tenancy.fence.reword(&tenancy.secrets.mask(text)),
            None => text.to_owned(),
        };
        let for_the_host = |problem: Problem| {
            let warning = Problem::warning(
                problem.code,
                format!("in the tenant `{}`, {}", self.name(), reword(&problem.message)),
            );
            let place = problem.place.iter().map(|place| format!("at: {place}"));
            let noted = place
                .chain(problem.notes.iter().cloned())
                .fold(warning, |warning, note| warning.note(reword(&note)));
            problem.fix.iter().fold(noted, |warning, fix| warning.fix(reword(fix)))
        };
        problems
            .into_iter()
            .filter(|problem| !Fence::follows_from_violation(problem))
            .take(MOST_PROBLEMS)
            .map(for_the_host)
            .collect()
    }

    async fn plan(&self, tenants: &Tenants) -> Result<(Problems, Arc<Tenancy>), Problem> {
        let (contents, folder) = (
            self.read_folder(tenants, true).await?,
            store::version_folder(&self.account.folder, "1"),
        );
        run_blocking(move || store::write_version(&folder, &contents)).await?;
        let (builder, lodging) = prepare(
            tenants,
            self,
            &Version::of_tenant(&self.account, 1)?,
            Default::default(),
        )?;
        let (tenancy, bounds) = (lodging.tenancy.clone(), &self.terms.bounds);
        let mut planning = tokio::spawn(tenancy.clone().run_warily(Box::pin(builder.check()), true));
        let report = tokio::time::timeout(bounds.start_time.saturating_add(bounds.compile_time), &mut planning).await;
        tenancy.give_up_reading();
        planning.abort();
        let Ok(Ok(report)) = report else {
            return Err(Problem::error("timeout", "planning has not come to an end")
                .fix("do less in its extensions and migrations"));
        };
        let mut problems = tenancy.fence.take_violations();
        problems.extend(report.problems);
        Ok((problems, tenancy))
    }
}
