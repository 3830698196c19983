//! `asynchronous`: a call returns at once, and is made in the background, with its caller's principal and locale.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::tenancy;
use wasmboot_core::context::{
    Bean, Call, Context, Failure, Function, Interceptor, Position, Reply, Round, Service, lock, until,
};
use wasmboot_core::plan::Scope;
use wasmboot_sandbox::{Builder, Shape, Type};

/// About what a call takes beside its arguments.
const CALL_BYTES: usize = 1024;

#[derive(Default)]
pub struct Background {
    /// The calls that are waiting or running.
    pending: watch::Sender<usize>,
    /// Until the refresh is over they only fill, so that nothing runs beside it.
    unopened: Mutex<Vec<Worker>>,
    workers: Mutex<JoinSet<()>>,
}

/// One bean's calls, in the order they were made.
struct Queue {
    sender: mpsc::UnboundedSender<(Call, Ticket)>,
    pending: watch::Sender<usize>,
    load: Arc<Load>,
}

struct Worker {
    receiver: mpsc::UnboundedReceiver<(Call, Ticket)>,
    at_a_time: usize,
}

/// What a bean's pending calls amount to.
#[derive(Default)]
struct Load {
    calls: AtomicUsize,
    bytes: AtomicUsize,
}

/// Counts a call as pending.
struct Ticket {
    pending: watch::Sender<usize>,
    load: Arc<Load>,
    bytes: usize,
    _held: tenancy::Charge,
}

#[async_trait]
impl Service for Background {
    fn plan(&self, round: &mut Round<'_>) {
        for bean in round.beans {
            let mut queue = None;
            for function in Function::all_of(bean).filter(|function| *function.settings.asynchronous) {
                if round
                    .keep(
                        bean,
                        check(function).map_err(|problem| problem.at(&function.settings.asynchronous.place)),
                    )
                    .is_some()
                {
                    let queue = queue.get_or_insert_with(|| self.queue(bean));
                    round.advise(
                        bean,
                        function.id,
                        Position::Async,
                        "asynchronous".to_owned(),
                        queue.clone(),
                    );
                }
            }
        }
    }

    fn start(&self, _: &Context) {
        for worker in lock(&self.unopened).drain(..) {
            lock(&self.workers).spawn(tenancy::inherit(worker.run()));
        }
    }

    async fn stop(&self, deadline: Option<Instant>) {
        let (mut pending, has_started) = (self.pending.subscribe(), !lock(&self.workers).is_empty());
        if has_started {
            until(deadline, async { pending.wait_for(|count| *count == 0).await.is_ok() }).await;
        }
    }

    async fn end(&self) {
        let (mut workers, left) = (std::mem::take(&mut *lock(&self.workers)), *self.pending.borrow());
        if left > 0 {
            tracing::warn!("The time for asynchronous calls ran out, so those that were left are dropped: {left}");
        }
        lock(&self.unopened).clear();
        workers.shutdown().await;
    }
}

impl Background {
    fn queue(&self, bean: &Bean) -> Arc<Queue> {
        let ((sender, receiver), definition) = (mpsc::unbounded_channel(), &bean.definition);
        // Calls that waited for an instance instead would use up their time doing so.
        let is_single = matches!(definition.scope, Scope::Singleton | Scope::Application)
            && !definition.world.is_concurrent
            && !definition.bodies.is_empty();
        let at_a_time = if is_single {
            1
        } else {
            definition.settings.pool.max.get() as usize
        };
        lock(&self.unopened).push(Worker { receiver, at_a_time });
        Arc::new(Queue {
            sender,
            pending: self.pending.clone(),
            load: Arc::default(),
        })
    }
}

fn check(function: Function<'_>) -> Result<(), Problem> {
    let signature = function.signature();
    match &signature.result {
        None => function.refuse_handles("asynchronous"),
        Some(Type::Result(sides)) if sides[0].is_none() => function.refuse_handles("asynchronous"),
        Some(_) => Err(Problem::error(
            "type-mismatch",
            format!("{function} is `asynchronous`, so its caller cannot get its result, and it is {signature}"),
        )
        .fix("let it return nothing or a result<_, …>, and publish an event with what it finds")),
    }
}

impl Worker {
    async fn run(mut self) {
        let mut running = JoinSet::new();
        while let Some((call, ticket)) = self.receiver.recv().await {
            while running.try_join_next().is_some() {}
            if running.len() >= self.at_a_time {
                running.join_next().await;
            }
            running.spawn(tenancy::inherit(async move {
                call.run_unattended("An asynchronous call failed: ").await;
                drop(ticket);
            }));
        }
    }
}

#[async_trait]
impl Interceptor for Queue {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let (limits, bytes) = (call.bean.definition.settings.limits, call.arguments.size());
        let held = tenancy::charge_memory(bytes + CALL_BYTES)
            .map_err(|exceeded| Failure::refused(&call.bean, exceeded.to_string()).coded("overloaded"))?;
        let ticket = Ticket {
            _held: held,
            pending: self.pending.clone(),
            load: self.load.clone(),
            bytes,
        };
        self.pending.send_modify(|count| *count += 1);
        let (calls, held) = (
            self.load.calls.fetch_add(1, Ordering::Relaxed),
            self.load.bytes.fetch_add(bytes, Ordering::Relaxed),
        );
        if calls >= limits.queue as usize || (held + bytes) as u64 > limits.memory.0 {
            let failure = Failure::refused(&call.bean, "its asynchronous calls that are pending are at its limits");
            return Err(failure.coded("overloaded").fix(format!(
                "raise `limits.queue` or `limits.memory` in [beans.{}]",
                call.bean()
            )));
        }

        // Zeroes are the `ok` of a result.
        let reply = call.reply_with(Builder::new(&Shape::of_all(call.signature().results()), 0).finish());
        call.caller = call.caller.detached();
        self.sender
            .send((call, ticket))
            .map_err(|unsent| Failure::refused(&unsent.0.0.bean, "its context is closing"))?;
        Ok(reply)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.load.calls.fetch_sub(1, Ordering::Relaxed);
        self.load.bytes.fetch_sub(self.bytes, Ordering::Relaxed);
        self.pending.send_modify(|count| *count -= 1);
    }
}
