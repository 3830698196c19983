//! The ambient form of `policy`.

pub use crate::worker_process::{Answer, Trade, ask_the_host};

use std::sync::Arc;

use crate::diagnostics::Problem;
pub use crate::policy::{
    Account, Charge, Confinement as Fence, Limits as Bounds, Policy as Tenancy, QuickStart, Quota,
    QuotaExceeded as Exceeded, TokenBucket as Allowance, Tree, TypeMap as Parts, ambient as current,
    block_in_place as block_here,
};

impl Tenancy {
    pub fn new(account: Arc<Account>, fence: Fence) -> Arc<Self> {
        Self::restricted(account, fence)
    }

    pub fn bounds(&self) -> &Bounds {
        &self.limits
    }
}

pub fn or_process() -> Arc<Tenancy> {
    current().unwrap_or_else(|| Tenancy::process().clone())
}

pub fn charge_memory(bytes: usize) -> Result<Charge, Exceeded> {
    current().map_or(Ok(Charge::default()), |policy| policy.charge_memory(bytes))
}

pub fn charge_reading(bytes: usize) -> Result<(), Problem> {
    or_process().charge_configuration(bytes)
}

pub fn inherit<F: Future>(work: F) -> impl Future<Output = F::Output> {
    or_process().schedule(work)
}

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> tokio::task::JoinHandle<T> {
    or_process().spawn(work)
}

pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    or_process().run_blocking(work).await
}

pub async fn run_start_step<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    or_process().run_start_step(work).await
}
