//! Interrupts guests that compute, so that deadlines hold and other calls get their turn.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::{Engine, UpdateDeadline};

const TICK: Duration = Duration::from_millis(1);
/// After so many ticks without a guest running, the ticker sleeps until there is one.
const IDLE_TICKS: u32 = 100;

thread_local! {
    /// The tick in which this thread last came back from letting other tasks run.
    static LAST_TURN: Cell<u64> = const { Cell::new(0) };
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

/// Keeps the ticker awake.
pub(super) struct Running<'a>(&'a Shared);

impl Ticker {
    pub fn start(engine: Engine) -> std::io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        let thread = thread::Builder::new()
            .name("epochs".into())
            .spawn(move || tick(&engine, &theirs))?;
        Ok(Self {
            shared,
            thread: thread.thread().clone(),
        })
    }

    pub fn enter(&self) -> Running<'_> {
        self.shared.running.fetch_add(1, Ordering::SeqCst);
        if self.shared.is_asleep.load(Ordering::SeqCst) {
            self.thread.unpark();
        }
        Running(&self.shared)
    }

    /// What a guest does when its tick is over. Each instance of a chain of calls notices the same
    /// tick, but one yield is enough for all of them.
    pub fn on_deadline(&self) -> UpdateDeadline {
        if LAST_TURN.get() == self.shared.ticks.load(Ordering::Relaxed) {
            return UpdateDeadline::Continue(1);
        }
        let shared = self.shared.clone();
        let turn = async move {
            tokio::task::yield_now().await;
            note_turn(&shared);
        };
        UpdateDeadline::YieldCustom(1, Box::pin(turn))
    }
}

/// Not inlined, since the task may have moved to another thread while it yielded.
#[inline(never)]
fn note_turn(shared: &Shared) {
    LAST_TURN.set(shared.ticks.load(Ordering::Relaxed));
}

fn tick(engine: &Engine, shared: &Shared) {
    let mut idle = 0;
    while !shared.is_stopped.load(Ordering::SeqCst) {
        thread::sleep(TICK);
        shared.ticks.fetch_add(1, Ordering::Relaxed);
        engine.increment_epoch();
        idle = if shared.running.load(Ordering::SeqCst) == 0 {
            idle + 1
        } else {
            0
        };
        if idle >= IDLE_TICKS {
            shared.is_asleep.store(true, Ordering::SeqCst);
            if shared.running.load(Ordering::SeqCst) == 0 {
                thread::park();
            }
            shared.is_asleep.store(false, Ordering::SeqCst);
            idle = 0;
        }
    }
}

impl Drop for Running<'_> {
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
