//! Late calls: those that a stateful instance finishes after their caller has given up.
//!
//! An instance cannot be stopped in the middle of a call and used again. So such a call runs in its caller's task, like
//! any other, and moves to a task of its own if the caller drops it. It thus needs no task unless it is late, and a
//! caller's time-out discards no state.

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use tokio::sync::Notify;
use tokio::time::Instant;

use super::{CallEvent, Failure, Frame, until};
use wasmboot_config::policy::Policy;

/// Counts the late calls of a bean, of an invocation or of a transaction.
#[derive(Default)]
pub struct LateCalls {
    count: AtomicUsize,
    is_cancelled: AtomicBool,
    changed: Notify,
    /// The policy of the first late call, under which a task may wait for them all.
    policy: OnceLock<Arc<Policy>>,
}

/// Work in an instance, which goes on in the background if this is dropped before its end.
#[must_use]
pub(in crate::context) struct Uninterruptible<T: Send + 'static, F>
where
    F: Future<Output = Result<T, Failure>> + Send + Unpin + 'static,
{
    frame: Arc<Frame>,
    /// It is `None` once the work has ended.
    work: Option<F>,
}

/// Counts one late call for as long as it lives.
struct Registration {
    frame: Arc<Frame>,
    /// While this is held, the bean's context counts as busy.
    _busy: Option<Arc<()>>,
}

impl LateCalls {
    /// Whether any late call is running.
    pub fn any(&self) -> bool {
        self.count.load(Ordering::SeqCst) > 0
    }

    /// Returns the policy that the late calls run under, if any is running.
    pub(super) fn policy_while_any(&self) -> Option<Arc<Policy>> {
        if self.any() { self.policy.get().cloned() } else { None }
    }

    /// Waits until no late call is running.
    pub async fn ended(&self) {
        self.wait_for(|| !self.any()).await;
    }

    /// Drops the late calls of a bean that closes, and allows no new ones.
    pub(in crate::context) fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::SeqCst);
        self.changed.notify_waiters();
    }

    /// Lets the late calls run until the deadline, and then cancels them.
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
            // A `Notified` is woken by each change from its creation on, so none after the test is missed.
            let changed = pin!(self.changed.notified());
            if condition() {
                return;
            }
            changed.await;
        }
    }
}

impl Frame {
    /// Wraps work that must run to its end. It must own the slot's permit until then.
    pub(in crate::context) fn uninterruptible<T: Send + 'static, F>(self: &Arc<Self>, work: F) -> Uninterruptible<T, F>
    where
        F: Future<Output = Result<T, Failure>> + Send + Unpin + 'static,
    {
        Uninterruptible {
            frame: self.clone(),
            work: Some(work),
        }
    }

    /// Returns the counters of everything that must not end before this call: its transactions, its invocation and
    /// its bean.
    fn late_counters(&self) -> impl Iterator<Item = &LateCalls> {
        let active = self.caller.transactions().iter();
        let with_parents = active.flat_map(|active| std::iter::successors(Some(active), |inner| inner.parent.as_ref()));
        let of_transactions = with_parents.map(|transaction| &transaction.late_calls);
        of_transactions.chain([&self.caller.invocation.owned().late_calls, &self.bean.late_calls])
    }
}

impl Registration {
    fn new(frame: &Arc<Frame>) -> Self {
        for counter in frame.late_counters() {
            counter.policy.get_or_init(|| frame.bean.policy().clone());
            counter.count.fetch_add(1, Ordering::SeqCst);
        }
        Self {
            frame: frame.clone(),
            _busy: frame.bean.shared.busy.clone(),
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

impl<T: Send + 'static, F> Future for Uninterruptible<T, F>
where
    F: Future<Output = Result<T, Failure>> + Send + Unpin + 'static,
{
    type Output = Result<T, Failure>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(work) = &mut self.work else {
            return Poll::Pending;
        };
        let outcome = ready!(Pin::new(work).poll(context));
        self.work = None;
        Poll::Ready(outcome)
    }
}

impl<T: Send + 'static, F> Drop for Uninterruptible<T, F>
where
    F: Future<Output = Result<T, Failure>> + Send + Unpin + 'static,
{
    fn drop(&mut self) {
        let Some(work) = self.work.take() else {
            return;
        };
        let bean = &self.frame.bean;
        if bean.late_calls.is_cancelled() || self.frame.is_lifecycle_call() || std::thread::panicking() {
            return;
        }
        // No rollback will undo what it goes on to write, so `retry` must not have that written twice.
        if self.frame.caller.transactions().is_empty() {
            self.frame.caller.record(CallEvent::MayHaveCommitted);
        }
        let registration = Registration::new(&self.frame);
        bean.policy().try_spawn(async move {
            let frame = &registration.frame;
            let late_calls = &frame.bean.late_calls;
            tokio::select! {
                biased;
                () = late_calls.wait_for(|| late_calls.is_cancelled()) => {}
                outcome = work => {
                    if let Err(failure) = outcome {
                        frame.caller.log(&failure);
                    }
                }
            }
        });
    }
}
