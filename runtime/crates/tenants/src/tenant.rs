//! One tenant: admitting requests, waking and going dormant.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tracing::Level;
use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::{Account, Policy, Quota, TokenBucket};
use wasmboot_core::logging;
use wasmboot_starters::scheduling::NextRuns;
use wasmboot_web::{Refusal, TenantRequest, TenantSessions};

use crate::error::LoggedError;
use crate::folder::Fingerprint;
use crate::run::Run;
use crate::settings::Entitlements;
use crate::store::{Record, Version};
use crate::{Tenants, run_blocking};

const INITIAL_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

const RATE_LIMITED: Refusal = Refusal {
    status: StatusCode::TOO_MANY_REQUESTS,
    detail: "The application has had too many requests. Try again shortly.",
    retry_after: Some(Duration::from_secs(1)),
};
const BUSY: Refusal = Refusal {
    status: StatusCode::SERVICE_UNAVAILABLE,
    detail: "The server cannot take the request now. Try again shortly.",
    retry_after: Some(Duration::from_secs(1)),
};
const NOT_FOUND: Refusal = Refusal {
    status: StatusCode::NOT_FOUND,
    detail: "There is nothing at this path.",
    retry_after: None,
};

pub(crate) struct Tenant {
    pub account: Arc<Account>,
    pub entitlements: Opaque<Arc<Entitlements>>,
    /// Its requests in progress, including those that wait for its start.
    pub calls: Arc<Quota>,
    rate_limit: Option<TokenBucket>,
    /// Held through each start, close and change of version. A live tenant's requests do not wait for it.
    pub transition_lock: tokio::sync::Mutex<()>,
    pub state: Opaque<Mutex<State>>,
    /// Notified whenever it has a new run.
    new_run: Notify,
}

/// A tenant's origin is its own folder or package in `tenants.dir`.
#[derive(Default)]
pub(crate) struct State {
    pub record: Record,
    /// Why its record cannot be read. None of its data is touched then.
    pub record_problem: Option<Problem>,
    pub has_origin: bool,
    /// The origin as the watcher last saw it, if the watcher is not to deploy it. A request still may.
    pub skipped_origin: Option<Fingerprint>,
    /// The origin as it was when it could not be deployed.
    pub failed_origin: Option<Fingerprint>,
    /// The current version, once it has been opened.
    pub version: Option<Arc<Version>>,
    pub run: Option<Arc<Run>>,
    pub last_used: Option<Instant>,
    pub sessions: Option<TenantSessions>,
    /// Where its schedules stood when it went dormant.
    pub agenda: NextRuns,
    /// It has schedules, and has not run since the host started, so their times are not known.
    pub must_load_schedules: bool,
    /// Set while it cannot start.
    pub backoff: Option<Backoff>,
    /// The error of the latest start or deployment, if that failed.
    pub last_error: Option<LoggedError>,
    pub counts: Counts,
}

#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    consecutive_failures: u32,
    retry_at: Instant,
}

#[derive(Default, Clone, Copy)]
pub(crate) struct Counts {
    /// All requests, including the refused ones.
    pub requests: u64,
    pub refused: u64,
    pub starts: u64,
}

impl State {
    pub fn exists(&self) -> bool {
        self.record.current.is_some() || self.record_problem.is_some() || (self.has_origin && !self.record.is_removed)
    }

    pub fn time_to_retry(&self) -> Option<Duration> {
        self.backoff?.retry_at.checked_duration_since(Instant::now())
    }
}

impl Tenant {
    pub fn new(name: Arc<str>, entitlements: Arc<Entitlements>, folder: PathBuf) -> Arc<Self> {
        let limits = &entitlements.limits;
        let account = Account::new(name, limits.clone(), folder);
        account.state.insert(entitlements.grant_limits.clone());
        Arc::new(Self {
            account,
            calls: Quota::new("calls", limits.calls),
            rate_limit: (limits.rate > 0).then(|| TokenBucket::new(limits.rate, Duration::from_secs(1))),
            entitlements: Opaque::new(entitlements),
            transition_lock: tokio::sync::Mutex::default(),
            state: Opaque::default(),
            new_run: Notify::new(),
        })
    }

    pub fn name(&self) -> &str {
        &self.account.name
    }

    pub fn exists(&self) -> bool {
        self.state.lock().exists()
    }

    pub fn is_live(&self) -> bool {
        self.state.lock().run.is_some()
    }

    pub fn is_in_transition(&self) -> bool {
        self.transition_lock.try_lock().is_err()
    }

    pub fn may_be_running(&self) -> bool {
        self.is_in_transition() || self.is_live()
    }

    /// Writes to its own log, and to the host's.
    pub fn log(&self, level: Level, text: impl AsRef<str>) {
        logging::log_about_tenant(&self.account, level, text.as_ref());
    }

    /// Admits a request, after waking the tenant if necessary.
    pub async fn admit(self: Arc<Self>, tenants: &Weak<Tenants>) -> Result<TenantRequest, Refusal> {
        let admitted = self.try_admit(tenants).await;
        if admitted.is_err() {
            let counts = &mut self.state.lock().counts;
            counts.requests += 1;
            counts.refused += 1;
        }
        admitted
    }

    async fn try_admit(self: &Arc<Self>, tenants: &Weak<Tenants>) -> Result<TenantRequest, Refusal> {
        if self.rate_limit.as_ref().is_some_and(|bucket| !bucket.try_take(1)) {
            return Err(RATE_LIMITED);
        }
        let permit = self.calls.charge(1).map_err(|_| BUSY)?;
        loop {
            let new_run = self.new_run.notified();
            {
                // The request enters under the lock, so that a replaced run gets none that its drain does not wait for.
                let mut state = self.state.lock();
                if let Some(run) = &state.run {
                    let entry = run.mount.enter(permit).ok_or(NOT_FOUND)?;
                    state.last_used = Some(Instant::now());
                    state.counts.requests += 1;
                    return Ok(entry);
                }
                if !state.exists() {
                    return Err(NOT_FOUND);
                }
                if let Some(wait) = state.time_to_retry() {
                    return Err(Refusal {
                        status: StatusCode::SERVICE_UNAVAILABLE,
                        detail: "The application cannot start. Its log has the cause.",
                        retry_after: Some(wait),
                    });
                }
            }
            let tenants = tenants.upgrade().filter(|tenants| !tenants.is_closed()).ok_or(BUSY)?;
            let tenant = self.clone();
            let waking = Policy::process().spawn(async move { tenant.wake(&tenants).await });
            tokio::select! {
                woken = waking => woken.map_err(|_| BUSY)?,
                () = new_run => {}
            }
        }
    }

    /// Afterwards it is live, is backing off or does not exist, unless the host is closing.
    pub async fn wake(self: &Arc<Self>, tenants: &Arc<Tenants>) {
        tenants.host.wait().await;
        let _transition = self.transition_lock.lock().await;
        let should_start = || {
            let state = self.state.lock();
            state.run.is_none() && state.exists() && state.time_to_retry().is_none() && !tenants.is_closed()
        };
        if should_start() && !self.start_speculatively(tenants).await {
            self.deploy_origin_if_changed(tenants).await;
        }
        if should_start() {
            self.start_current(tenants).await;
        }
    }

    /// Starts a version that is known to start quickly, while another thread checks that the origin has not changed.
    /// Returns `false`, without having run any guest, for any other version and if the origin has changed.
    async fn start_speculatively(self: &Arc<Self>, tenants: &Arc<Tenants>) -> bool {
        let Some((version, agenda)) = self.quickly_starting_version() else {
            return false;
        };
        let (go_ahead, clearance) = oneshot::channel();
        let tenant = self.clone();
        let all = tenants.clone();
        let checking = run_blocking(move || {
            if tenant.changed_origin(&all).is_some() {
                return Some(go_ahead);
            }
            _ = go_ahead.send(());
            None
        });
        let started = tokio::select! {
            biased;
            // Dropping the sender ends the start. That must not happen earlier, or it would count as a failure.
            Some(_go_ahead) = checking => return false,
            started = Run::start(tenants, self, version, agenda, Some(clearance)) => started,
        };
        self.finish_waking(started).await;
        true
    }

    fn quickly_starting_version(&self) -> Option<(Arc<Version>, NextRuns)> {
        let state = self.state.lock();
        let version = state.version.as_ref()?;
        let is_quick = version.starts_quickly.load(Ordering::Relaxed);
        if !is_quick || state.record_problem.is_some() || state.skipped_origin.is_some() {
            return None;
        }
        Some((version.clone(), state.agenda.clone()))
    }

    /// The caller must hold `transition_lock`.
    pub async fn start_current(&self, tenants: &Tenants) {
        let started = match self.current_version() {
            Ok(version) => {
                let agenda = self.state.lock().agenda.clone();
                Run::start(tenants, self, version, agenda, None).await
            }
            Err(problem) => Err(self.log_problem(problem)),
        };
        self.finish_waking(started).await;
    }

    async fn finish_waking(&self, started: Result<Arc<Run>, LoggedError>) {
        let run = match started {
            Ok(run) => run,
            Err(error) => return self.back_off(error),
        };
        let has_schedules = run.has_schedules();
        self.activate(run.clone());
        run.start_schedules();
        // The request that has woken the tenant need not wait for the disk.
        tokio::task::yield_now().await;
        self.log(Level::DEBUG, format!("The tenant {} is awake", self.name()));
        self.record_has_schedules(has_schedules).await;
    }

    fn current_version(&self) -> Result<Arc<Version>, Problem> {
        let state = self.state.lock();
        if let Some(problem) = &state.record_problem {
            return Err(problem.clone());
        }
        if let Some(version) = &state.version {
            return Ok(version.clone());
        }
        let Some(number) = state.record.current else {
            return Err(Problem::error("not-found", "its folder has changed while it was read").fix("try again"));
        };
        drop(state);
        Version::open_numbered(&self.account, number)
    }

    /// Sends all further requests to `run`, and returns the run that it replaces.
    pub fn activate(&self, run: Arc<Run>) -> Option<Arc<Run>> {
        let mut state = self.state.lock();
        if state.backoff.take().is_some() {
            state.last_error = None;
        }
        state.version = Some(run.version.clone());
        state.last_used = Some(Instant::now());
        state.must_load_schedules = false;
        state.agenda = NextRuns::default();
        state.counts.starts += 1;
        self.new_run.notify_waiters();
        state.run.replace(run)
    }

    pub fn back_off(&self, error: LoggedError) {
        let mut state = self.state.lock();
        let failures = state.backoff.map_or(0, |backoff| backoff.consecutive_failures);
        let wait = (INITIAL_BACKOFF * (1 << failures.min(10))).min(MAX_BACKOFF);
        state.backoff = Some(Backoff {
            consecutive_failures: failures + 1,
            retry_at: Instant::now() + wait,
        });
        state.last_error = Some(error);
        drop(state);
        let seconds = wait.as_secs();
        let text = format!(
            "The tenant {} cannot start, and answers 503 for {seconds} s",
            self.name()
        );
        self.log(Level::ERROR, text);
    }

    /// Does nothing if the tenant has work, or has been used after `last_used`.
    pub async fn go_dormant(&self, tenants: &Tenants, last_used: Option<Instant>) {
        let Ok(_transition) = self.transition_lock.try_lock() else {
            return;
        };
        let run = {
            let mut state = self.state.lock();
            let is_unused = state.last_used == last_used && self.calls.used() == 0;
            state.run.take_if(|run| is_unused && !run.is_busy())
        };
        if let Some(run) = run {
            self.close_last_run(tenants, run).await;
            self.log(Level::DEBUG, format!("The tenant {} is dormant", self.name()));
        }
    }

    /// Closes the tenant, because the host is closing.
    pub async fn shut_down(&self, tenants: &Tenants) {
        let _transition = self.transition_lock.lock().await;
        let run = self.state.lock().run.take();
        if let Some(run) = run {
            self.close_last_run(tenants, run).await;
        }
    }

    /// Closes a run that no other replaces. The caller must have taken it out of the state.
    pub async fn close_last_run(&self, tenants: &Tenants, run: Arc<Run>) {
        run.close().await;
        self.state.lock().agenda = run.agenda();
        self.end_scoped_instances(tenants).await;
    }

    /// Destroys the instances that the host's beans of the scope `tenant` have for this tenant.
    pub async fn end_scoped_instances(&self, tenants: &Tenants) {
        if let Some(host) = tenants.host.get().and_then(|host| host.context.upgrade()) {
            host.scope_end("tenant").end(self.name()).await;
        }
    }
}
