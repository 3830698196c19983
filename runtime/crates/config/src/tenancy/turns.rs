//! Shares the processors between tenants. A task holds one of its tenant's turns while it is polled, and never while it
//! waits, so the scheduler sees as many tasks of a tenant with a thousand requests as of one with a request for each core.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

/// After so much work a tenant stands back, so that the runtime looks at its sockets and timers.
const SLICE: Duration = Duration::from_micros(500);
/// A guest is interrupted within a tick, but the host's work for it is not. A longer poll than this holds others up.
const LONG_POLL: Duration = Duration::from_millis(50);
/// After a long poll, the tenant's polls leave the runtime's threads free until they have taken so long together.
const PROBATION: Duration = Duration::from_secs(2);

static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

pub(super) struct Turns {
    pub own: Arc<Lane>,
    pub visits: Arc<Lane>,
    pub threads: Arc<Semaphore>,
}

/// Times are in nanoseconds of polling.
pub(super) struct Lane {
    turns: Semaphore,
    total: AtomicU64,
    stood_back_at: AtomicU64,
    on_probation_until: AtomicU64,
}

impl Default for Turns {
    fn default() -> Self {
        let lane = || {
            Arc::new(Lane {
                turns: Semaphore::new(*CORES),
                total: AtomicU64::new(0),
                stood_back_at: AtomicU64::new(0),
                on_probation_until: AtomicU64::new(0),
            })
        };
        Self {
            own: lane(),
            visits: lane(),
            threads: Arc::new(Semaphore::new(CORES.max(2))),
        }
    }
}

impl Lane {
    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.total.load(Ordering::Relaxed))
    }

    pub async fn run<F: Future>(self: Arc<Self>, mut work: Pin<Box<F>>, is_wary: bool) -> F::Output {
        loop {
            let turn = self.turns.acquire().await;
            let total = self.total.load(Ordering::Relaxed);
            if total.saturating_sub(self.stood_back_at.load(Ordering::Relaxed)) >= SLICE.as_nanos() as u64 {
                self.stood_back_at.store(total, Ordering::Relaxed);
                // With the turn, or the tenant's next task would take it and keep the thread busy.
                tokio::task::yield_now().await;
            }
            let mut turn = Some(turn);
            // Ready with nothing once the task has been woken again.
            let polled = poll_fn(|context| match turn.take() {
                Some(_turn) => self.time(is_wary, || work.as_mut().poll(context)).map(Some),
                None => Poll::Ready(None),
            });
            if let Some(output) = polled.await {
                return output;
            }
        }
    }

    fn time<T>(&self, is_wary: bool, poll: impl FnOnce() -> T) -> T {
        let is_on_probation =
            is_wary || self.total.load(Ordering::Relaxed) < self.on_probation_until.load(Ordering::Relaxed);
        let began = Instant::now();
        let polled = match is_on_probation {
            true => super::block_here(poll),
            false => poll(),
        };
        let took = began.elapsed();
        let before = self.total.fetch_add(took.as_nanos() as u64, Ordering::Relaxed);
        if took > LONG_POLL && !is_wary {
            self.on_probation_until
                .store(before + (took + PROBATION).as_nanos() as u64, Ordering::Relaxed);
        }
        polled
    }
}
