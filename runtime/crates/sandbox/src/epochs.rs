//! Makes a computing guest yield every millisecond, so that other calls can run and the async timeout around its call can
//! fire. The ticker thread sleeps while no guest runs.
//!
//! A guest's deadline is always the next tick. So the ticker only has to tick once after each deadline is set, and needs no
//! count of the running guests, which every core would have to write.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmboot_config::policy::Policy;
use wasmtime::{Engine, UpdateDeadline};

use super::ImportHandler;

const TICK: Duration = Duration::from_millis(1);
/// After this many ticks in which no deadline was set, the ticker sleeps.
const MAX_IDLE_TICKS: u32 = 100;
/// A thread may be suspended for longer than those ticks between waking the ticker and setting its deadline.
const MAX_SLEEP: Duration = Duration::from_secs(1);

thread_local! {
    /// The tick in which this thread last resumed after a yield.
    static LAST_YIELD_TICK: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default)]
struct Shared {
    ticks: AtomicU64,
    /// Whether a deadline has been set since the ticker last looked.
    is_needed: AtomicBool,
    is_stopped: AtomicBool,
}

pub(super) struct Ticker {
    shared: Arc<Shared>,
    thread: Thread,
}

/// Tells a handler that its guest is preempted, until this is dropped.
struct Preemption(Arc<dyn ImportHandler>);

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

    /// Must be called whenever a guest gets a deadline.
    #[inline]
    pub fn keep_awake(&self) {
        if !self.shared.is_needed.load(Ordering::Relaxed) {
            self.shared.is_needed.store(true, Ordering::Relaxed);
            self.thread.unpark();
        }
    }

    /// Decides what a guest does at its epoch deadline. Each instance of a chain of calls notices the same
    /// tick, but one yield is enough for all of them.
    pub fn on_deadline(self: &Arc<Self>, handler: Option<&Arc<dyn ImportHandler>>) -> UpdateDeadline {
        if LAST_YIELD_TICK.get() == self.shared.ticks.load(Ordering::Relaxed) {
            self.keep_awake();
            return UpdateDeadline::Continue(1);
        }
        let ticker = self.clone();
        let preemption = handler.cloned().map(Preemption::begin);
        let yield_once = async move {
            tokio::task::yield_now().await;
            drop(preemption);
            ticker.record_yield();
        };
        UpdateDeadline::YieldCustom(1, Box::pin(yield_once))
    }

    /// Not inlined, since the task may have moved to another thread while it yielded.
    #[inline(never)]
    fn record_yield(&self) {
        LAST_YIELD_TICK.set(self.shared.ticks.load(Ordering::Relaxed));
        self.keep_awake();
    }
}

fn tick(engine: &Engine, shared: &Shared) {
    let advance = || {
        shared.ticks.fetch_add(1, Ordering::Relaxed);
        engine.increment_epoch();
    };
    while !shared.is_stopped.load(Ordering::SeqCst) {
        if !shared.is_needed.swap(false, Ordering::Relaxed) {
            thread::park_timeout(MAX_SLEEP);
            if !shared.is_needed.load(Ordering::Relaxed) {
                advance();
            }
            continue;
        }
        for _ in 0..MAX_IDLE_TICKS {
            thread::sleep(TICK);
            advance();
        }
    }
}

impl Preemption {
    fn begin(handler: Arc<dyn ImportHandler>) -> Self {
        handler.set_preempted(true);
        Self(handler)
    }
}

impl Drop for Preemption {
    fn drop(&mut self) {
        self.0.set_preempted(false);
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::SeqCst);
        self.thread.unpark();
    }
}
