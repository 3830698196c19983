//! A function that listens: which events it wants, and how they become its arguments.

use std::sync::{Arc, Weak};

use minijinja::context;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::Event;
use crate::context::sharing::TenantShares;
use crate::context::{Bean, Call, Caller, Context, Failure};
use crate::plan::advice::TransactionPhase;
use crate::plan::{Expression, ListenSettings};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Order;
use wasmboot_config::policy::{Charge, Policy};
use wasmboot_sandbox::{FunctionId, Type, Values};

/// The bytes that an event in a queue takes beside its values.
const QUEUED_EVENT_OVERHEAD: usize = 1024;

pub(in crate::context) struct Listener {
    bean: Weak<Bean>,
    function: FunctionId,
    /// An event's name, or the start of names and `*`.
    pattern: String,
    /// Whether it takes the payload as JSON text.
    takes_json_text: bool,
    condition: Option<Expression>,
    /// The phase of the publisher's transaction that it waits for.
    phase: Option<TransactionPhase>,
    queue: Option<Queue>,
}

struct Queue {
    sender: mpsc::Sender<QueuedEvent>,
    /// The worker takes it when it starts.
    receiver: Mutex<Option<mpsc::Receiver<QueuedEvent>>>,
}

struct QueuedEvent {
    arguments: Values,
    caller: Caller,
    _charge: Charge,
}

impl Listener {
    /// Returns all of a context's listeners, in their order.
    pub fn all(context: &Context, problems: &mut Problems) -> Vec<Arc<Self>> {
        let mut listeners = Vec::new();
        for bean in context.beans() {
            let definition = &bean.definition;
            for function in definition.world.exported_functions() {
                let Some(listen) = definition.functions.get(&function).and_then(|own| own.listen.as_ref()) else {
                    continue;
                };
                let order = listen.0.order.map_or(definition.order(), Order::Ordered);
                match Self::new(bean, function, &listen.0) {
                    Ok(listener) => listeners.push(((order, bean.position), Arc::new(listener))),
                    Err(problem) => problems.push(problem.at(&listen.place)),
                }
            }
        }
        listeners.sort_by_key(|(order, _)| *order);
        listeners.into_iter().map(|(_, listener)| listener).collect()
    }

    fn new(bean: &Arc<Bean>, function: FunctionId, settings: &ListenSettings) -> Result<Self, Problem> {
        let signature = bean.signature(function);
        let subject = format!("`{}` of `{}`", bean.function_name(function), bean.name());
        if settings.event.is_empty() {
            let message = format!("{subject} listens, but to no event");
            return Err(Problem::error("invalid-value", message).fix("set `listen.event`"));
        }
        if !matches!(signature.params.as_slice(), [] | [_] | [Type::String, _]) || !signature.handles().is_empty() {
            let message = format!("{subject} cannot be a listener, since it is {signature}");
            return Err(Problem::error("type-mismatch", message)
                .fix("let it take nothing, the payload, or the event's name and the payload, without resources"));
        }
        let condition = match &settings.condition {
            Some(text) => Some(Expression::compile(text, bean.policy()).map_err(|problem| problem.at(&text.place))?),
            None => None,
        };
        Ok(Self {
            bean: Arc::downgrade(bean),
            function,
            pattern: settings.event.clone(),
            takes_json_text: settings.json,
            phase: settings.phase,
            condition,
            queue: settings.queue.map(|capacity| Queue::new(capacity.get() as usize)),
        })
    }

    /// A bean that has been replaced does not listen.
    pub fn is_reachable(&self) -> bool {
        self.bean.upgrade().is_some_and(|bean| !bean.is_replaced())
    }

    fn listens_to(&self, name: &str) -> bool {
        match self.pattern.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => self.pattern == name,
        }
    }

    /// Delivers an event that the listener wants, now or in its phase of the publisher's transaction. `queued` counts
    /// the events in all queues of the context.
    pub(super) async fn notify(
        self: &Arc<Self>,
        event: &Event,
        caller: &Caller,
        queued: &watch::Sender<usize>,
    ) -> Result<(), Failure> {
        if !self.listens_to(&event.name) {
            return Ok(());
        }
        // A destroyed bean is never called.
        let Some(bean) = self.bean.upgrade().filter(|bean| !bean.is_closed()) else {
            return Ok(());
        };
        let Some(arguments) = self.arguments(&bean, event)? else {
            return Ok(());
        };
        match (self.phase, caller.transactions().first()) {
            (Some(phase), Some(transaction)) => {
                let bytes = arguments.size();
                let listener = self.clone();
                let callee = bean.clone();
                let queued = queued.clone();
                let deliver = move |caller| async move { listener.deliver(callee, arguments, &caller, &queued).await };
                let registered = transaction.register(phase, bytes, deliver);
                registered.map_err(|error| Failure::refused(&bean, error.to_string()))
            }
            (Some(TransactionPhase::AfterRollback), None) => Ok(()),
            _ => self.deliver(bean, arguments, caller, queued).await,
        }
    }

    async fn deliver(
        &self,
        bean: Arc<Bean>,
        arguments: Values,
        caller: &Caller,
        queued: &watch::Sender<usize>,
    ) -> Result<(), Failure> {
        if let Some(queue) = &self.queue {
            return queue.push(&bean, arguments, caller, queued);
        }
        let call = Call::new(bean, self.function, arguments, caller.clone());
        call.invoke::<Value>().await?;
        Ok(())
    }

    /// Returns `None` if the listener's condition does not hold.
    fn arguments(&self, bean: &Bean, event: &Event) -> Result<Option<Values>, Failure> {
        let name = &event.name;
        let fail = |reason: String| Failure::failed(bean, reason).in_function(bean.function_name(self.function));
        if let Some(condition) = &self.condition {
            let variables = context! { name => name.as_str(), event => minijinja::value::Serde(&event.payload) };
            let holds = condition.holds(variables);
            if !holds.map_err(|error| fail(format!("its condition cannot be evaluated for `{name}`: {error}")))? {
                return Ok(None);
            }
        }
        let payload = if self.takes_json_text {
            json!(event.payload.to_string())
        } else {
            event.payload.clone()
        };
        // The function takes none of these, the last, or both.
        let all = [json!(name), payload];
        let parameters = &bean.signature(self.function).params;
        match Values::from_json(parameters, &all[all.len() - parameters.len()..]) {
            Ok(arguments) => Ok(Some(arguments)),
            Err(error) => Err(fail(format!("the payload of `{name}` does not fit: {error}"))),
        }
    }

    /// Starts the task that delivers the queued events, if the listener has a queue.
    pub(super) fn spawn_worker(&self, queued: watch::Sender<usize>, policy: &Arc<Policy>) -> Option<JoinHandle<()>> {
        let mut receiver = self.queue.as_ref()?.receiver.lock().take()?;
        let bean = self.bean.clone();
        let function = self.function;
        Some(policy.spawn(async move {
            while let Some(event) = receiver.recv().await
                && let Some(bean) = bean.upgrade()
            {
                let call = Call::new(bean, function, event.arguments, event.caller);
                call.run_and_log("").await;
                queued.send_modify(|count| *count -= 1);
            }
        }))
    }
}

impl Queue {
    fn new(capacity: usize) -> Self {
        let (sender, receiver) = mpsc::channel(capacity);
        Self {
            sender,
            receiver: Mutex::new(Some(receiver)),
        }
    }

    fn push(
        &self,
        bean: &Bean,
        arguments: Values,
        caller: &Caller,
        queued: &watch::Sender<usize>,
    ) -> Result<(), Failure> {
        let permit = self.sender.try_reserve().map_err(|error| match error {
            TrySendError::Closed(()) => Failure::refused(bean, "its context is closing"),
            TrySendError::Full(()) => {
                let reason = format!("its queue of {} events is full", self.sender.max_capacity());
                Failure::refused(bean, reason).fix("raise its `listen.queue`")
            }
        })?;
        let charge = self.charge(bean, &arguments, caller)?;
        queued.send_modify(|count| *count += 1);
        permit.send(QueuedEvent {
            arguments,
            caller: caller.detached(),
            _charge: charge,
        });
        Ok(())
    }

    /// An event that a tenant's call has caused in the host counts against that tenant's share of the queue.
    fn charge(&self, bean: &Bean, arguments: &Values, caller: &Caller) -> Result<Charge, Failure> {
        let Some(tenant) = caller.calling_tenant().and_then(|tenant| tenant.while_running()) else {
            let charge = bean.policy().charge_memory(arguments.size() + QUEUED_EVENT_OVERHEAD);
            return charge.map_err(|exceeded| Failure::refused(bean, exceeded.to_string()));
        };
        let address = std::ptr::from_ref(self).addr();
        let charge = TenantShares::of(&tenant.account).charge_queue_entry(address, self.sender.max_capacity());
        charge.map_err(|_| {
            Failure::refused(
                bean,
                format!("the tenant {} has filled its part of the queue", tenant.name()),
            )
        })
    }
}
