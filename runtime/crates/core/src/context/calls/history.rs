//! What happened inside a call that its result does not show, for advice such as retry and the cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use super::{CallLocal, Caller};

#[derive(Clone, Copy)]
pub enum CallEvent {
    RolledBack,
    /// A call failed, but its changes have been committed, or may have been.
    MayHaveCommitted,
    Denied,
}

/// The events that have happened within one call.
#[derive(Default)]
pub struct CallHistory(AtomicU8);

impl CallLocal for CallHistory {}

impl CallHistory {
    pub fn has(&self, event: CallEvent) -> bool {
        self.0.load(Ordering::Acquire) & bit(event) != 0
    }
}

impl Caller {
    /// Starts a history of the calls that this caller makes from here on.
    pub fn track_history(&mut self) -> Arc<CallHistory> {
        let history = Arc::<CallHistory>::default();
        *self = self.clone().with(history.clone());
        history
    }

    /// Adds an event to the history of every enclosing call that tracks one.
    pub fn record(&self, event: CallEvent) {
        for history in self.get_all::<CallHistory>() {
            history.0.fetch_or(bit(event), Ordering::AcqRel);
        }
    }
}

fn bit(event: CallEvent) -> u8 {
    1 << event as u8
}
