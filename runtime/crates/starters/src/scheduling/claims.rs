//! How replicas agree on which of them makes a scheduled call.
//!
//! Every replica tries to claim the call when it is due, and the first one wins. The winner holds a lease on the job until
//! the call ends, and nobody can claim the job again before it is next due. Calls are claimed one by one, and not by an
//! elected leader, so that none is missed while a dead leader's lease runs out.

use std::time::Duration;

use async_trait::async_trait;

use wasmboot_config::diagnostics::BoxError;

/// How long a job stays blocked after its replica has died during a call.
pub const LEASE: Duration = Duration::from_secs(15);

/// A schedule as the replicas know it.
pub struct Job {
    /// `application/bean/function`.
    pub name: String,
    /// The schedule as text. When that changes, the stored time of the next call is ignored.
    pub rule: String,
    /// A random id for this replica.
    pub holder: String,
}

/// Storage for claims that all replicas share.
///
/// Due times are microseconds since 1970, by the replicas' clocks. Leases expire by the server's clock.
#[async_trait]
pub trait ClaimStore: Send + Sync {
    /// Called while planning if there is a job, so that the store is opened before the beans start.
    fn prepare(&self) {}

    /// Claims the call at `due` with a lease, and stores `next` as the time of the following one.
    ///
    /// Returns `None` on success. If another replica has the claim, it returns the time at which the job is next due.
    async fn claim(&self, job: &Job, due: i64, next: i64) -> Result<Option<i64>, BoxError>;

    /// Renews this replica's lease, or releases it if `lease` is zero. The job is next due no earlier than `next`.
    async fn update_lease(&self, job: &Job, lease: Duration, next: i64) -> Result<(), BoxError>;
}
