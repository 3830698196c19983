//! Limits how many jobs run at a time.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A semaphore that blocks its thread, and serves waiters in the order of their arrival.
pub struct Semaphore {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    available: usize,
    next_ticket: u64,
    waiting: VecDeque<u64>,
}

/// Dropping it releases the permit.
pub struct Permit<'a>(&'a Semaphore);

impl Semaphore {
    pub const fn new(permits: usize) -> Self {
        Self {
            state: Mutex::new(State {
                available: permits,
                next_ticket: 0,
                waiting: VecDeque::new(),
            }),
            changed: Condvar::new(),
        }
    }

    /// Returns `None` if no permit becomes available in time. `Duration::MAX` waits without a limit.
    pub fn acquire(&self, timeout: Duration) -> Option<Permit<'_>> {
        let mut state = self.state.lock();
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.waiting.push_back(ticket);
        let must_wait = |state: &mut State| state.available == 0 || state.waiting.front() != Some(&ticket);
        self.changed.wait_while_for(&mut state, must_wait, timeout);
        let has_timed_out = must_wait(&mut state);
        state.waiting.retain(|waiter| *waiter != ticket);
        // The next waiter may be first in the queue now.
        self.changed.notify_all();
        if has_timed_out {
            return None;
        }
        state.available -= 1;
        Some(Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.state.lock().available += 1;
        self.0.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiter_that_times_out_leaves_the_queue() {
        let semaphore = Semaphore::new(1);
        let permit = semaphore.acquire(Duration::MAX).unwrap();
        assert!(semaphore.acquire(Duration::from_millis(1)).is_none());
        drop(permit);
        assert!(semaphore.acquire(Duration::ZERO).is_some());
    }

    #[test]
    fn waiters_are_served_in_the_order_of_their_arrival() {
        let semaphore = &Semaphore::new(1);
        let served = &Mutex::new(Vec::new());
        let first = semaphore.acquire(Duration::MAX);
        std::thread::scope(|scope| {
            for number in 0..4 {
                scope.spawn(move || {
                    let _permit = semaphore.acquire(Duration::MAX).unwrap();
                    served.lock().push(number);
                });
                while semaphore.state.lock().waiting.len() <= number {
                    std::thread::yield_now();
                }
            }
            drop(first);
        });
        assert_eq!(*served.lock(), [0, 1, 2, 3]);
    }
}
