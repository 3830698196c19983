//! How long reads take, which decides whether they may share a pipeline.
//!
//! A busy machine makes any statement look slow, and nothing makes one look quick. So a few quick runs admit a
//! statement, and only one that would have stalled a pipeline keeps it out for long.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

/// Beside the round trip, a read may take this long and still be worth sharing a connection.
const QUICK: Duration = Duration::from_micros(500);
/// Beside the round trips, reads wait this long for the others in their batch.
const MAX_HOLD_UP: Duration = Duration::from_millis(25);
/// A larger result is read on a connection of its own.
pub(super) const MAX_SHARED_BYTES: usize = 256 << 10;

const QUICK_RUNS_TO_JOIN: u32 = 4;
const QUICK_RUNS_AFTER_A_SLOW_ONE: u32 = 1000;

/// The shortest time in which a server has answered, in microseconds.
pub(super) struct RoundTrip(AtomicU64);

/// How many more quick runs a statement needs before it shares a pipeline.
pub(super) struct Pace(AtomicU32);

impl Default for RoundTrip {
    fn default() -> Self {
        Self(AtomicU64::new(u64::MAX))
    }
}

impl RoundTrip {
    pub fn is_known(&self) -> bool {
        self.0.load(Ordering::Relaxed) != u64::MAX
    }

    pub fn note(&self, took: Duration) {
        if took < self.get() {
            self.0.fetch_min(took.as_micros() as u64, Ordering::Relaxed);
        }
    }

    pub fn get(&self) -> Duration {
        Duration::from_micros(self.0.load(Ordering::Relaxed))
    }

    /// Returns how long a batch may take before its reads run on connections of their own.
    pub fn stall_limit(&self) -> Duration {
        MAX_HOLD_UP + 2 * self.get()
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self(AtomicU32::new(QUICK_RUNS_TO_JOIN))
    }
}

impl Pace {
    pub fn is_quick(&self) -> bool {
        self.0.load(Ordering::Relaxed) == 0
    }

    /// Records a run on a connection of its own.
    pub fn note(&self, took: Duration, bytes: usize, round_trip: &RoundTrip) {
        round_trip.note(took);
        if took > round_trip.stall_limit() || bytes > MAX_SHARED_BYTES {
            self.0.store(QUICK_RUNS_AFTER_A_SLOW_ONE, Ordering::Relaxed);
        } else if took < QUICK + round_trip.get() {
            _ = (self.0).fetch_update(Ordering::Relaxed, Ordering::Relaxed, |runs| runs.checked_sub(1));
        }
    }

    /// Has the statement show again that it is quick, since it was in a slow batch.
    pub fn doubt(&self) {
        self.0.fetch_max(QUICK_RUNS_TO_JOIN, Ordering::Relaxed);
    }
}
