//! Changes which version a tenant runs. The new one starts beside the old, and takes the requests only once it has.
//!
//! All here is for one who holds the tenant's `changing`. An error is a report that has been logged.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tracing::Level;

use super::Tenants;
use super::contents::Contents;
use super::folder::{Fingerprint, fingerprint};
use super::run::Run;
use super::store::{self, Deployed, Record, Seen, Version};
use super::tenant::Tenant;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::tenancy::run_blocking;
use wasmboot_core::context::lock;
use wasmboot_starters::scheduling::Agenda;

const KEPT_VERSIONS: usize = 5;
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);

impl Tenants {
    /// A folder wins over a package.
    pub(super) fn origin_of(&self, name: &str) -> PathBuf {
        Some(self.dir.join(name))
            .filter(|folder| folder.is_dir())
            .unwrap_or_else(|| self.dir.join(format!("{name}.wapp")))
    }
}

impl Tenant {
    fn fail(&self, problem: Problem) -> String {
        self.report(problem.into(), None)
    }

    fn record(&self) -> Result<Record, String> {
        let known = {
            let state = lock(&self.state);
            state.damage.clone().map_or_else(|| Ok(state.record.clone()), Err)
        };
        known.map_err(|problem| self.fail(problem))
    }

    async fn keep(&self, record: Record) -> Result<(), String> {
        let home = self.account.folder.clone();
        let written = run_blocking(move || record.write(&home).map(|()| record)).await;
        lock(&self.state).record = written.map_err(|problem| self.fail(problem))?;
        Ok(())
    }

    /// They change with the template too.
    pub async fn note_schedules(&self, has_schedules: bool) {
        let changed = Some(lock(&self.state))
            .filter(|state| state.record.has_schedules != has_schedules)
            .map(|state| state.record.clone());
        if let Some(record) = changed {
            _ = self
                .keep(Record {
                    has_schedules,
                    ..record
                })
                .await;
        }
    }

    /// Removes the versions that the record does not name.
    async fn tidy(&self) {
        let kept: Vec<String> = lock(&self.state)
            .record
            .versions
            .iter()
            .map(|version| version.number.to_string())
            .collect();
        let home = self.account.folder.clone();
        run_blocking(move || store::remove_versions(&home, |name| !kept.iter().any(|kept| kept == name))).await;
    }

    /// Its own folder, unless the host has dealt with it as it is now.
    pub fn changed_folder(&self, tenants: &Tenants) -> Option<Fingerprint> {
        let now = fingerprint(&tenants.origin_of(self.name()))?;
        let state = lock(&self.state);
        Some(now).filter(|now| {
            state.damage.is_none() && state.record.seen.as_ref().is_none_or(|seen| seen.fingerprint != *now)
        })
    }

    /// Deploys its own folder, if that has changed.
    pub async fn follow_folder(self: &Arc<Self>, tenants: &Arc<Tenants>) {
        let (tenant, theirs) = (self.clone(), tenants.clone());
        let Some(changed) = run_blocking(move || tenant.changed_folder(&theirs)).await else {
            return;
        };
        let (has_version, is_unfit) = {
            let state = lock(&self.state);
            (state.record.current.is_some(), state.unfit == Some(changed))
        };
        // With nothing to fall back on it is tried again, since the cause may have passed.
        if has_version && is_unfit {
            return;
        }
        let deployed = self.deploy_folder(tenants, changed).await;
        {
            // An earlier folder may be put back, with the fingerprint that it had.
            let (state, unfit) = (&mut *lock(&self.state), deployed.is_err().then_some(changed));
            (state.passed_over, state.unfit) = (unfit, unfit);
        }
        match deployed {
            Ok(()) => {}
            Err(report) if has_version => self.note_failure(report),
            Err(report) => self.back_off(report),
        }
    }

    pub fn note_failure(&self, report: String) {
        let current = {
            let mut state = lock(&self.state);
            state.problem = Some(report);
            state.record.current
        };
        let stays = current.map_or(String::new(), |number| format!(", so it stays at version {number}"));
        self.note(
            Level::ERROR,
            format!("The new version of the tenant {} cannot start{stays}", self.name()),
        );
    }

    pub async fn read_folder(&self, tenants: &Tenants, may_build: bool) -> Result<Contents, Problem> {
        let builds = may_build && tenants.settings.build.iter().any(|name| name == self.name());
        let (path, most) = (tenants.origin_of(self.name()), self.terms.bounds.version_size);
        let builder = builds.then(|| tenants.source_builder.clone());
        let _copy = tenants.copies.acquire().await;
        run_blocking(move || Contents::of(&path, builder.as_deref(), most)).await
    }

    async fn deploy_folder(&self, tenants: &Tenants, mut before: Fingerprint) -> Result<(), String> {
        let (mut record, mut tries) = (self.record()?, 0);
        // A version is the folder at one moment.
        let contents = loop {
            let (contents, path) = (self.read_folder(tenants, true).await, tenants.origin_of(self.name()));
            match run_blocking(move || fingerprint(&path)).await {
                Some(after) if after != before && tries < 3 => (before, tries) = (after, tries + 1),
                Some(after) if after != before => {
                    return Err(self.fail(
                        Problem::error("in-use", "its folder keeps changing")
                            .fix("write nothing there but new versions"),
                    ));
                }
                _ => break contents.map_err(|problem| self.fail(problem))?,
            }
        };
        let digest = contents.digest();
        let was_only_touched = record.seen.as_ref().is_some_and(|seen| seen.digest == digest);
        let is_current = record
            .deployed(record.current)
            .is_some_and(|current| current.digest == digest);
        record.seen = Some(Seen {
            fingerprint: before,
            digest,
        });
        if was_only_touched || is_current {
            lock(&self.state).problem = None;
            return self.keep(record).await;
        }
        self.add_version(tenants, contents, record, true).await.map(drop)
    }

    /// Gives the number of the new version.
    pub async fn deploy(&self, tenants: &Tenants, contents: Contents) -> Result<u32, String> {
        let mut record = self.record()?;
        self.pass_over_folder(tenants, &mut record).await;
        self.add_version(tenants, contents, record, false).await
    }

    /// A command is later than the folder as it is now, so only a further change of that counts.
    async fn pass_over_folder(&self, tenants: &Tenants, record: &mut Record) {
        let path = tenants.origin_of(self.name());
        let now = run_blocking(move || fingerprint(&path)).await;
        if now != record.seen.as_ref().map(|seen| seen.fingerprint) {
            let digest = self
                .read_folder(tenants, false)
                .await
                .map(|contents| contents.digest())
                .unwrap_or_default();
            record.seen = now.map(|fingerprint| Seen { fingerprint, digest });
        }
    }

    async fn add_version(
        &self,
        tenants: &Tenants,
        contents: Contents,
        mut record: Record,
        is_from_folder: bool,
    ) -> Result<u32, String> {
        let number = record.versions.iter().map(|version| version.number).max().unwrap_or(0) + 1;
        let time = format!("{:.0}", jiff::Timestamp::now());
        record.versions.push(Deployed {
            number,
            digest: contents.digest(),
            time,
            is_from_folder,
        });
        // The one that it replaces stays, however old it is.
        let oldest = record
            .versions
            .iter()
            .position(|version| Some(version.number) != record.current);
        oldest
            .filter(|_| record.versions.len() > KEPT_VERSIONS)
            .map(|oldest| record.versions.remove(oldest));
        let folder = store::version_folder(&self.account.folder, &number.to_string());
        let written = run_blocking(move || store::write_version(&folder, &contents)).await;
        written.map_err(|problem| self.fail(problem))?;
        let switched = self.switch(tenants, number, record).await;
        self.tidy().await;
        switched.map(|()| number)
    }

    /// Without a number, it goes to the version before the current one.
    pub async fn roll_back(&self, tenants: &Tenants, to: Option<u32>) -> Result<u32, String> {
        let mut record = self.record()?;
        let numbers = || record.versions.iter().map(|version| version.number);
        let found = numbers().rfind(|number| to.map_or(Some(*number) < record.current, |to| to == *number));
        let Some(number) = found else {
            let wanted = to.map_or("earlier version".to_owned(), |to| format!("version {to}"));
            let kept = Vec::from_iter(numbers().map(|number| number.to_string())).join(", ");
            let problem = Problem::error("not-found", format!("the tenant {} has no {wanted}", self.name()));
            return Err(self.fail(
                problem
                    .note(format!("it has: {kept}"))
                    .fix("deploy the one that you want"),
            ));
        };
        self.pass_over_folder(tenants, &mut record).await;
        self.switch(tenants, number, record).await.map(|()| number)
    }

    async fn switch(&self, tenants: &Tenants, number: u32, mut record: Record) -> Result<(), String> {
        if record.current.is_none() {
            tenants
                .check_host_name(self.name())
                .map_err(|problem| self.fail(problem))?;
        }
        let version = Version::of_tenant(&self.account, number).map_err(|problem| self.fail(problem))?;
        let is_over = CancellationToken::new();
        let starting = async {
            let _over = is_over.clone().drop_guard();
            Run::start(tenants, self, version, Agenda::default(), None).await
        };
        let run = tokio::join!(starting, self.serve_meanwhile(tenants, &is_over)).0?;
        (record.current, record.is_removed, record.has_schedules) = (Some(number), false, run.has_schedules());
        if let Err(report) = self.keep(record).await {
            run.close().await;
            return Err(report);
        }
        let replaced = self.serve(run.clone());
        lock(&self.state).problem = None;
        self.note(
            Level::INFO,
            format!("The tenant {} is at version {number}", self.name()),
        );
        // So that no job runs in both.
        if let Some(replaced) = &replaced {
            replaced.stop_schedules().await;
        }
        run.begin_schedules();
        if let Some(replaced) = replaced {
            replaced.close().await;
        }
        Ok(())
    }

    /// A dormant tenant's requests wait a moment for the new version, and then get the old one.
    async fn serve_meanwhile(&self, tenants: &Tenants, is_over: &CancellationToken) {
        while is_over
            .run_until_cancelled(tokio::time::sleep(PATIENCE))
            .await
            .is_some()
        {
            let can_wake = {
                let state = lock(&self.state);
                state.run.is_none() && state.record.current.is_some() && state.time_to_retry().is_none()
            };
            if can_wake && self.calls.used() > 0 {
                self.start_current(tenants).await;
            }
        }
    }

    /// Its versions stay with its data, so a rollback to one of them brings it back.
    pub async fn remove(&self, tenants: &Tenants, with_data: bool) -> Result<(), String> {
        let mut record = self.record()?;
        self.pass_over_folder(tenants, &mut record).await;
        (record.current, record.has_schedules, record.is_removed) = (None, false, record.seen.is_some());
        self.keep(record.clone()).await?;
        let run = lock(&self.state).run.take();
        if let Some(run) = run {
            self.close(tenants, run).await;
        }
        self.end_shared_instances(tenants).await;
        {
            let state = &mut *lock(&self.state);
            (state.version, state.sessions, state.back_off, state.problem) = (None, None, None, None);
            (state.agenda, state.is_overdue) = (Agenda::default(), false);
        }
        let home = self.account.folder.clone();
        if with_data {
            run_blocking(move || store::remove_data(&home))
                .await
                .map_err(|problem| self.fail(problem))?;
            self.keep(Record {
                versions: Vec::new(),
                ..record
            })
            .await?;
            self.account.storage.give_back(u64::MAX);
            tracing::info!("The tenant {} has been removed with its data", self.name());
        } else {
            self.note(
                Level::INFO,
                format!("The tenant {} has been removed, and its data is kept", self.name()),
            );
        }
        Ok(())
    }

    /// Its own folder has gone. What a command has deployed since stays.
    pub async fn forget_folder(&self, tenants: &Tenants) -> Result<(), String> {
        let record = self.record()?;
        match record.deployed(record.current) {
            _ if record.seen.is_none() || tenants.origin_of(self.name()).exists() => Ok(()),
            Some(current) if current.is_from_folder => self.remove(tenants, false).await,
            _ => {
                self.keep(Record {
                    seen: None,
                    is_removed: false,
                    ..record
                })
                .await
            }
        }
    }
}
