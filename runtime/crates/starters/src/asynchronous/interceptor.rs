//! Queues one bean's asynchronous calls, and runs them in the order in which they were made.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use wasmboot_config::policy::{Charge, Policy};
use wasmboot_core::context::{Bean, Call, Failure, Interceptor, Reply};
use wasmboot_core::plan::Scope;
use wasmboot_sandbox::{Shape, ValuesBuilder};

/// An estimate of the memory that a queued call takes beside its arguments.
const CALL_OVERHEAD_BYTES: usize = 1024;

/// Replies at once, and sends the call to the bean's [`Worker`].
pub(super) struct AsyncInterceptor {
    sender: mpsc::UnboundedSender<(Call, PendingCall)>,
    backlog: Arc<Backlog>,
}

pub(super) struct Worker {
    receiver: mpsc::UnboundedReceiver<(Call, PendingCall)>,
    max_concurrency: usize,
    policy: Arc<Policy>,
}

/// A bean's calls that are queued or running.
struct Backlog {
    calls: AtomicUsize,
    bytes: AtomicUsize,
    /// The number of such calls of all beans, which a shutdown waits for.
    total_calls: watch::Sender<usize>,
}

/// Counts a call in the backlog until it is dropped.
struct PendingCall {
    backlog: Arc<Backlog>,
    bytes: usize,
    _memory: Charge,
}

/// Creates the two ends of a bean's queue.
pub(super) fn queue(bean: &Bean, total_calls: watch::Sender<usize>) -> (AsyncInterceptor, Worker) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let backlog = Arc::new(Backlog {
        calls: AtomicUsize::new(0),
        bytes: AtomicUsize::new(0),
        total_calls,
    });
    let worker = Worker {
        receiver,
        max_concurrency: max_concurrency(bean),
        policy: bean.policy().clone(),
    };
    (AsyncInterceptor { sender, backlog }, worker)
}

/// Surplus calls stay in the queue, because waiting for an instance would count against their time-out.
fn max_concurrency(bean: &Bean) -> usize {
    let definition = &bean.definition;
    let has_one_instance =
        matches!(definition.scope, Scope::Singleton | Scope::Application) && !definition.bodies.is_empty();
    if has_one_instance && !definition.world.is_concurrent {
        1
    } else {
        definition.settings.pool.nominal_size() as usize
    }
}

impl Worker {
    /// Runs calls until it is cancelled. It returns only once the running calls have been dropped, since that may leave
    /// late calls, which the shutdown must know of before it destroys the beans.
    pub async fn run(mut self, cancellation: CancellationToken) {
        let mut running = JoinSet::new();
        cancellation.run_until_cancelled(self.start_calls(&mut running)).await;
        self.receiver.close();
        running.shutdown().await;
    }

    async fn start_calls(&mut self, running: &mut JoinSet<()>) {
        while let Some((call, pending)) = self.receiver.recv().await {
            while running.try_join_next().is_some() {}
            if running.len() >= self.max_concurrency {
                running.join_next().await;
            }
            self.policy.spawn_in(running, async move {
                call.run_and_log("An asynchronous call failed: ").await;
                drop(pending);
            });
        }
    }
}

impl AsyncInterceptor {
    /// Adds a call to the backlog, unless that would exceed the bean's limits or the application's memory quota.
    fn admit(&self, call: &Call) -> Result<PendingCall, Failure> {
        let overloaded = |reason: String| Failure::refused(&call.bean, reason).with_code("overloaded");
        let bytes = call.arguments.size();
        let memory = call
            .bean
            .policy()
            .charge_memory(bytes + CALL_OVERHEAD_BYTES)
            .map_err(|exceeded| overloaded(exceeded.to_string()))?;

        // The call is counted before the check, so that concurrent calls cannot all pass it.
        self.backlog.total_calls.send_modify(|count| *count += 1);
        let calls_before = self.backlog.calls.fetch_add(1, Ordering::Relaxed);
        let bytes_before = self.backlog.bytes.fetch_add(bytes, Ordering::Relaxed);
        let pending = PendingCall {
            backlog: self.backlog.clone(),
            bytes,
            _memory: memory,
        };

        let limits = call.bean.definition.settings.limits;
        if calls_before >= limits.queue as usize || (bytes_before + bytes) as u64 > limits.memory.0 {
            let fix = format!("raise `limits.queue` or `limits.memory` in [beans.{}]", call.bean());
            return Err(overloaded("its queue of asynchronous calls is full".to_owned()).fix(fix));
        }
        Ok(pending)
    }
}

#[async_trait]
impl Interceptor for AsyncInterceptor {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let pending = self.admit(&call)?;
        // The function returns nothing or a `result<_, E>`, and a value of all zeroes is that result's `ok`.
        let ok = ValuesBuilder::new(&Shape::of_all(call.signature().results()), 0).finish();
        let reply = call.reply_with(ok);
        call.caller = call.caller.detached();
        match self.sender.send((call, pending)) {
            Ok(()) => Ok(reply),
            Err(mpsc::error::SendError((call, _))) => Err(Failure::refused(&call.bean, "its context is closing")),
        }
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        self.backlog.calls.fetch_sub(1, Ordering::Relaxed);
        self.backlog.bytes.fetch_sub(self.bytes, Ordering::Relaxed);
        self.backlog.total_calls.send_modify(|count| *count -= 1);
    }
}
