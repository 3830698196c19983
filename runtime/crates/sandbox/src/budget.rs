//! `app.limits.memory`, which bounds the memories and tables of all instances together.
//!
//! An instance that finds no room waits, and the pools destroy their idle instances meanwhile. The oldest instance is
//! served first, so that the calls which have come furthest can end and free their memory. Large instances leave the
//! last eighth to small ones, so that a few exports do not stop every other route.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use wasmboot_config::environment::Size;

use super::capacity::{default_memory_limit, is_near_max_instances};

const MAX_WAIT: Duration = Duration::from_secs(5);
/// The first in the queue waits this much longer, for the memory of those that give up.
const GRACE: Duration = Duration::from_secs(1);
/// How often the first in the queue asks again for idle instances to be destroyed.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(50);
/// After this long, a waiter may pass older ones that need more than there is.
const PASS_AFTER: Duration = Duration::from_millis(100);

pub struct MemoryBudget {
    limit: u64,
    used: AtomicU64,
    /// The waiting instances, by their ids, which count up.
    queue: Mutex<BTreeMap<u64, Arc<Notify>>>,
    /// Whether the queue has an entry. Each call of a pooled bean reads this.
    is_short: AtomicBool,
    shortage: Notify,
}

/// An instance's wish to grow.
pub(super) struct Request {
    pub instance: u64,
    pub bytes: u64,
    pub new_size: usize,
    /// How long its running call has waited for memory already.
    pub waited: Duration,
}

/// An instance's place in the queue, until this is dropped.
struct Waiter<'a> {
    budget: &'a MemoryBudget,
    instance: u64,
    woken: Arc<Notify>,
}

impl MemoryBudget {
    /// The default is a share of the container's or the machine's memory. A limit of 0 is none.
    pub fn new(limit: Option<Size>) -> Arc<Self> {
        Arc::new(Self {
            limit: match limit {
                Some(Size(0)) => u64::MAX,
                Some(Size(limit)) => limit,
                None => default_memory_limit(),
            },
            used: AtomicU64::new(0),
            queue: Mutex::default(),
            is_short: AtomicBool::new(false),
            shortage: Notify::new(),
        })
    }

    pub fn unlimited() -> Arc<Self> {
        Self::new(Some(Size(0)))
    }

    pub fn limit(&self) -> Size {
        Size(self.limit)
    }

    /// Whether an instance is waiting for memory.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.is_short.load(Ordering::Relaxed)
    }

    /// Whether what is left should be kept for calls that end soon.
    pub fn is_nearly_used(&self) -> bool {
        self.is_short() || self.used.load(Ordering::Relaxed) > self.limit_for_large() || is_near_max_instances()
    }

    /// Whether an instance of this size is a notable part of the limit.
    pub fn is_large(&self, bytes: usize) -> bool {
        bytes as u64 > self.limit / 32
    }

    /// Whether small instances are about to run short too.
    pub fn is_full(&self) -> bool {
        self.used.load(Ordering::Relaxed) > self.limit / 32 * 31
    }

    fn limit_for_large(&self) -> u64 {
        self.limit / 8 * 7
    }

    /// Asks for idle instances to be destroyed.
    pub fn reclaim(&self) {
        self.shortage.notify_waiters();
    }

    /// Waits for the next [`reclaim`](Self::reclaim).
    pub async fn shortage(&self) {
        self.shortage.notified().await;
    }

    /// Waits for room, and returns whether there was any in time. There always is while `is_exempt` holds.
    pub(super) async fn reserve(&self, request: Request, is_exempt: impl Fn() -> bool) -> bool {
        let is_large = self.is_large(request.new_size);
        let limit = if is_large { self.limit_for_large() } else { self.limit };
        let try_reserve = || {
            let add = |used: u64| used.checked_add(request.bytes).filter(|sum| *sum <= limit);
            self.used
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add)
                .is_ok()
        };
        if !(is_large && self.is_short()) && try_reserve() {
            return true;
        }
        if request.bytes > limit && !is_exempt() {
            return false;
        }
        let began = Instant::now();
        let waiter = Waiter::new(self, request.instance);
        loop {
            if is_exempt() {
                self.used.fetch_add(request.bytes, Ordering::Relaxed);
                return true;
            }
            let is_first = waiter.is_first();
            if (is_first || began.elapsed() >= PASS_AFTER) && try_reserve() {
                return true;
            }
            let (max_wait, interval) = if is_first {
                self.reclaim();
                (MAX_WAIT + GRACE, RECLAIM_INTERVAL)
            } else {
                (MAX_WAIT, PASS_AFTER)
            };
            let Some(remaining) = max_wait.checked_sub(request.waited + began.elapsed()) else {
                return false;
            };
            _ = timeout(remaining.min(interval), waiter.woken.notified()).await;
        }
    }

    pub(super) fn release(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Ordering::Relaxed);
        if self.is_short()
            && let Some(first) = self.queue.lock().values().next()
        {
            first.notify_one();
        }
    }
}

impl<'a> Waiter<'a> {
    fn new(budget: &'a MemoryBudget, instance: u64) -> Self {
        let woken = Arc::new(Notify::new());
        let mut queue = budget.queue.lock();
        queue.insert(instance, woken.clone());
        budget.is_short.store(true, Ordering::Relaxed);
        Self {
            budget,
            instance,
            woken,
        }
    }

    fn is_first(&self) -> bool {
        self.budget.queue.lock().keys().next() == Some(&self.instance)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut queue = self.budget.queue.lock();
        queue.remove(&self.instance);
        match queue.values().next() {
            Some(first) => first.notify_one(),
            None => self.budget.is_short.store(false, Ordering::Relaxed),
        }
    }
}
