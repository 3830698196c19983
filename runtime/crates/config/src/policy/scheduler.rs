//! Shares the processors between accounts.
//!
//! An account has one permit for each core. A task holds a permit while it is polled, and never while it waits. So
//! Tokio sees as many runnable tasks of a tenant with a thousand requests as of a tenant with one request for each core.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::block_in_place;

/// After this much work a task yields, so that the runtime looks at its sockets and timers.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// A guest is interrupted within an epoch tick, but the host's work for it is not. A longer poll delays other tasks.
const LONG_POLL: Duration = Duration::from_millis(50);
/// After a long poll, a queue's polls count as blocking until they have taken this long together.
const PROBATION: Duration = Duration::from_secs(2);

static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

pub(super) struct CpuScheduler {
    pub own_tasks: Arc<RunQueue>,
    /// Calls of shared beans have their own permits, so that a tenant that spins does not delay a shared bean.
    pub shared_calls: Arc<RunQueue>,
    pub blocking_threads: Arc<Semaphore>,
}

/// Tasks that share a set of permits. Its times are nanoseconds of polling.
pub(super) struct RunQueue {
    permits: Semaphore,
    cpu_time: AtomicU64,
    yielded_at: AtomicU64,
    probation_ends_at: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Polls {
    Short,
    /// Each poll hands the thread's other tasks over to another thread first.
    MayBlock,
}

impl Default for CpuScheduler {
    fn default() -> Self {
        Self {
            own_tasks: RunQueue::new(),
            shared_calls: RunQueue::new(),
            blocking_threads: Arc::new(Semaphore::new(CORES.max(2))),
        }
    }
}

impl CpuScheduler {
    pub fn cpu_time(&self) -> Duration {
        Duration::from_nanos(self.own_tasks.cpu_time() + self.shared_calls.cpu_time())
    }
}

impl RunQueue {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            permits: Semaphore::new(*CORES),
            cpu_time: AtomicU64::new(0),
            yielded_at: AtomicU64::new(0),
            probation_ends_at: AtomicU64::new(0),
        })
    }

    fn cpu_time(&self) -> u64 {
        self.cpu_time.load(Ordering::Relaxed)
    }

    pub async fn run<F: Future>(self: Arc<Self>, mut work: Pin<Box<F>>, polls: Polls) -> F::Output {
        loop {
            let permit = self.permits.acquire().await;
            let cpu_time = self.cpu_time();
            if cpu_time.saturating_sub(self.yielded_at.load(Ordering::Relaxed)) >= TIME_SLICE.as_nanos() as u64 {
                self.yielded_at.store(cpu_time, Ordering::Relaxed);
                // It keeps the permit, or the account's next task would take it and keep the thread busy.
                tokio::task::yield_now().await;
            }
            let mut permit = Some(permit);
            // If the work is pending, this ends with `None` when the task is woken, and the loop gets a new permit.
            let polled = poll_fn(|context| match permit.take() {
                Some(_permit) => self.measure(polls, || work.as_mut().poll(context)).map(Some),
                None => Poll::Ready(None),
            });
            if let Some(output) = polled.await {
                return output;
            }
        }
    }

    fn measure<T>(&self, polls: Polls, poll: impl FnOnce() -> T) -> T {
        let may_block = polls == Polls::MayBlock || self.cpu_time() < self.probation_ends_at.load(Ordering::Relaxed);
        let started = Instant::now();
        let polled = if may_block { block_in_place(poll) } else { poll() };
        let elapsed = started.elapsed();
        let before = self.cpu_time.fetch_add(elapsed.as_nanos() as u64, Ordering::Relaxed);
        if elapsed > LONG_POLL && polls == Polls::Short {
            let end = before + (elapsed + PROBATION).as_nanos() as u64;
            self.probation_ends_at.store(end, Ordering::Relaxed);
        }
        polled
    }
}
