//! Late calls: those that an instance with state finishes after their caller has given up.
//!
//! An instance cannot be stopped in the middle of a call and used again. So such a call runs in its caller's task, as any
//! does, and moves to a task of its own if the caller drops it.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use tokio::sync::Notify;
use tokio::time::Instant;

use super::{Failure, Frame, Happening, until};
use wasmboot_sandbox::BoxFuture;

/// Counts the late calls of a bean, of an invocation or of a transaction.
#[derive(Default)]
pub struct LateCalls {
    count: AtomicUsize,
    is_cancelled: AtomicBool,
    changed: Notify,
}

/// Work in an instance, which goes on in the background if this is dropped before its end.
#[must_use]
pub(in crate::context) struct Uninterruptible<T: Send + 'static> {
    frame: Arc<Frame>,
    /// `None` once it has ended.
    work: Option<BoxFuture<'static, Result<T, Failure>>>,
}

/// Counts one late call for as long as it lives.
struct Registration {
    frame: Arc<Frame>,
    /// Keeps a tenant awake.
    _awake: Option<Arc<()>>,
}

impl LateCalls {
    pub fn any(&self) -> bool {
        self.count.load(Ordering::SeqCst) > 0
    }

    pub async fn ended(&self) {
        self.wait_for(|| !self.any()).await;
    }

    /// For a bean that closes. Its late calls are dropped, and it gets no more.
    pub(in crate::context) fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::SeqCst);
        self.changed.notify_waiters();
    }

    /// Lets them run until the deadline, and then cancels them.
    pub(in crate::context) async fn end_by(&self, deadline: Option<Instant>) {
        until(deadline, self.ended()).await;
        self.cancel();
        self.ended().await;
    }

    fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::SeqCst)
    }

    async fn wait_for(&self, condition: impl Fn() -> bool) {
        loop {
            // It hears of each change from its creation on, so none is missed after the test.
            let changed = pin!(self.changed.notified());
            if condition() {
                return;
            }
            changed.await;
        }
    }
}

impl Frame {
    /// `work` must own the instance's place until it ends.
    pub(in crate::context) fn uninterruptible<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Future<Output = Result<T, Failure>> + Send + 'static,
    ) -> Uninterruptible<T> {
        Uninterruptible {
            frame: self.clone(),
            work: Some(Box::pin(work)),
        }
    }

    /// All that must not end before this call does.
    fn late_counters(&self) -> impl Iterator<Item = &LateCalls> {
        let innermost = self.caller.units().iter();
        let units = innermost.flat_map(|unit| std::iter::successors(Some(unit), |part| part.parent.as_ref()));
        let of_transactions = units.map(|unit| &unit.late_calls);
        of_transactions.chain([&self.caller.invocation.owned.late_calls, &self.bean.late_calls])
    }
}

impl Registration {
    fn new(frame: &Arc<Frame>) -> Self {
        for counter in frame.late_counters() {
            counter.count.fetch_add(1, Ordering::SeqCst);
        }
        Self {
            frame: frame.clone(),
            _awake: frame.bean.shared.calls.clone(),
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        for counter in self.frame.late_counters() {
            counter.count.fetch_sub(1, Ordering::SeqCst);
            counter.changed.notify_waiters();
        }
    }
}

impl<T: Send + 'static> Future for Uninterruptible<T> {
    type Output = Result<T, Failure>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(work) = &mut self.work else {
            return Poll::Pending;
        };
        let outcome = ready!(work.as_mut().poll(context));
        self.work = None;
        Poll::Ready(outcome)
    }
}

impl<T: Send + 'static> Drop for Uninterruptible<T> {
    fn drop(&mut self) {
        let Some(work) = self.work.take() else {
            return;
        };
        let bean = &self.frame.bean;
        if bean.late_calls.is_cancelled() || self.frame.is_of_lifecycle() || std::thread::panicking() {
            return;
        }
        // No rollback will undo what it goes on to write, so `retry` must not have that written twice.
        if self.frame.caller.units().is_empty() {
            self.frame.caller.note(Happening::MayHaveCommitted);
        }
        let registration = Registration::new(&self.frame);
        bean.shared.start_task(async move {
            let frame = &registration.frame;
            let of_bean = &frame.bean.late_calls;
            tokio::select! {
                biased;
                () = of_bean.wait_for(|| of_bean.is_cancelled()) => {}
                outcome = work => {
                    if let Err(failure) = outcome {
                        frame.caller.log(&failure);
                    }
                }
            }
        });
    }
}
