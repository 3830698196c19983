//! Bounds the child processes that run at a time. Those that wait are served in the order in which they came, and a
//! start asks for one at a time, so a tenant with many components goes to the back after each.

use std::sync::{Condvar, LazyLock, Mutex, PoisonError};

/// Two at the least, so that one slow component holds nobody up.
static MOST: LazyLock<u64> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(2, |cores| (cores.get() as u64 / 2).clamp(2, 8)));

pub(super) struct Slots {
    counts: Mutex<Counts>,
    freed: Condvar,
}

struct Counts {
    asked: u64,
    ended: u64,
}

pub(super) struct Slot<'a>(&'a Slots);

impl Slots {
    pub const fn new() -> Self {
        Self {
            counts: Mutex::new(Counts { asked: 0, ended: 0 }),
            freed: Condvar::new(),
        }
    }

    pub fn take(&self) -> Slot<'_> {
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let ticket = counts.asked;
        counts.asked += 1;
        drop(self.freed.wait_while(counts, |counts| ticket >= counts.ended + *MOST));
        Slot(self)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.counts.lock().unwrap_or_else(PoisonError::into_inner).ended += 1;
        self.0.freed.notify_all();
    }
}
