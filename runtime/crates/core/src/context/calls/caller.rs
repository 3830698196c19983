//! The caller: what the host passes beside each call, so that guests need to pass nothing along.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::time::Instant;

use super::deadline::Deadline;
use super::locals::Locals;
use super::{Frame, Invocation};
use crate::context::{Bean, Queue};
use wasmboot_sandbox::BoxFuture;

/// Who makes a call: a running instance, or the host at the start of an invocation.
///
/// It holds what the core needs to run the call. Everything else is a [`CallLocal`](super::CallLocal) value.
/// `Caller::default()` starts an invocation without a deadline or any such value.
#[derive(Clone, Default)]
pub struct Caller {
    pub(in crate::context) invocation: Arc<Invocation>,
    /// The running call of the guest that is calling, if one is.
    pub(in crate::context) frame: Option<Arc<Frame>>,
    /// When the calls that it makes must be over.
    pub(super) deadline: Deadline,
    pub(super) locals: Locals,
    /// How many interceptors are running between the innermost guest and here.
    pub(super) nesting: u32,
}

impl Caller {
    /// Starts an invocation that must be over by a deadline.
    pub fn with_deadline(deadline: Option<Instant>) -> Self {
        Self {
            deadline: Deadline::at(deadline),
            ..Self::default()
        }
    }

    /// Returns a caller for one part of the request, which may run beside this one and outlast it. The two share their
    /// request-scoped instances. This one counts as waiting for the fork until [`stop_awaiting`](Self::stop_awaiting).
    #[must_use]
    pub fn forked(&self) -> Self {
        Self {
            invocation: self.invocation.fork(),
            locals: self.locals.clone(),
            nesting: self.nesting,
            frame: None,
            deadline: Deadline::default(),
        }
    }

    /// Starts another invocation for the same client, as for the next message on a connection. It keeps the
    /// request-wide values, and has instances of its own.
    #[must_use]
    pub fn renewed(&self) -> Self {
        Self {
            locals: self.locals.request_wide(),
            ..Self::default()
        }
    }

    /// Starts an invocation for background work. It keeps the principal, the calling tenant and the inherited values,
    /// such as the locale and the trace.
    #[must_use]
    pub fn detached(&self) -> Self {
        let caller = Self {
            locals: self.locals.inherited(),
            ..Self::default()
        };
        caller
            .with_principal(self.principal().cloned())
            .for_tenant(self.calling_tenant())
    }

    /// Tells deadlock detection that this caller goes on beside its latest fork.
    pub fn stop_awaiting(&self) {
        self.invocation.stop_awaiting_fork();
    }

    /// Returns the kind of queue in which the invocation, or the fork that it waits for, is waiting for a permit.
    pub fn queued_at(&self) -> Option<Queue> {
        let invocation = self.invocation.innermost();
        let gate = invocation.waiting_for.lock();
        gate.as_ref().and_then(|gate| gate.queue())
    }

    /// Whether any guest's code has run in this invocation. Its forks do not count.
    pub fn has_run_guest(&self) -> bool {
        self.invocation.has_run_guest.load(Ordering::Relaxed)
    }

    /// Returns the bean whose instance makes the call.
    #[inline]
    pub fn bean(&self) -> Option<&Bean> {
        self.frame.as_ref().map(|frame| &*frame.bean)
    }

    /// Returns `bean.function` for the guest's call that makes this one. It is empty if the host is calling.
    pub fn running_function(&self) -> String {
        match &self.frame {
            Some(frame) => format!("{}.{}", frame.bean.name(), frame.function_name()),
            None => String::new(),
        }
    }

    /// Whether the call is made within one that has waited its turn for an instance.
    pub(in crate::context) fn is_admitted(&self) -> bool {
        self.frame.as_ref().is_some_and(|frame| frame.is_admitted)
    }

    /// Returns how many calls of guests enclose this one.
    pub(in crate::context) fn depth(&self) -> u32 {
        self.frame.as_ref().map_or(0, |frame| frame.depth)
    }

    /// Returns the calls of guests that enclose this one, innermost first.
    pub(in crate::context) fn frames(&self) -> impl Iterator<Item = &Frame> {
        self.frame.iter().flat_map(|frame| frame.chain())
    }

    /// Whether this call is part of an aspect's own advice, as opposed to a call that the advice proceeds with.
    pub(in crate::context) fn is_for_advice_of(&self, aspect: &Bean) -> bool {
        self.frames().any(|frame| {
            let is_proceeding = frame.join_point.as_ref().is_some_and(|point| point.is_proceeding());
            std::ptr::eq(&*frame.bean, aspect) && !is_proceeding
        })
    }

    /// Whether [`finish`](Self::finish) has anything to do.
    pub fn owns_instances(&self) -> bool {
        let owned = self.invocation.owned();
        owned.late_calls.any() || !owned.slots.lock().is_empty()
    }

    /// Ends the invocation: destroys the instances that it owns, each before those that it needs.
    pub async fn finish(self) {
        if let Some(policy) = self.invocation.owned().late_calls.policy_while_any() {
            policy.spawn(self.finish_after_late_calls());
            return;
        }
        while let Some(slot) = self.invocation.owned().take_next_to_destroy() {
            slot.destroy(&self.without_deadline()).await;
        }
    }

    fn finish_after_late_calls(self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.invocation.owned().late_calls.ended().await;
            self.finish().await;
        })
    }
}
