//! Starts the tasks and threads that work for an application.
//!
//! `clippy.toml` bans the other ways to do that. Work that was started in one of them would still have its quotas and
//! its confinement, since it holds the policy. But it would take more than its share of the processors, and would write
//! to the host's log.

#![expect(clippy::disallowed_methods, reason = "all other code spawns through this module")]

use std::io;
use std::sync::Arc;

use futures_util::future::Either;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::{AbortHandle, JoinHandle, JoinSet};

use super::scheduler::Polls;
use super::{Account, Policy};

tokio::task_local! {
    static AMBIENT: Arc<Policy>;
}

/// The restricted policy that the current task or thread was started with. This is only for code that has no argument
/// to carry a policy, such as the log's subscriber or a destructor. Never base a limit on it.
// It is not inlined, because a guest's stack may have moved to another thread since the previous call.
#[inline(never)]
pub fn ambient() -> Option<Arc<Policy>> {
    AMBIENT.try_with(Arc::clone).ok()
}

impl Policy {
    /// Whether its tasks share the processors by permits. Its work then needs a task of its own, and cannot be polled
    /// in another application's task.
    #[inline]
    pub fn schedules_tasks(&self) -> bool {
        self.account.scheduler.is_some()
    }

    /// Starts a task. It must be called within a Tokio runtime.
    pub fn spawn<T: Send + 'static>(self: &Arc<Self>, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        tokio::spawn(self.schedule(work))
    }

    /// Starts a task if there is a runtime, which a destructor cannot count on.
    pub fn try_spawn<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        Some(Handle::try_current().ok()?.spawn(self.schedule(work)))
    }

    /// Starts a task in a set.
    pub fn spawn_in<T: Send + 'static>(
        self: &Arc<Self>,
        tasks: &mut JoinSet<T>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> AbortHandle {
        tasks.spawn(self.schedule(work))
    }

    /// Starts a task that may hold its thread for long between two awaits, as reading a new manifest does.
    pub fn spawn_slow<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        tokio::spawn(self.schedule_with(work, Polls::MayBlock))
    }

    /// Starts a thread with a name.
    pub fn spawn_thread<T: Send + 'static>(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<std::thread::JoinHandle<T>> {
        let policy = self.clone();
        std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || policy.enter(work))
    }

    /// Runs blocking work on Tokio's threads for that. A restricted policy has only a few of them at a time, and work
    /// keeps its thread even if the caller stops waiting. A panic is passed on to the caller.
    pub fn run_blocking<T, F>(self: &Arc<Self>, work: F) -> impl Future<Output = T> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let scheduler = self.account.scheduler.as_ref();
        let restriction = scheduler.map(|scheduler| (self.clone(), scheduler.blocking_threads.clone()));
        async move {
            let running = match restriction {
                Some((policy, threads)) => {
                    let permit = threads.acquire_owned().await;
                    tokio::task::spawn_blocking(move || {
                        let _permit = permit;
                        policy.enter(work)
                    })
                }
                None => tokio::task::spawn_blocking(work),
            };
            match running.await {
                Ok(output) => output,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                // The runtime is shutting down, and this task with it.
                Err(_) => std::future::pending().await,
            }
        }
    }

    /// Schedules `work` under this policy, in a task that something else has started. It must not be awaited inside
    /// other scheduled work, because it waits for a permit.
    pub fn schedule<F: Future>(self: &Arc<Self>, work: F) -> impl Future<Output = F::Output> + use<F> {
        self.schedule_with(work, Polls::Short)
    }

    fn schedule_with<F: Future>(self: &Arc<Self>, work: F, polls: Polls) -> impl Future<Output = F::Output> + use<F> {
        match &self.account.scheduler {
            Some(scheduler) => {
                let scheduled = scheduler.own_tasks.clone().run(Box::pin(work), polls);
                Either::Left(AMBIENT.scope(self.clone(), scheduled))
            }
            None => Either::Right(work),
        }
    }

    /// Runs `work` on this thread with this policy as the ambient one. It does not wait for a permit.
    pub fn enter<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        if self.schedules_tasks() {
            AMBIENT.sync_scope(self.clone(), work)
        } else {
            work()
        }
    }
}

impl Account {
    /// Starts a task in which a shared bean works for this account. The account pays for its time on the processors,
    /// and in all else the task is the host's. It returns `None` if there is no runtime.
    pub fn spawn_shared_call<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        let runtime = Handle::try_current().ok()?;
        Some(match &self.scheduler {
            Some(scheduler) => runtime.spawn(scheduler.shared_calls.clone().run(Box::pin(work), Polls::Short)),
            None => runtime.spawn(work),
        })
    }
}

/// Runs blocking work on this thread. Another thread takes over its tasks meanwhile, if the runtime has several.
pub fn block_in_place<T>(work: impl FnOnce() -> T) -> T {
    if is_multi_threaded() {
        tokio::task::block_in_place(work)
    } else {
        work()
    }
}

pub(super) fn is_multi_threaded() -> bool {
    Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread)
}
