//! Deadlines, and giving up on work when one has passed.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::task::coop::{Unconstrained, unconstrained};
use tokio::time::{Instant, Sleep, sleep_until};

use wasmboot_config::environment::Duration;

/// A limit of zero is none.
pub fn deadline_after(limit: Duration) -> Option<Instant> {
    Instant::now().checked_add(limit.0).filter(|_| !limit.0.is_zero())
}

/// Gives up on `work` at the deadline. Work that never waits costs no timer.
pub fn until<F: Future>(deadline: Option<Instant>, work: F) -> Until<F> {
    Until {
        work,
        deadline,
        timer: None,
    }
}

pin_project_lite::pin_project! {
    /// An `async fn` would have room for its work twice, and each call is inside several of these.
    #[must_use]
    pub struct Until<F> {
        #[pin]
        work: F,
        deadline: Option<Instant>,
        #[pin]
        timer: Option<Unconstrained<Sleep>>,
    }
}

impl<F: Future> Future for Until<F> {
    type Output = Option<F::Output>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let Poll::Ready(outcome) = this.work.poll(context) {
            return Poll::Ready(Some(outcome));
        }
        if let Some(deadline) = this.deadline.take() {
            // Work that uses up the task's budget at each poll must not keep its timer from firing.
            this.timer.set(Some(unconstrained(sleep_until(deadline))));
        }
        let timer = this.timer.as_pin_mut();
        timer.map_or(Poll::Pending, |timer| timer.poll(context).map(|()| None))
    }
}
