//! Changes which version a tenant runs. The new one starts beside the old, and gets the requests only once it has.
//!
//! The caller of any async method here must hold the tenant's `transition_lock`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tracing::Level;
use wasmboot_config::diagnostics::Problem;
use wasmboot_starters::scheduling::NextRuns;

use crate::contents::Contents;
use crate::error::LoggedError;
use crate::folder::{Fingerprint, fingerprint};
use crate::run::Run;
use crate::store::{self, Deployment, OriginState, Record, Version};
use crate::tenant::Tenant;
use crate::{Tenants, run_blocking};

const MAX_STORED_VERSIONS: usize = 5;
/// How often an origin is read again because it has changed meanwhile.
const MAX_REREADS: usize = 3;
/// How long a dormant tenant's requests wait for a new version before they get the old one.
const NEW_VERSION_WAIT: Duration = Duration::from_secs(1);

impl Tenants {
    /// A tenant's own folder in `tenants.dir`, or else its package there.
    pub(crate) fn origin_of(&self, name: &str) -> PathBuf {
        let folder = self.dir.join(name);
        if folder.is_dir() {
            folder
        } else {
            self.dir.join(format!("{name}.wapp"))
        }
    }
}

impl Tenant {
    fn record(&self) -> Result<Record, LoggedError> {
        let state = self.state.lock();
        let Some(problem) = state.record_problem.clone() else {
            return Ok(state.record.clone());
        };
        drop(state);
        Err(self.log_problem(problem))
    }

    async fn save(&self, record: Record) -> Result<(), LoggedError> {
        let home = self.account.folder.clone();
        let written = run_blocking(move || record.write(&home).map(|()| record)).await;
        self.state.lock().record = written.map_err(|problem| self.log_problem(problem))?;
        Ok(())
    }

    /// Whether a version has schedules can change without a deployment, since the template can.
    pub async fn record_has_schedules(&self, has_schedules: bool) {
        let mut record = {
            let state = self.state.lock();
            if state.record.has_schedules == has_schedules {
                return;
            }
            state.record.clone()
        };
        record.has_schedules = has_schedules;
        _ = self.save(record).await;
    }

    async fn remove_unrecorded_versions(&self) {
        let recorded: Vec<String> = self
            .state
            .lock()
            .record
            .numbers()
            .map(|number| number.to_string())
            .collect();
        let home = self.account.folder.clone();
        run_blocking(move || store::remove_versions(&home, |name| recorded.iter().all(|number| number != name))).await;
    }

    /// The fingerprint of the origin, unless the host has already handled it is now.
    pub fn changed_origin(&self, tenants: &Tenants) -> Option<Fingerprint> {
        let current = fingerprint(&tenants.origin_of(self.name()))?;
        let state = self.state.lock();
        let is_handled = state.record.origin_fingerprint() == Some(current);
        (state.record_problem.is_none() && !is_handled).then_some(current)
    }

    async fn origin_fingerprint(&self, tenants: &Tenants) -> Option<Fingerprint> {
        let path = tenants.origin_of(self.name());
        run_blocking(move || fingerprint(&path)).await
    }

    pub async fn deploy_origin_if_changed(self: &Arc<Self>, tenants: &Arc<Tenants>) {
        let tenant = self.clone();
        let all = tenants.clone();
        let Some(changed) = run_blocking(move || tenant.changed_origin(&all)).await else {
            return;
        };
        let has_version = self.state.lock().record.current.is_some();
        // Without a version to fall back on, a failed origin is tried again, since the cause may have passed.
        if has_version && self.state.lock().failed_origin == Some(changed) {
            return;
        }
        let deployed = self.deploy_origin(tenants, changed).await;
        {
            // A success clears both, since an earlier folder may be put back with the fingerprint that it had.
            let mut state = self.state.lock();
            state.failed_origin = deployed.is_err().then_some(changed);
            state.skipped_origin = state.failed_origin;
        }
        match deployed {
            Ok(()) => {}
            Err(error) if has_version => self.record_failed_deployment(error),
            Err(error) => self.back_off(error),
        }
    }

    pub fn record_failed_deployment(&self, error: LoggedError) {
        let mut state = self.state.lock();
        state.last_error = Some(error);
        let consequence = match state.record.current {
            Some(number) => format!(", so it stays at version {number}"),
            None => String::new(),
        };
        drop(state);
        let text = format!(
            "The new version of the tenant {} cannot start{consequence}",
            self.name()
        );
        self.log(Level::ERROR, text);
    }

    /// Projects in it are built only if `may_build` is set and `tenants.build` names the tenant.
    pub async fn read_origin(&self, tenants: &Tenants, may_build: bool) -> Result<Contents, Problem> {
        let builds = may_build && tenants.settings.build.iter().any(|name| name == self.name());
        let builder = builds.then(|| tenants.source_builder.clone());
        let path = tenants.origin_of(self.name());
        let max_bytes = self.entitlements.limits.version_size;
        let _permit = tenants.copy_permits.acquire().await;
        run_blocking(move || Contents::read(&path, builder.as_deref(), max_bytes)).await
    }

    /// A version must be the origin at one moment, so it is read again if it has changed meanwhile.
    async fn read_stable_origin(
        &self,
        tenants: &Tenants,
        mut before: Fingerprint,
    ) -> Result<(Contents, Fingerprint), Problem> {
        for _ in 0..=MAX_REREADS {
            let contents = self.read_origin(tenants, true).await;
            match self.origin_fingerprint(tenants).await {
                Some(after) if after != before => before = after,
                _ => return Ok((contents?, before)),
            }
        }
        Err(Problem::error("in-use", "its folder keeps changing").fix("write nothing there but new versions"))
    }

    async fn deploy_origin(&self, tenants: &Tenants, changed: Fingerprint) -> Result<(), LoggedError> {
        let mut record = self.record()?;
        let stable = self.read_stable_origin(tenants, changed).await;
        let (contents, fingerprint) = stable.map_err(|problem| self.log_problem(problem))?;
        let digest = contents.digest();
        let was_only_touched = record.origin.as_ref().is_some_and(|origin| origin.digest == digest);
        let is_current = record
            .current_deployment()
            .is_some_and(|current| current.digest == digest);
        record.origin = Some(OriginState { fingerprint, digest });
        if was_only_touched || is_current {
            self.state.lock().last_error = None;
            return self.save(record).await;
        }
        self.add_version(tenants, contents, record, true).await
    }

    /// Deploys a package that a command has sent.
    pub async fn deploy(&self, tenants: &Tenants, contents: Contents) -> Result<(), LoggedError> {
        let mut record = self.record()?;
        self.mark_origin_handled(tenants, &mut record).await;
        self.add_version(tenants, contents, record, false).await
    }

    /// A command is later than the origin as it is now, so only a further change of the origin is to be deployed.
    async fn mark_origin_handled(&self, tenants: &Tenants, record: &mut Record) {
        let current = self.origin_fingerprint(tenants).await;
        if current != record.origin_fingerprint() {
            let contents = self.read_origin(tenants, false).await;
            let digest = contents.map(|contents| contents.digest()).unwrap_or_default();
            record.origin = current.map(|fingerprint| OriginState { fingerprint, digest });
        }
    }

    async fn add_version(
        &self,
        tenants: &Tenants,
        contents: Contents,
        mut record: Record,
        is_from_folder: bool,
    ) -> Result<(), LoggedError> {
        let number = record.numbers().max().unwrap_or(0) + 1;
        record.versions.push(Deployment {
            number,
            digest: contents.digest(),
            time: format!("{:.0}", jiff::Timestamp::now()),
            is_from_folder,
        });
        // The version that is being replaced stays, however old it is.
        let oldest = record.numbers().position(|number| Some(number) != record.current);
        if record.versions.len() > MAX_STORED_VERSIONS
            && let Some(oldest) = oldest
        {
            record.versions.remove(oldest);
        }
        let folder = store::version_folder(&self.account.folder, &number.to_string());
        let written = run_blocking(move || store::write_version(&folder, &contents)).await;
        written.map_err(|problem| self.log_problem(problem))?;
        let switched = self.switch_to(tenants, number, record).await;
        self.remove_unrecorded_versions().await;
        switched
    }

    /// Without a `target`, it goes to the version before the current one.
    pub async fn roll_back(&self, tenants: &Tenants, target: Option<u32>) -> Result<(), LoggedError> {
        let mut record = self.record()?;
        let found = match target {
            Some(target) => record.numbers().find(|number| *number == target),
            None => record.numbers().rfind(|number| Some(*number) < record.current),
        };
        let Some(number) = found else {
            let wanted = target.map_or("earlier version".to_owned(), |target| format!("version {target}"));
            let stored = Vec::from_iter(record.numbers().map(|number| number.to_string())).join(", ");
            let problem = Problem::error("not-found", format!("the tenant {} has no {wanted}", self.name()))
                .note(format!("it has: {stored}"))
                .fix("deploy the one that you want");
            return Err(self.log_problem(problem));
        };
        self.mark_origin_handled(tenants, &mut record).await;
        self.switch_to(tenants, number, record).await
    }

    async fn switch_to(&self, tenants: &Tenants, number: u32, mut record: Record) -> Result<(), LoggedError> {
        let log = |problem| self.log_problem(problem);
        if record.current.is_none() {
            tenants.check_host_name(self.name()).map_err(log)?;
        }
        let version = Version::open_numbered(&self.account, number).map_err(log)?;
        let start_ended = CancellationToken::new();
        let starting = async {
            let _guard = start_ended.clone().drop_guard();
            Run::start(tenants, self, version, NextRuns::default(), None).await
        };
        let (started, ()) = tokio::join!(starting, self.serve_old_version(tenants, &start_ended));
        let run = started?;

        record.current = Some(number);
        record.is_removed = false;
        record.has_schedules = run.has_schedules();
        if let Err(error) = self.save(record).await {
            run.close().await;
            return Err(error);
        }
        let replaced = self.activate(run.clone());
        self.state.lock().last_error = None;
        self.log(
            Level::INFO,
            format!("The tenant {} is at version {number}", self.name()),
        );
        // The old schedules stop first, so that no job runs in both versions.
        if let Some(replaced) = &replaced {
            replaced.stop_schedules().await;
        }
        run.start_schedules();
        if let Some(replaced) = replaced {
            replaced.close().await;
        }
        Ok(())
    }

    /// Wakes the old version of a dormant tenant if requests are waiting and the new one is slow to start.
    async fn serve_old_version(&self, tenants: &Tenants, start_ended: &CancellationToken) {
        loop {
            let pause = tokio::time::sleep(NEW_VERSION_WAIT);
            if start_ended.run_until_cancelled(pause).await.is_none() {
                return;
            }
            let can_wake = {
                let state = self.state.lock();
                state.run.is_none() && state.record.current.is_some() && state.time_to_retry().is_none()
            };
            if can_wake && self.calls.used() > 0 {
                self.start_current(tenants).await;
            }
        }
    }

    /// Its versions stay with its data, so a rollback to one of them brings the tenant back.
    pub async fn remove(&self, tenants: &Tenants, with_data: bool) -> Result<(), LoggedError> {
        let mut record = self.record()?;
        self.mark_origin_handled(tenants, &mut record).await;
        record.current = None;
        record.has_schedules = false;
        record.is_removed = record.origin.is_some();
        self.save(record.clone()).await?;

        let run = self.state.lock().run.take();
        if let Some(run) = run {
            self.close_last_run(tenants, run).await;
        }
        self.end_scoped_instances(tenants).await;
        {
            let mut state = self.state.lock();
            state.version = None;
            state.sessions = None;
            state.backoff = None;
            state.last_error = None;
            state.agenda = NextRuns::default();
            state.must_load_schedules = false;
        }
        if !with_data {
            let text = format!("The tenant {} has been removed, and its data is kept", self.name());
            self.log(Level::INFO, text);
            return Ok(());
        }

        let home = self.account.folder.clone();
        let removed = run_blocking(move || store::remove_data(&home)).await;
        removed.map_err(|problem| self.log_problem(problem))?;
        record.versions.clear();
        self.save(record).await?;
        self.account.storage.release(u64::MAX);
        // This goes to the host's log alone, since the tenant's own has just been deleted.
        tracing::info!("The tenant {} has been removed with its data", self.name());
        Ok(())
    }

    /// Removes a tenant whose origin has gone, unless a command has deployed its current version.
    pub async fn forget_origin(&self, tenants: &Tenants) -> Result<(), LoggedError> {
        let mut record = self.record()?;
        if record.origin.is_none() || tenants.origin_of(self.name()).exists() {
            return Ok(());
        }
        if record
            .current_deployment()
            .is_some_and(|current| current.is_from_folder)
        {
            return self.remove(tenants, false).await;
        }
        record.origin = None;
        record.is_removed = false;
        self.save(record).await
    }
}
