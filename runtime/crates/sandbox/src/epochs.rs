//! Makes a computing guest yield every millisecond, so that other calls can run and the async timeout around its call can
//! fire. The ticker thread sleeps while no guest runs.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmboot_config::policy::Policy;
use wasmtime::{Engine, UpdateDeadline};

const TICK: Duration = Duration::from_millis(1);
/// After this many ticks without a guest running, the ticker sleeps until there is one.
const MAX_IDLE_TICKS: u32 = 100;

thread_local! {
    /// The tick in which this thread last resumed after a yield.
    static LAST_YIELD_TICK: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default)]
struct Shared {
    ticks: AtomicU64,
    running: AtomicUsize,
    is_asleep: AtomicBool,
    is_stopped: AtomicBool,
}

pub(super) struct Ticker {
    shared: Arc<Shared>,
    thread: Thread,
}

/// Keeps the ticker awake until it is dropped.
pub(super) struct RunningGuard<'a>(&'a Shared);

impl Ticker {
    pub fn start(engine: Engine) -> std::io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let thread_shared = shared.clone();
        let thread = Policy::process().spawn_thread("epochs", move || tick(&engine, &thread_shared))?;
        Ok(Self {
            shared,
            thread: thread.thread().clone(),
        })
    }

    pub fn enter(&self) -> RunningGuard<'_> {
        self.shared.running.fetch_add(1, Ordering::SeqCst);
        if self.shared.is_asleep.load(Ordering::SeqCst) {
            self.thread.unpark();
        }
        RunningGuard(&self.shared)
    }

    /// Decides what a guest does at its epoch deadline. Each instance of a chain of calls notices the same
    /// tick, but one yield is enough for all of them.
    pub fn on_deadline(&self) -> UpdateDeadline {
        if LAST_YIELD_TICK.get() == self.shared.ticks.load(Ordering::Relaxed) {
            return UpdateDeadline::Continue(1);
        }
        let shared = self.shared.clone();
        let yield_once = async move {
            tokio::task::yield_now().await;
            record_yield(&shared);
        };
        UpdateDeadline::YieldCustom(1, Box::pin(yield_once))
    }
}

/// Not inlined, since the task may have moved to another thread while it yielded.
#[inline(never)]
fn record_yield(shared: &Shared) {
    LAST_YIELD_TICK.set(shared.ticks.load(Ordering::Relaxed));
}

fn tick(engine: &Engine, shared: &Shared) {
    let mut idle = 0;
    while !shared.is_stopped.load(Ordering::SeqCst) {
        thread::sleep(TICK);
        shared.ticks.fetch_add(1, Ordering::Relaxed);
        engine.increment_epoch();
        if shared.running.load(Ordering::SeqCst) == 0 {
            idle += 1;
        } else {
            idle = 0;
        }
        if idle >= MAX_IDLE_TICKS {
            shared.is_asleep.store(true, Ordering::SeqCst);
            if shared.running.load(Ordering::SeqCst) == 0 {
                thread::park();
            }
            shared.is_asleep.store(false, Ordering::SeqCst);
            idle = 0;
        }
    }
}

impl Drop for RunningGuard<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::SeqCst);
        self.thread.unpark();
    }
}
