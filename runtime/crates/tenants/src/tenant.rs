//! One tenant: taking requests in, waking and going dormant.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;
use tokio::sync::Notify;
use tokio::sync::oneshot;
use tracing::Level;

use super::Tenants;
use super::folder::Fingerprint;
use super::run::Run;
use super::store::{Record, Version};
use crate::tenants::hosting::Terms;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::tenancy::run_blocking;
use wasmboot_config::tenancy::{Account, Allowance, Quota};
use wasmboot_core::context::lock;
use wasmboot_core::logging;
use wasmboot_starters::scheduling::Agenda;
use wasmboot_web::{Entry, KeptSessions, Refusal};

const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);

const fn refusal(status: StatusCode, detail: &'static str, retry_after: Option<Duration>) -> Refusal {
    Refusal {
        status,
        detail,
        retry_after,
    }
}

const SOON: Option<Duration> = Some(Duration::from_secs(1));
const TOO_OFTEN: Refusal = refusal(
    StatusCode::TOO_MANY_REQUESTS,
    "The application has had too many requests. Try again shortly.",
    SOON,
);
const BUSY: Refusal = refusal(
    StatusCode::SERVICE_UNAVAILABLE,
    "The server cannot take the request now. Try again shortly.",
    SOON,
);
const NOTHING: Refusal = refusal(StatusCode::NOT_FOUND, "There is nothing at this path.", None);

pub(super) struct Tenant {
    pub account: Arc<Account>,
    pub terms: Arc<Terms>,
    /// With the requests that wait for its start.
    pub calls: Arc<Quota>,
    rate: Option<Allowance>,
    /// Held through each start, end and change of version. A live tenant's requests do not wait for it.
    pub changing: tokio::sync::Mutex<()>,
    pub state: Mutex<State>,
    /// Rung whenever it has a new run.
    served: Notify,
}

wasmboot_config::threads::send_and_sync!(Tenant: account terms calls rate changing state served);

#[derive(Default)]
pub(super) struct State {
    pub record: Record,
    /// Why its record cannot be read. Nothing of it is touched then.
    pub damage: Option<Problem>,
    /// Whether `tenants.dir` has a folder or a package for it.
    pub is_listed: bool,
    /// That folder as it was when the watcher last dealt with it, or left it for a request.
    pub passed_over: Option<Fingerprint>,
    /// That folder as it was when it could not be deployed.
    pub unfit: Option<Fingerprint>,
    /// The current one, once it has been read.
    pub version: Option<Arc<Version>>,
    pub run: Option<Arc<Run>>,
    pub last_used: Option<Instant>,
    pub sessions: Option<KeptSessions>,
    pub agenda: Agenda,
    /// It has schedules, and has not run since the host started.
    pub is_overdue: bool,
    /// Set while it cannot start: how often it has failed in a row, and when it may be tried again.
    pub back_off: Option<(u32, Instant)>,
    /// The report of the latest start or deployment, if that failed.
    pub problem: Option<String>,
    pub counts: Counts,
}

#[derive(Default, Clone, Copy)]
pub(super) struct Counts {
    pub requests: u64,
    /// Of those.
    pub refused: u64,
    pub starts: u64,
}

impl State {
    pub fn take_up(&mut self, record: Record) {
        (self.is_overdue, self.record) = (record.has_schedules, record);
    }

    pub fn exists(&self) -> bool {
        self.record.current.is_some() || self.damage.is_some() || (self.is_listed && !self.record.is_removed)
    }

    pub fn time_to_retry(&self) -> Option<Duration> {
        self.back_off
            .and_then(|(_, until)| until.checked_duration_since(Instant::now()))
    }
}

impl Tenant {
    pub fn new(name: Arc<str>, terms: Arc<Terms>, folder: PathBuf) -> Arc<Self> {
        let (account, bounds) = (Account::new(name, terms.bounds.clone(), folder), &terms.bounds);
        account.parts.insert(terms.ceilings.clone());
        Arc::new(Self {
            account,
            calls: Quota::new("calls", bounds.calls),
            rate: (bounds.rate > 0).then(|| Allowance::new(bounds.rate, Duration::from_secs(1))),
            terms,
            changing: tokio::sync::Mutex::default(),
            state: Mutex::default(),
            served: Notify::new(),
        })
    }

    pub fn name(&self) -> &str {
        &self.account.name
    }

    pub fn exists(&self) -> bool {
        lock(&self.state).exists()
    }

    pub fn is_changing(&self) -> bool {
        self.changing.try_lock().is_err()
    }

    pub fn may_be_running(&self) -> bool {
        self.is_changing() || lock(&self.state).run.is_some()
    }

    /// In its own log, and in the host's.
    pub fn note(&self, level: Level, text: impl AsRef<str>) {
        logging::note(&self.account, level, text.as_ref());
    }

    pub async fn enter(self: Arc<Self>, tenants: &Weak<Tenants>) -> Result<Entry, Refusal> {
        let entered = self.admit(tenants).await;
        if entered.is_err() {
            let counts = &mut lock(&self.state).counts;
            (counts.requests, counts.refused) = (counts.requests + 1, counts.refused + 1);
        }
        entered
    }

    async fn admit(self: &Arc<Self>, tenants: &Weak<Tenants>) -> Result<Entry, Refusal> {
        if self.rate.as_ref().is_some_and(|rate| !rate.spend(1)) {
            return Err(TOO_OFTEN);
        }
        let seat = self.calls.charge(1).map_err(|_| BUSY)?;
        loop {
            let served = self.served.notified();
            {
                // Under the lock, so that a run that has been replaced gets no request that it does not wait for.
                let state = &mut *lock(&self.state);
                if let Some(run) = &state.run {
                    let entry = run.lodging.mount.enter(&run.lodging.tenancy, seat).ok_or(NOTHING)?;
                    (state.last_used, state.counts.requests) = (Some(Instant::now()), state.counts.requests + 1);
                    return Ok(entry);
                }
                if !state.exists() {
                    return Err(NOTHING);
                }
                if let Some(wait) = state.time_to_retry() {
                    return Err(refusal(
                        StatusCode::SERVICE_UNAVAILABLE,
                        "The application cannot start. Its log has the cause.",
                        Some(wait),
                    ));
                }
            }
            let tenants = tenants
                .upgrade()
                .filter(|tenants| !tenants.is_closed.load(Ordering::SeqCst))
                .ok_or(BUSY)?;
            let tenant = self.clone();
            tokio::select! {
                woken = tokio::spawn(async move { tenant.wake(&tenants).await }) => woken.map_err(|_| BUSY)?,
                () = served => {}
            }
        }
    }

    /// Afterwards it runs, is backing off, or is gone, unless the host is closing.
    pub async fn wake(self: &Arc<Self>, tenants: &Arc<Tenants>) {
        tenants.host.wait().await;
        let _changing = self.changing.lock().await;
        let is_due = || {
            let state = lock(&self.state);
            state.run.is_none()
                && state.exists()
                && state.time_to_retry().is_none()
                && !tenants.is_closed.load(Ordering::SeqCst)
        };
        if is_due() && !self.start_unless_changed(tenants).await {
            self.follow_folder(tenants).await;
        }
        if is_due() {
            self.start_current(tenants).await;
        }
    }

    /// Reads the settings of a version that is known to start quickly while another thread looks at the tenant's folder.
    /// Gives `false`, having run no guest, for any other version and if the folder has changed.
    async fn start_unless_changed(self: &Arc<Self>, tenants: &Arc<Tenants>) -> bool {
        let (version, agenda) = {
            let state = lock(&self.state);
            (
                state
                    .version
                    .clone()
                    .filter(|_| state.damage.is_none() && state.passed_over.is_none()),
                state.agenda.clone(),
            )
        };
        let Some(version) = version.filter(|version| version.starts_quickly.load(Ordering::Relaxed)) else {
            return false;
        };
        let (go_ahead, clearance) = oneshot::channel();
        let (tenant, theirs) = (self.clone(), tenants.clone());
        let looking = run_blocking(move || match tenant.changed_folder(&theirs) {
            Some(_) => Some(go_ahead),
            None => {
                _ = go_ahead.send(());
                None
            }
        });
        let started = tokio::select! {
        biased;
        // Dropped only now, so that the start that this ends is no longer waited for.
        Some(_go_ahead) = looking => return false,
        started = Run::start(tenants, self, version, agenda, Some(clearance)) => started,
        };
        self.take_start(started).await;
        true
    }

    /// For one who holds `changing`.
    pub async fn start_current(&self, tenants: &Tenants) {
        let started = async {
            let version = self
                .current_version()
                .map_err(|problem| self.report(problem.into(), None))?;
            let agenda = lock(&self.state).agenda.clone();
            Run::start(tenants, self, version, agenda, None).await
        };
        self.take_start(started.await).await;
    }

    async fn take_start(&self, started: Result<Arc<Run>, String>) {
        match started {
            Ok(run) => {
                let has_schedules = run.has_schedules();
                self.serve(run.clone());
                run.begin_schedules();
                // The request that has woken it need not wait for the disk.
                tokio::task::yield_now().await;
                self.note(Level::DEBUG, format!("The tenant {} is awake", self.name()));
                self.note_schedules(has_schedules).await;
            }
            Err(report) => self.back_off(report),
        }
    }

    fn current_version(&self) -> Result<Arc<Version>, Problem> {
        let state = lock(&self.state);
        if let Some(damage) = &state.damage {
            return Err(damage.clone());
        }
        let (known, number) = (state.version.clone(), state.record.current);
        drop(state);
        let none = || Problem::error("not-found", "its folder has changed while it was read").fix("try again");
        known.map_or_else(|| Version::of_tenant(&self.account, number.ok_or_else(none)?), Ok)
    }

    /// Gives the run that it takes the place of.
    pub fn serve(&self, run: Arc<Run>) -> Option<Arc<Run>> {
        let mut state = lock(&self.state);
        if state.back_off.take().is_some() {
            state.problem = None;
        }
        (state.version, state.last_used, state.is_overdue) = (Some(run.version.clone()), Some(Instant::now()), false);
        (state.agenda, state.counts.starts) = (Agenda::default(), state.counts.starts + 1);
        self.served.notify_waiters();
        state.run.replace(run)
    }

    pub fn back_off(&self, report: String) {
        let mut state = lock(&self.state);
        let failures = state.back_off.map_or(0, |(failures, _)| failures);
        let wait = (FIRST_BACK_OFF * (1 << failures.min(10))).min(LONGEST_BACK_OFF);
        (state.back_off, state.problem) = (Some((failures + 1, Instant::now() + wait)), Some(report));
        drop(state);
        let text = format!(
            "The tenant {} cannot start, and answers 503 for {} s",
            self.name(),
            wait.as_secs()
        );
        self.note(Level::ERROR, text);
    }

    /// Does nothing if it has work, or has had any since `unused_since`.
    pub async fn sleep(&self, tenants: &Tenants, unused_since: Option<Instant>) {
        let Ok(_changing) = self.changing.try_lock() else {
            return;
        };
        let run = {
            let state = &mut *lock(&self.state);
            state
                .run
                .take_if(|run| state.last_used == unused_since && self.calls.used() == 0 && !run.is_busy())
        };
        if let Some(run) = run {
            self.close(tenants, run).await;
            self.note(Level::DEBUG, format!("The tenant {} is dormant", self.name()));
        }
    }

    /// The host is closing.
    pub async fn end(&self, tenants: &Tenants) {
        let _changing = self.changing.lock().await;
        let run = lock(&self.state).run.take();
        if let Some(run) = run {
            self.close(tenants, run).await;
        }
    }

    /// For its last run, which is no longer in its state.
    pub async fn close(&self, tenants: &Tenants, run: Arc<Run>) {
        run.close().await;
        lock(&self.state).agenda = run.agenda();
        self.end_shared_instances(tenants).await;
    }

    /// Those that the host's beans of the scope `tenant` have for it.
    pub async fn end_shared_instances(&self, tenants: &Tenants) {
        if let Some(host) = tenants.host.get().and_then(|host| host.context.upgrade()) {
            host.scope_end("tenant").end(self.name()).await;
        }
    }
}
