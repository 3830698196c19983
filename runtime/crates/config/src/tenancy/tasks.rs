//! Carries a tenancy into the tasks and threads that its work leads to. Whatever may run for a tenant is spawned
//! through here; `tests/structure.rs` holds that.

use std::sync::Arc;

use futures_util::future::Either;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::JoinHandle;

use super::{Account, Tenancy};

tokio::task_local! {
    static CURRENT: Arc<Tenancy>;
}

/// Not inlined, since a guest's stack may have moved to another thread since the last look.
#[inline(never)]
pub fn current() -> Option<Arc<Tenancy>> {
    CURRENT.try_with(Arc::clone).ok()
}

/// The whole of a task, which belongs to whoever makes it.
pub fn inherit<F: Future>(work: F) -> impl Future<Output = F::Output> {
    match current() {
        Some(tenancy) => Either::Left(tenancy.run(work)),
        None => Either::Right(work),
    }
}

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    match current() {
        Some(tenancy) => tokio::spawn(tenancy.run(work)),
        None => tokio::spawn(work),
    }
}

/// Runs work that blocks. A tenant has only a few of the threads for that at a time, also if it gives up waiting.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let tenancy = current();
    let thread = match &tenancy {
        Some(tenancy) => tenancy.account.turns.threads.clone().acquire_owned().await.ok(),
        None => None,
    };
    let working = tokio::task::spawn_blocking(move || {
        let _thread = thread;
        match tenancy {
            Some(tenancy) => tenancy.enter(work),
            None => work(),
        }
    });
    match working.await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is ending, and this task with it.
        Err(_) => std::future::pending().await,
    }
}

impl Tenancy {
    /// Makes `work` this tenant's. It must be the whole of a task, since it waits for the tenant's turn.
    pub fn run<F: Future>(self: Arc<Self>, work: F) -> impl Future<Output = F::Output> {
        let lane = self.account.turns.own.clone();
        CURRENT.scope(self, lane.run(Box::pin(work), false))
    }

    /// The same for work that may well hold its thread for long, as reading a new manifest does.
    pub fn run_warily<F: Future>(self: Arc<Self>, work: F, is_wary: bool) -> impl Future<Output = F::Output> {
        let lane = self.account.turns.own.clone();
        CURRENT.scope(self, lane.run(Box::pin(work), is_wary))
    }

    /// Makes `work` this tenant's, without any wait for turns. For a thread of its own.
    pub fn enter<T>(self: Arc<Self>, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self, work)
    }
}

impl Account {
    /// The whole of a task in which the host works for this tenant: a call of a shared bean. It is the host's in all
    /// but its turns. Those are apart from the tenant's own, so that a tenant that spins holds no shared bean up.
    pub fn visit<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        self.turns.visits.clone().run(Box::pin(work), false)
    }

    /// How long its tasks have run, without the threads that block.
    pub fn cpu_time(&self) -> std::time::Duration {
        self.turns.own.total() + self.turns.visits.total()
    }
}

/// Among a tenancy's parts if its version's latest start was quick.
pub struct QuickStart;

/// For a step of a start. In a quick one it runs here, since two hand-offs would take longer than it does. So whatever
/// in it may take long, although it did not the last time, must use `block_here`.
pub async fn run_start_step<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match current().is_some_and(|tenancy| tenancy.parts.get::<QuickStart>().is_some()) && has_other_threads() {
        true => work(),
        false => run_blocking(work).await,
    }
}

/// Another thread takes over the runtime's tasks meanwhile, if it has any.
pub fn block_here<T>(work: impl FnOnce() -> T) -> T {
    match has_other_threads() {
        true => tokio::task::block_in_place(work),
        false => work(),
    }
}

fn has_other_threads() -> bool {
    Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread)
}
