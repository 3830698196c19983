//! Lets a busy thread work in batches: it reads many requests, then runs their handlers, and then writes their responses.
//!
//! The system's network code and a handler each push the other out of the processor's caches, and a handler that runs
//! cold takes up to twice as long. So a request yields before its handler and before its response is written, and the
//! thread's other requests catch up. A yield only costs time if there are none, so a thread that finds none stops
//! yielding, except for a trial now and then.

use std::cell::Cell;
use std::pin::pin;
use std::task::{Context, Poll};

/// A thread stops yielding once so many yields in a row have let no other request run.
const MAX_FUTILE_YIELDS: u32 = 4;
/// It then passes so many boundaries before it tries again.
const TRIAL_INTERVAL: u32 = 128;

struct Pace {
    /// Counts the polls of all boundaries on the thread.
    polls: Cell<u32>,
    futile_yields: Cell<u32>,
    /// How many more boundaries are passed without a yield.
    skips: Cell<u32>,
}

thread_local! {
    static PACE: Pace = const {
        Pace {
            polls: Cell::new(0),
            futile_yields: Cell::new(MAX_FUTILE_YIELDS),
            skips: Cell::new(TRIAL_INTERVAL),
        }
    };
}

/// The point between two stages of a request. It can be passed again and again.
#[derive(Default)]
pub(super) struct Boundary {
    /// The thread's count of polls when the task yielded here.
    yielded_at: Option<u32>,
}

impl Boundary {
    /// Is pending at most once in a row, and then wakes the task after the thread's other tasks have run.
    pub fn poll_pass(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if PACE.with(|pace| self.should_yield(pace)) {
            // The wake-up does not depend on the future, which only hands the waker to the runtime.
            return pin!(tokio::task::yield_now()).poll(context);
        }
        Poll::Ready(())
    }

    fn should_yield(&mut self, pace: &Pace) -> bool {
        let earlier_polls = pace.polls.get();
        let polls = earlier_polls.wrapping_add(1);
        pace.polls.set(polls);
        if let Some(yielded_at) = self.yielded_at.take() {
            let was_alone = yielded_at == earlier_polls;
            let futile_yields = if was_alone {
                pace.futile_yields.get().saturating_add(1)
            } else {
                0
            };
            pace.futile_yields.set(futile_yields);
            pace.skips.set(if futile_yields >= MAX_FUTILE_YIELDS {
                TRIAL_INTERVAL
            } else {
                0
            });
            return false;
        }
        if let Some(skips) = pace.skips.get().checked_sub(1) {
            pace.skips.set(skips);
            return false;
        }
        self.yielded_at = Some(polls);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    /// Takes each of `width` requests across a boundary in turn, `rounds` times. Returns how many of them have yielded.
    fn yields(width: usize, rounds: usize) -> usize {
        let context = &mut Context::from_waker(Waker::noop());
        let mut count = 0;
        for _ in 0..rounds {
            let mut waiting = Vec::from_iter((0..width).map(|_| Boundary::default()));
            waiting.retain_mut(|boundary| boundary.poll_pass(context).is_pending());
            count += waiting.len();
            assert!(
                waiting
                    .iter_mut()
                    .all(|boundary| boundary.poll_pass(context).is_ready())
            );
        }
        count
    }

    #[test]
    fn requests_yield_only_while_there_are_others() {
        assert!(yields(1, 1000) < 10);
        assert!(yields(10, 100) > 800);
        assert!(yields(1, 1000) < 15);
    }
}
