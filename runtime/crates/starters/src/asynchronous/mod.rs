//! `asynchronous`: a call returns at once and runs in the background, with its caller's principal and locale.

mod interceptor;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use interceptor::Worker;
use settings::AsyncFunctionSettings;
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::{Context, Function, until};
use wasmboot_core::starter::{Planning, Setup, Starter};
use wasmboot_sandbox::Type;

/// Inside the check of roles, whose refusal must reach the caller. All other advice runs in the background.
const ORDER: i32 = 200;

#[derive(Default)]
pub struct AsyncStarter {
    /// The number of calls that are queued or running.
    pending_calls: watch::Sender<usize>,
    /// Workers start after the refresh, so that no call runs concurrently with it. Until then their queues only fill.
    unstarted_workers: Mutex<Vec<Worker>>,
    workers: Mutex<JoinSet<()>>,
    cancellation: CancellationToken,
}

#[async_trait]
impl Starter for AsyncStarter {
    const NAME: &'static str = "asynchronous";
    /// It stops after requests and schedules, which make asynchronous calls, and before the data sources that those use.
    const PHASE: i32 = 10;

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = AsyncFunctionSettings;

    fn new(_: &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let starter = Arc::new(Self::default());
        let for_hook = starter.clone();
        setup.before_destroy(move || for_hook.clone().cancel_pending_calls());
        Some(starter)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        for (bean, ()) in plan.beans() {
            // All functions of a bean share one queue, so that its calls start in order.
            let mut queue = None;
            for function in Function::<AsyncFunctionSettings>::of_bean(bean) {
                let asynchronous = &function.settings.asynchronous;
                if !asynchronous.value {
                    continue;
                }
                let checked = check_signature(function).map_err(|problem| problem.at(&asynchronous.place));
                if plan.ok_or_report(bean, checked).is_none() {
                    continue;
                }
                let queue = queue.get_or_insert_with(|| {
                    let (interceptor, worker) = interceptor::queue(bean, self.pending_calls.clone());
                    self.unstarted_workers.lock().push(worker);
                    Arc::new(interceptor)
                });
                plan.advise_detached(function, ORDER, "asynchronous", queue.clone());
            }
        }
    }

    fn start(self: &Arc<Self>, context: &Context) {
        for worker in self.unstarted_workers.lock().drain(..) {
            let running = worker.run(self.cancellation.clone());
            context.policy().spawn_in(&mut self.workers.lock(), running);
        }
    }

    async fn stop(&self, deadline: Option<Instant>) {
        if self.workers.lock().is_empty() {
            return;
        }
        let mut pending_calls = self.pending_calls.subscribe();
        let drained = async { _ = pending_calls.wait_for(|count| *count == 0).await };
        until(deadline, drained).await;
    }
}

impl AsyncStarter {
    async fn cancel_pending_calls(self: Arc<Self>) {
        let unfinished = *self.pending_calls.borrow();
        if unfinished > 0 {
            tracing::warn!("Asynchronous calls that did not finish in time are dropped: {unfinished}");
        }
        self.unstarted_workers.lock().clear();
        let mut workers = std::mem::take(&mut *self.workers.lock());
        self.cancellation.cancel();
        while workers.join_next().await.is_some() {}
    }
}

fn check_signature(function: Function<'_, AsyncFunctionSettings>) -> Result<(), Problem> {
    let signature = function.signature();
    let returns_a_value = match &signature.result {
        None => false,
        Some(Type::Result(sides)) => sides[0].is_some(),
        Some(_) => true,
    };
    if returns_a_value {
        let message =
            format!("{function} is `asynchronous`, so its caller cannot get its result, and it is {signature}");
        return Err(Problem::error("type-mismatch", message)
            .fix("let it return nothing or a result<_, …>, and publish an event with what it finds"));
    }
    function.require_plain_values("asynchronous")
}
