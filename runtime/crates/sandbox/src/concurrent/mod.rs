//! Instances of WASI 0.3 guests, which run many calls at a time.
//!
//! wasmtime cannot nest event loops, so each such instance runs its loop in a task of its own, and
//! receives calls through a channel. Values are passed as `Val`, since wasmtime's async calls take no images.

mod byte_stream;
mod imports;

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use wasmtime::component::{Accessor, GuestTaskId, Instance, Val};
use wasmtime::{AsContextMut, Result, Store, StoreContextMut, bail};

pub(super) use byte_stream::take_stream;
pub(super) use imports::forward;

use super::handle_accounting::count_concurrent_handles;
use super::state::State;
use super::{BackgroundHandler, FunctionId, ImportHandler, InstanceError, Program, Values};
use wasmboot_config::environment::BeanConfig;

/// A handle to such an instance, which lives until the last handle is dropped. A stream that the
/// instance is still writing to holds one.
#[derive(Clone)]
pub struct ConcurrentInstance {
    queue: mpsc::UnboundedSender<QueuedCall>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    is_retired: AtomicBool,
    /// A new configuration from post-processors, which the next call applies.
    config: Mutex<Option<Arc<BeanConfig>>>,
    /// Why its event loop failed.
    error: OnceLock<InstanceError>,
}

struct QueuedCall {
    function: FunctionId,
    arguments: Values,
    handler: Arc<dyn ImportHandler>,
    reply: oneshot::Sender<Values>,
}

/// The part of a store's state that only a concurrent instance has.
pub(super) struct ConcurrentState {
    calls: HashMap<GuestTaskId, Arc<dyn ImportHandler>>,
    background: BackgroundHandler,
    queue: mpsc::WeakUnboundedSender<QueuedCall>,
    shared: Arc<Shared>,
    /// When the event loop was last polled.
    last_poll: Instant,
    /// How long a guest may keep the event loop from its next poll.
    timeout: Duration,
}

impl ConcurrentInstance {
    pub(super) fn start(
        mut store: Store<State>,
        instance: Instance,
        program: Arc<Program>,
        background: BackgroundHandler,
        timeout: Duration,
    ) -> Self {
        let (queue, receiver) = mpsc::unbounded_channel();
        let shared = Arc::<Shared>::default();
        store.data_mut().concurrent = Some(Box::new(ConcurrentState {
            calls: HashMap::new(),
            background,
            queue: queue.downgrade(),
            shared: shared.clone(),
            last_poll: Instant::now(),
            timeout,
        }));
        let policy = store.data().policy.clone();
        policy.spawn(run_event_loop(store, instance, program, receiver, shared.clone()));
        Self { queue, shared }
    }

    pub async fn call(
        &self,
        function: FunctionId,
        arguments: Values,
        handler: Arc<dyn ImportHandler>,
    ) -> Result<Values, InstanceError> {
        let (reply, results) = oneshot::channel();
        _ = self.queue.send(QueuedCall {
            function,
            arguments,
            handler,
            reply,
        });
        if let Ok(results) = results.await {
            return Ok(results);
        }
        self.queue.closed().await;
        let error = self.shared.error.get().cloned();
        Err(error.unwrap_or_else(|| InstanceError::Unavailable("its instance has ended".to_owned())))
    }

    /// wasmtime cannot cancel one call. So after a time-out the instance gets no new ones, and ends with the last of the others.
    /// Returns `false` if it was already retired.
    pub fn retire(&self) -> bool {
        !self.shared.is_retired.swap(true, Ordering::AcqRel)
    }

    pub(super) fn configure(&self, config: Arc<BeanConfig>) {
        *self.shared.config.lock() = Some(config);
    }

    pub fn is_usable(&self) -> bool {
        !self.shared.is_retired.load(Ordering::Acquire) && !self.has_stopped()
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.shared.error.get().is_some()
    }
}

impl ConcurrentState {
    /// Returns the handler of the call that the running guest task belongs to. Work that continues after its call has
    /// returned gets the background handler.
    pub fn import_handler(store: &mut StoreContextMut<'_, State>) -> Option<Arc<dyn ImportHandler>> {
        store.data().concurrent.as_ref()?;
        let task = store.async_call_stack().ok().and_then(Iterator::last);
        let concurrent = store.data().concurrent.as_ref()?;
        task.and_then(|task| concurrent.calls.get(&task).cloned())
            .or_else(|| (concurrent.background)())
    }

    pub fn instance(&self) -> Option<ConcurrentInstance> {
        Some(ConcurrentInstance {
            queue: self.queue.upgrade()?,
            shared: self.shared.clone(),
        })
    }

    /// Stops a guest that computes without a pause. No other deadline applies once its call has returned.
    pub fn check_timeout(&self) -> Result<()> {
        if !self.timeout.is_zero() && self.last_poll.elapsed() > self.timeout {
            bail!("it computed for longer than `limits.timeout` without a pause");
        }
        Ok(())
    }
}

async fn run_event_loop(
    mut store: Store<State>,
    instance: Instance,
    program: Arc<Program>,
    mut queue: mpsc::UnboundedReceiver<QueuedCall>,
    shared: Arc<Shared>,
) {
    let outcome = {
        let mut event_loop = pin!(store.run_concurrent(async |accessor| {
            let mut calls = FuturesUnordered::new();
            std::future::poll_fn(|context| {
                with_state(accessor, |concurrent| concurrent.last_poll = Instant::now());
                accessor.with(|mut access| count_concurrent_handles(&mut access.as_context_mut()))?;
                while let Poll::Ready(queued) = queue.poll_recv(context) {
                    let Some(queued) = queued else {
                        return Poll::Ready(Ok(()));
                    };
                    calls.push(call(accessor, instance, &program, queued));
                }
                while let Poll::Ready(Some(outcome)) = calls.poll_next_unpin(context) {
                    outcome?;
                }
                Poll::Pending
            })
            .await
        }));
        let ticking = std::future::poll_fn(|context| {
            program.ticker.keep_awake();
            event_loop.as_mut().poll(context)
        });
        ticking.await
    };
    if let Err(error) = outcome.flatten() {
        let state = store.data();
        let error = InstanceError::from_wasmtime(state, error);
        if state
            .concurrent
            .as_ref()
            .is_some_and(|concurrent| concurrent.calls.is_empty())
        {
            tracing::error!(
                bean = &*state.bean,
                "It stopped while no call was running, so its state is lost: {error}"
            );
        }
        _ = shared.error.set(error);
    }
}

fn with_state(accessor: &Accessor<State>, change: impl FnOnce(&mut ConcurrentState)) {
    accessor.with(|mut access| access.data_mut().concurrent.as_deref_mut().map(change));
}

async fn call(accessor: &Accessor<State>, instance: Instance, program: &Program, queued: QueuedCall) -> Result<()> {
    let QueuedCall {
        function,
        arguments,
        handler,
        reply,
    } = queued;
    let (_, signature) = program.world.exported(function);
    let (export, (arguments, _charge)) = accessor.with(|mut access| {
        let mut store = access.as_context_mut();
        let concurrent = store.data().concurrent.as_ref();
        if let Some(config) = concurrent.and_then(|concurrent| concurrent.shared.config.lock().take()) {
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
    with_state(accessor, |concurrent| {
        _ = concurrent.calls.insert(task, handler.clone())
    });
    export.finish_call_concurrent(accessor, started).await?;
    // A new task may already have been given the same id.
    with_state(accessor, |concurrent| {
        if concurrent
            .calls
            .get(&task)
            .is_some_and(|current| Arc::ptr_eq(current, &handler))
        {
            concurrent.calls.remove(&task);
        }
    });
    let results =
        accessor.with(|mut access| Values::from_vals(signature.results(), &results, &mut access.as_context_mut()))?;
    _ = reply.send(results);
    Ok(())
}
