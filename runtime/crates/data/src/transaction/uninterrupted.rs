//! Work that runs in its caller's task, and moves to a task of its own if the caller gives up.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use wasmboot_config::policy::Policy;
use wasmboot_sandbox::BoxFuture;

pub(super) struct Uninterrupted<'a, T: Send + 'static> {
    /// This is `None` once the work is done. It is also taken while it is polled, so that a panic ends it.
    work: Option<BoxFuture<'static, T>>,
    policy: &'a Arc<Policy>,
}

impl<'a, T: Send + 'static> Uninterrupted<'a, T> {
    pub fn new(work: impl Future<Output = T> + Send + 'static, policy: &'a Arc<Policy>) -> Self {
        Self {
            work: Some(Box::pin(work)),
            policy,
        }
    }
}

impl<T: Send + 'static> Future for Uninterrupted<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(mut work) = self.work.take() else {
            return Poll::Pending;
        };
        let outcome = work.as_mut().poll(context);
        if outcome.is_pending() {
            self.work = Some(work);
        }
        outcome
    }
}

impl<T: Send + 'static> Drop for Uninterrupted<'_, T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            self.policy.try_spawn(work);
        }
    }
}
