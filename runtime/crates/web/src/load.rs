//! Counts the work that a site has in flight, and lets a shutdown wait for it or abort it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::site::Site;
use wasmboot_config::policy::Charge;
use wasmboot_core::context::until;

pub(crate) struct Load {
    requests: AtomicUsize,
    /// Counts the requests, the WebSockets and the task that sweeps the sessions.
    tasks: AtomicUsize,
    /// Ids count up from a random number, so those of different processes differ.
    next_request_id: AtomicU64,
    last_overload_warning: Mutex<Option<Instant>>,
    is_draining: watch::Sender<bool>,
    /// Each [`InFlight`] holds a receiver, so the channel closes when all work has ended.
    is_aborted: watch::Sender<bool>,
}

impl Load {
    pub fn new() -> Self {
        Self {
            requests: AtomicUsize::new(0),
            tasks: AtomicUsize::new(0),
            next_request_id: AtomicU64::new(getrandom::u64().unwrap_or_default()),
            last_overload_warning: Mutex::default(),
            is_draining: watch::Sender::new(false),
            is_aborted: watch::Sender::new(false),
        }
    }

    pub fn next_request_id(&self) -> String {
        format!("{:016x}", self.next_request_id.fetch_add(1, Ordering::Relaxed))
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::Relaxed)
    }

    /// Whether anything but the sweep of the sessions is in flight.
    pub fn is_busy(&self) -> bool {
        self.tasks.load(Ordering::Relaxed) > 1
    }

    /// Logs at most once a second, since the log must not add to the load.
    pub fn log_overload(&self, reason: &str) {
        let mut last = self.last_overload_warning.lock();
        if last.is_none_or(|last| last.elapsed() > Duration::from_secs(1)) {
            *last = Some(Instant::now());
            tracing::warn!("Requests are refused with 503: {reason}");
        }
    }

    /// Makes the site ready for work, also after a drain.
    pub fn reopen(&self) {
        self.is_draining.send_replace(false);
        self.is_aborted.send_replace(false);
    }

    pub fn begin_draining(&self) {
        self.is_draining.send_replace(true);
    }

    pub fn is_draining(&self) -> bool {
        *self.is_draining.borrow()
    }

    /// Waits until the drain begins.
    pub async fn draining(&self) {
        _ = self.is_draining.subscribe().wait_for(|is_draining| *is_draining).await;
    }

    /// Makes every [`InFlight::run`] return.
    pub fn abort(&self) {
        self.is_aborted.send_replace(true);
    }

    /// Lets the work in flight finish until the deadline, and then aborts it.
    pub async fn finish(&self, deadline: Option<tokio::time::Instant>) {
        if until(deadline, self.is_aborted.closed()).await.is_some() {
            return;
        }
        tracing::warn!("Requests are still running after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off");
        self.abort();
        // A response that is stuck in a connection stays in flight until the connection ends, but it calls no bean.
        _ = tokio::time::timeout(Duration::from_secs(1), self.is_aborted.closed()).await;
    }
}

/// One piece of work, which a shutdown waits for until this is dropped.
pub(crate) struct InFlight {
    site: Arc<Site>,
    is_aborted: watch::Receiver<bool>,
    is_request: bool,
    _permit: Charge,
}

impl InFlight {
    /// Begins a request, which counts against `server.limits.requests`.
    pub fn request(site: &Arc<Site>) -> Self {
        site.load.requests.fetch_add(1, Ordering::Relaxed);
        let mut work = Self::task(site);
        work.is_request = true;
        work
    }

    /// Begins work that counts against no limit.
    pub fn task(site: &Arc<Site>) -> Self {
        site.load.tasks.fetch_add(1, Ordering::Relaxed);
        Self {
            site: site.clone(),
            is_aborted: site.load.is_aborted.subscribe(),
            is_request: false,
            _permit: Charge::default(),
        }
    }

    /// Holds `permit` for as long as the work is in flight.
    pub fn with_permit(mut self, permit: Charge) -> Self {
        self._permit = permit;
        self
    }

    pub fn site(&self) -> &Arc<Site> {
        &self.site
    }

    /// Returns `None` if the work is aborted.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = async { _ = self.is_aborted.clone().wait_for(|is_aborted| *is_aborted).await } => None,
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        if self.is_request {
            self.site.load.requests.fetch_sub(1, Ordering::Relaxed);
        }
        self.site.load.tasks.fetch_sub(1, Ordering::Relaxed);
    }
}
