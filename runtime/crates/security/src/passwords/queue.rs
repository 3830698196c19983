//! Runs password hashes a few at a time, behind a bounded queue.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::{PasswordRefusal, Requester};
use wasmboot_config::policy::Policy;

/// This many hashes take a core about two seconds.
const MAX_WAITING_PER_CORE: usize = 64;

struct HashQueue {
    running: Arc<Semaphore>,
    /// It has a permit for each hash that runs or waits.
    admitted: Arc<Semaphore>,
}

impl HashQueue {
    /// Each hash occupies a core, and half of the cores stay free for other work.
    fn new(policy: &Policy) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let concurrency = cores.div_ceil(2).min(policy.caps.concurrent_hashes);
        Self {
            running: Arc::new(Semaphore::new(concurrency)),
            admitted: Arc::new(Semaphore::new(concurrency * (1 + MAX_WAITING_PER_CORE))),
        }
    }
}

/// `memory_kib` is what `work` allocates, and counts against the application's quota while it runs.
pub(super) async fn run<T: Send + 'static>(
    policy: &Arc<Policy>,
    memory_kib: u32,
    requester: Option<&Requester>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, PasswordRefusal> {
    // Each account has its own queue. In a shared one, a tenant could keep all others from logging in.
    let queue = policy.account.state.get_or_insert_with(|| HashQueue::new(policy));
    let Ok(admission) = queue.admitted.clone().try_acquire_owned() else {
        return Err(PasswordRefusal::Overloaded("too many are waiting for that".to_owned()));
    };
    let acquiring = queue.running.clone().acquire_owned();
    let permit = match requester {
        Some(requester) => requester.unless_disconnected(acquiring).await?,
        None => acquiring.await,
    };
    let charge = policy.memory.charge(u64::from(memory_kib) << 10);
    let charge = charge.map_err(|exceeded| PasswordRefusal::Overloaded(exceeded.to_string()))?;
    let hashing = policy.run_blocking(move || {
        // The thread cannot be interrupted, so it holds these even if this future is dropped.
        let _held = (admission, permit, charge);
        work()
    });
    Ok(hashing.await)
}
