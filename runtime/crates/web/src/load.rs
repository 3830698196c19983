//! Counts the work that a site has in flight, and lets a shutdown wait for it or abort it.
//!
//! A counter that all cores write costs more than the rest of a small request. So each thread reaches the site through
//! a [`SiteHandle`] of its own, which has the counters, and only a shutdown adds them up.

use std::ops::Deref;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::exchange::RequestId;
use crate::site::Site;
use wasmboot_config::policy::Charge;
use wasmboot_core::context::{Locale, until};

pub(crate) struct Load {
    shards: Mutex<Vec<Weak<Shard>>>,
    /// Whether a shutdown wants to know when work ends.
    is_finishing: AtomicBool,
    work_ended: Notify,
    last_overload_warning: Mutex<Option<Instant>>,
    is_draining: watch::Sender<bool>,
    is_aborted: watch::Sender<bool>,
}

/// A reference to a site. Its clones share a reference count and counters, which no other handle touches.
#[derive(Clone)]
pub(crate) struct SiteHandle(Arc<Shard>);

/// The alignment keeps it out of the cache lines of other threads' data.
#[repr(align(128))]
struct Shard {
    site: Arc<Site>,
    /// Counts requests, WebSockets and the task that sweeps the sessions. Work that other work starts is counted in the
    /// same shard, so a sum over the shards never misses both.
    in_flight: AtomicUsize,
    /// Ids count up from a random number, so those of different shards and processes differ.
    next_request_id: AtomicU64,
    /// A copy with a reference count of its own.
    default_locale: Arc<Locale>,
}

impl SiteHandle {
    pub fn new(site: Arc<Site>) -> Self {
        let shard = Arc::new(Shard {
            in_flight: AtomicUsize::new(0),
            next_request_id: AtomicU64::new(getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))),
            default_locale: Arc::new(Locale(site.presentation.locales.default_tag().into())),
            site,
        });
        let mut shards = shard.site.load.shards.lock();
        shards.retain(|other| other.strong_count() > 0);
        shards.push(Arc::downgrade(&shard));
        drop(shards);
        Self(shard)
    }

    pub fn next_request_id(&self) -> RequestId {
        RequestId::new(self.0.next_request_id.fetch_add(1, Ordering::Relaxed))
    }

    pub fn default_locale(&self) -> &Arc<Locale> {
        &self.0.default_locale
    }
}

impl Deref for SiteHandle {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.0.site
    }
}

impl Load {
    pub fn new() -> Self {
        Self {
            shards: Mutex::default(),
            is_finishing: AtomicBool::new(false),
            work_ended: Notify::new(),
            last_overload_warning: Mutex::default(),
            is_draining: watch::Sender::new(false),
            is_aborted: watch::Sender::new(false),
        }
    }

    fn in_flight(&self) -> usize {
        let shards = self.shards.lock();
        let live = shards.iter().filter_map(Weak::upgrade);
        live.map(|shard| shard.in_flight.load(Ordering::SeqCst)).sum()
    }

    /// Whether anything but the sweep of the sessions is in flight.
    pub fn is_busy(&self) -> bool {
        self.in_flight() > 1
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
        self.is_finishing.store(false, Ordering::SeqCst);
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

    /// Makes every [`Self::unless_aborted`] return.
    pub fn abort(&self) {
        self.is_aborted.send_replace(true);
    }

    /// Returns `None` if the site's work is aborted. Work that never waits does not look at the flag.
    pub async fn unless_aborted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = async { _ = self.is_aborted.subscribe().wait_for(|is_aborted| *is_aborted).await } => None,
        }
    }

    /// Lets the work in flight finish until the deadline, and then aborts it.
    pub async fn finish(&self, deadline: Option<tokio::time::Instant>) {
        self.is_finishing.store(true, Ordering::SeqCst);
        if until(deadline, self.idle()).await.is_some() {
            return;
        }
        tracing::warn!("Requests are still running after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off");
        self.abort();
        // A response that is stuck in a connection stays in flight until the connection ends, but it calls no bean.
        _ = tokio::time::timeout(Duration::from_secs(1), self.idle()).await;
    }

    async fn idle(&self) {
        loop {
            // A `Notified` is woken by each end from its creation on, so none after the count is missed.
            let work_ended = pin!(self.work_ended.notified());
            if self.in_flight() == 0 {
                return;
            }
            work_ended.await;
        }
    }
}

/// One piece of work, which a shutdown waits for until this is dropped.
pub(crate) struct InFlight {
    site: SiteHandle,
    _permit: Charge,
}

impl InFlight {
    pub fn new(site: &SiteHandle) -> Self {
        site.0.in_flight.fetch_add(1, Ordering::SeqCst);
        Self {
            site: site.clone(),
            _permit: Charge::default(),
        }
    }

    /// Holds `permit` for as long as the work is in flight.
    pub fn with_permit(mut self, permit: Charge) -> Self {
        self._permit = permit;
        self
    }

    pub fn site(&self) -> &SiteHandle {
        &self.site
    }

    /// Returns `None` if the work is aborted.
    pub fn run<T>(&self, work: impl Future<Output = T>) -> impl Future<Output = Option<T>> {
        self.site.load.unless_aborted(work)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let load = &self.site.load;
        let was_last_of_shard = self.site.0.in_flight.fetch_sub(1, Ordering::SeqCst) == 1;
        if was_last_of_shard && load.is_finishing.load(Ordering::SeqCst) {
            load.work_ended.notify_waiters();
        }
    }
}
