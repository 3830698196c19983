//! Instances of WASI 0.3 guests, which run many calls at a time.
//!
//! wasmtime cannot nest event loops, so each such instance has a task of its own, which a channel
//! reaches. Values cross as `Val`, since wasmtime's async calls take no images.

mod bytes;
mod imports;

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{mpsc, oneshot};
use wasmtime::component::{Accessor, GuestTaskId, Instance, Val};
use wasmtime::{AsContextMut, Result, Store, StoreContextMut, format_err};

pub(super) use bytes::take_stream;
pub(super) use imports::forward;

use super::holdings::settle_concurrent;
use super::state::State;
use super::{Background, FunctionId, Outside, Program, Stop, Values};
use wasmboot_config::environment::BeanConfig;
use wasmboot_config::tenancy;

/// A handle to such an instance, which lives until the last handle is dropped. A stream that the
/// instance is still writing to holds one.
#[derive(Clone)]
pub struct Reactor {
    jobs: mpsc::UnboundedSender<Job>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    is_retired: AtomicBool,
    /// What post-processors made of its configuration, until its next call takes that.
    config: Mutex<Option<Arc<BeanConfig>>>,
    /// Why its event loop broke off.
    stop: OnceLock<Stop>,
}

struct Job {
    function: FunctionId,
    arguments: Values,
    outside: Arc<dyn Outside>,
    reply: oneshot::Sender<Values>,
}

/// What the store of such an instance keeps.
pub(super) struct Tasks {
    calls: HashMap<GuestTaskId, Arc<dyn Outside>>,
    background: Background,
    jobs: mpsc::WeakUnboundedSender<Job>,
    shared: Arc<Shared>,
    /// When the event loop last had its turn, and how long a guest may keep it from the next.
    last_turn: Instant,
    patience: Duration,
}

impl Reactor {
    pub(super) fn start(
        mut store: Store<State>,
        instance: Instance,
        program: Arc<Program>,
        background: Background,
        patience: Duration,
    ) -> Self {
        let ((jobs, queue), shared) = (mpsc::unbounded_channel(), Arc::<Shared>::default());
        store.data_mut().tasks = Some(Box::new(Tasks {
            calls: HashMap::new(),
            background,
            jobs: jobs.downgrade(),
            shared: shared.clone(),
            last_turn: Instant::now(),
            patience,
        }));
        tenancy::spawn(run(store, instance, program, queue, shared.clone()));
        Self { jobs, shared }
    }

    pub async fn call(
        &self,
        function: FunctionId,
        arguments: Values,
        outside: Arc<dyn Outside>,
    ) -> Result<Values, Stop> {
        let (reply, results) = oneshot::channel();
        _ = self.jobs.send(Job {
            function,
            arguments,
            outside,
            reply,
        });
        if let Ok(results) = results.await {
            return Ok(results);
        }
        self.jobs.closed().await;
        Err(self
            .shared
            .stop
            .get()
            .cloned()
            .unwrap_or(Stop::Unable("its instance has ended".to_owned())))
    }

    /// wasmtime cannot cancel one call. So after a time-out the instance gets no new ones, and ends with the last of the others.
    /// Gives whether it had not been retired before.
    pub fn retire(&self) -> bool {
        !self.shared.is_retired.swap(true, Ordering::AcqRel)
    }

    pub(super) fn configure(&self, config: Arc<BeanConfig>) {
        *self.shared.config.lock().unwrap_or_else(PoisonError::into_inner) = Some(config);
    }

    pub fn is_usable(&self) -> bool {
        !self.shared.is_retired.load(Ordering::Acquire) && !self.has_stopped()
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.shared.stop.get().is_some()
    }
}

impl Tasks {
    /// The call that the running guest task is part of. Work that goes on after its call has returned is part of none.
    pub fn outside(store: &mut StoreContextMut<'_, State>) -> Option<Arc<dyn Outside>> {
        store.data().tasks.as_ref()?;
        let task = store.async_call_stack().ok().and_then(Iterator::last);
        let tasks = store.data().tasks.as_ref()?;
        task.and_then(|task| tasks.calls.get(&task).cloned())
            .or_else(|| (tasks.background)())
    }

    pub fn reactor(&self) -> Option<Reactor> {
        Some(Reactor {
            jobs: self.jobs.upgrade()?,
            shared: self.shared.clone(),
        })
    }

    /// Ends a guest that computes without a pause. After its call has returned, no deadline would.
    pub fn check_patience(&self) -> Result<()> {
        match self.patience.is_zero() || self.last_turn.elapsed() <= self.patience {
            true => Ok(()),
            false => Err(format_err!(
                "it computed for longer than `limits.timeout` without a pause"
            )),
        }
    }
}

async fn run(
    mut store: Store<State>,
    instance: Instance,
    program: Arc<Program>,
    mut queue: mpsc::UnboundedReceiver<Job>,
    shared: Arc<Shared>,
) {
    let outcome = {
        let mut event_loop = pin!(store.run_concurrent(async |accessor| {
            let mut calls = FuturesUnordered::new();
            std::future::poll_fn(|context| {
                with_tasks(accessor, |tasks| tasks.last_turn = Instant::now());
                accessor.with(|mut access| settle_concurrent(&mut access.as_context_mut()))?;
                while let Poll::Ready(job) = queue.poll_recv(context) {
                    let Some(job) = job else { return Poll::Ready(Ok(())) };
                    calls.push(call(accessor, instance, &program, job));
                }
                while let Poll::Ready(Some(outcome)) = calls.poll_next_unpin(context) {
                    outcome?;
                }
                Poll::Pending
            })
            .await
        }));
        let ticking = std::future::poll_fn(|context| {
            let _running = program.ticker.enter();
            event_loop.as_mut().poll(context)
        });
        ticking.await
    };
    if let Err(error) = outcome.flatten() {
        let state = store.data();
        let stop = Stop::of(state, error);
        if state.tasks.as_ref().is_some_and(|tasks| tasks.calls.is_empty()) {
            tracing::error!(
                bean = &*state.bean,
                "It stopped while no call was running, so its state is lost: {stop}"
            );
        }
        _ = shared.stop.set(stop);
    }
}

fn with_tasks(accessor: &Accessor<State>, change: impl FnOnce(&mut Tasks)) {
    accessor.with(|mut access| access.data_mut().tasks.as_deref_mut().map(change));
}

async fn call(accessor: &Accessor<State>, instance: Instance, program: &Program, job: Job) -> Result<()> {
    let Job {
        function,
        arguments,
        outside,
        reply,
    } = job;
    let (_, signature) = program.world.exported(function);
    let (export, (arguments, _charge)) = accessor.with(|mut access| {
        let mut store = access.as_context_mut();
        let tasks = store.data().tasks.as_ref();
        if let Some(config) = tasks.and_then(|tasks| tasks.shared.config.lock().ok()?.take()) {
            store.data_mut().config = config;
        }
        let export = program.export(&mut store, instance, function)?;
        arguments
            .into_vals(&signature.params, &mut store)
            .map(|arguments| (export, arguments))
    })?;
    let mut results = vec![Val::Bool(false); signature.results().len()];
    let started = accessor.with(|access| export.start_call_concurrent(access, &arguments, &mut results))?;
    let task = started.task();
    with_tasks(accessor, |tasks| _ = tasks.calls.insert(task, outside.clone()));
    export.finish_call_concurrent(accessor, started).await?;
    // A new task may have got the same id already.
    with_tasks(accessor, |tasks| {
        if tasks.calls.get(&task).is_some_and(|known| Arc::ptr_eq(known, &outside)) {
            tasks.calls.remove(&task);
        }
    });
    _ = reply.send(
        accessor.with(|mut access| Values::of_vals(signature.results(), &results, &mut access.as_context_mut()))?,
    );
    Ok(())
}
