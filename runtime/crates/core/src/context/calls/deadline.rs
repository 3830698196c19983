//! Deadlines: where a call's deadline comes from, giving up when it has passed, and the failure that says so.
//!
//! A call's time begins when its deadline is first asked for. That is at its first wait or preemption at the latest, so a
//! call that ends before either never reads the clock.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::task::coop::{Unconstrained, unconstrained};
use tokio::time::{Instant, Sleep, sleep_until};

use super::locals::Locals;
use super::{CallLocal, Caller, Failure, FailureKind, Frame};
use crate::context::Bean;
use wasmboot_config::environment::Duration;

/// Returns the time at which a limit runs out. A limit of zero means that there is none.
pub fn deadline_after(limit: Duration) -> Option<Instant> {
    Instant::now().checked_add(limit.0).filter(|_| !limit.0.is_zero())
}

/// When a caller's calls must be over. The default is never.
#[derive(Clone, Copy, Default)]
pub(in crate::context) struct Deadline {
    at: Option<Instant>,
    /// Whether the deadline of the calling guest's own call holds too.
    is_inherited: bool,
}

impl Deadline {
    pub(super) fn at(at: Option<Instant>) -> Self {
        Self {
            at,
            is_inherited: false,
        }
    }

    /// `caller` is the one that this was taken from.
    pub fn resolve(self, caller: &Caller) -> Option<Instant> {
        let frame = caller.frame.as_ref().filter(|_| self.is_inherited);
        earlier(self.at, frame.and_then(|frame| frame.deadline()))
    }
}

fn earlier(first: Option<Instant>, second: Option<Instant>) -> Option<Instant> {
    first.into_iter().chain(second).min()
}

/// A deadline that does not come from a bean's `limits.timeout`, such as that of a transaction.
struct DeadlineOverride {
    deadline: Instant,
    reason: String,
}

impl CallLocal for DeadlineOverride {}

impl Caller {
    /// Returns when the calls that it makes must be over. It may read the clock.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline.resolve(self)
    }

    /// Gives up on `work` at this caller's deadline, and then returns `None`.
    pub fn until<F: Future>(&self, work: F) -> impl Future<Output = Option<F::Output>> {
        until_lazy(|| self.deadline(), work)
    }

    /// Gives up on `work` at [`deadline_for`](Self::deadline_for), and then returns `None`.
    pub fn until_deadline_for<F: Future>(&self, bean: &Bean, work: F) -> impl Future<Output = Option<F::Output>> {
        until_lazy(|| self.deadline_for(bean), work)
    }

    pub(in crate::context) fn take_deadline(&mut self) -> Deadline {
        std::mem::take(&mut self.deadline)
    }

    /// Makes this caller's calls end by a deadline, unless they have an earlier one. A call that misses it fails with
    /// `reason`.
    pub fn override_deadline(mut self, deadline: Option<Instant>, reason: impl FnOnce() -> String) -> Self {
        let Some(deadline) = deadline else {
            return self;
        };
        self.deadline.at = earlier(self.deadline.at, Some(deadline));
        self.with(Arc::new(DeadlineOverride {
            deadline,
            reason: reason(),
        }))
    }

    /// Returns the same caller without its deadline, for cleaning up after that has passed.
    pub(in crate::context) fn without_deadline(&self) -> Self {
        Self {
            deadline: Deadline::default(),
            ..self.clone()
        }
    }

    /// Returns the deadline of a call that this caller makes to `bean` now.
    pub fn deadline_for(&self, bean: &Bean) -> Option<Instant> {
        // The caller's comes first, so that it is the earlier one of two equal limits.
        let inherited = self.deadline();
        earlier(inherited, deadline_after(bean.definition.settings.limits.timeout))
    }

    /// Returns the failure of a call that has passed [`deadline_for`](Self::deadline_for), for a bean that host code
    /// answers.
    pub fn timeout_failure(&self, bean: &Bean) -> Failure {
        let now = Instant::now();
        let reason = match self.get_all::<DeadlineOverride>().find(|set| set.deadline <= now) {
            Some(passed) => passed.reason.clone(),
            None => format!(
                "it took longer than its caller's time or its own `limits.timeout` of {}",
                bean.definition.settings.limits.timeout
            ),
        };
        Failure::new(FailureKind::Timeout, bean, reason)
    }
}

impl Frame {
    /// Returns when this call must be over.
    pub fn deadline(&self) -> Option<Instant> {
        *self
            .resolved_deadline
            .get_or_init(|| self.caller.deadline_for(&self.bean))
    }

    /// Returns the deadline of the calls that the guest makes, after it has pushed these values if any.
    #[inline]
    pub(super) fn deadline_with(&self, pushed: Option<&Locals>) -> Deadline {
        // The caller's overrides are part of this frame's deadline already, unless the call is meant to outlast them.
        let is_own = |set: &&DeadlineOverride| !self.caller.get_all().any(|outer| std::ptr::eq(outer, *set));
        let earliest = |pushed: &Locals| {
            pushed
                .all::<DeadlineOverride>()
                .filter(is_own)
                .map(|set| set.deadline)
                .min()
        };
        Deadline {
            at: pushed.and_then(earliest),
            is_inherited: true,
        }
    }

    /// Returns the failure for a deadline that has passed, which is this frame's or its caller's. It names the limit
    /// that set the deadline.
    pub fn timeout_failure(&self, deadline: Option<Instant>) -> Failure {
        let failure = |reason| Failure::new(FailureKind::Timeout, &self.bean, reason);
        let mut overrides = self.caller.get_all::<DeadlineOverride>();
        if let Some(passed) = overrides.find(|set| Some(set.deadline) == deadline) {
            return failure(passed.reason.clone());
        }
        let has_set_it = |frame: &&Self| frame.deadline() == deadline && frame.caller.deadline() != deadline;
        let Some(origin) = self.chain().find(has_set_it) else {
            return failure("its phase ran out of time".to_owned()).fix("raise the time-outs in [app.lifecycle]");
        };
        let name = origin.bean.name();
        let limit = origin.bean.definition.settings.limits.timeout;
        let reason = if std::ptr::eq(origin, self) {
            format!("it took longer than its limit of {limit}")
        } else {
            format!("the call of `{name}` that led to it took longer than its limit of {limit}")
        };
        failure(reason).fix(format!("raise `limits.timeout` in [beans.{name}]"))
    }
}

/// Gives up on `work` at the deadline, and then returns `None`. Work that never waits costs no timer.
pub fn until<F: Future>(deadline: Option<Instant>, work: F) -> impl Future<Output = Option<F::Output>> {
    until_lazy(move || deadline, work)
}

/// Like [`until`], but asks for the deadline only if the work waits.
pub(in crate::context) fn until_lazy<F, D>(deadline: D, work: F) -> Until<F, D> {
    Until {
        work,
        deadline: Some(deadline),
        timer: None,
    }
}

pin_project_lite::pin_project! {
    /// The future of [`until`]. An `async fn` would reserve room for its work twice, and each call is inside several
    /// of these.
    #[must_use]
    pub struct Until<F, D> {
        #[pin]
        work: F,
        deadline: Option<D>,
        #[pin]
        timer: Option<Unconstrained<Sleep>>,
    }
}

impl<F: Future, D: FnOnce() -> Option<Instant>> Future for Until<F, D> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let Poll::Ready(outcome) = this.work.poll(context) {
            return Poll::Ready(Some(outcome));
        }
        if let Some(deadline) = this.deadline.take().and_then(|deadline| deadline()) {
            // Work that uses up the task's budget at each poll must not keep its timer from firing.
            this.timer.set(Some(unconstrained(sleep_until(deadline))));
        }
        match this.timer.as_pin_mut() {
            Some(timer) => timer.poll(context).map(|()| None),
            None => Poll::Pending,
        }
    }
}
