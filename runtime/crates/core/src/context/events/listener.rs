//! A function that listens: which events it wants, and how they become its arguments.

use std::sync::{Arc, Mutex, Weak};

use minijinja::context;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::Event;
use crate::context::sharing::Portions;
use crate::context::{Bean, Call, Caller, Context, Failure, lock};
use crate::plan::advice::Phase;
use crate::plan::{Expression, ListenSettings};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Located, Order, Shorthand};
use wasmboot_config::tenancy::{self, Charge};
use wasmboot_sandbox::{FunctionId, Type, Values};

/// What an event in a queue takes beside its values.
const QUEUED: usize = 1024;

pub(in crate::context) struct Listener {
    bean: Weak<Bean>,
    function: FunctionId,
    event: String,
    wants_text: bool,
    condition: Option<Expression>,
    phase: Option<Phase>,
    queue: Option<Queue>,
}

struct Queue {
    sender: mpsc::Sender<(Values, Caller, Charge)>,
    /// Taken by the task that works it off.
    receiver: Mutex<Option<mpsc::Receiver<(Values, Caller, Charge)>>>,
}

impl Listener {
    /// All of a context's listeners, in their order.
    pub fn all(context: &Context, problems: &mut Problems) -> Vec<Arc<Self>> {
        let mut listeners = Vec::new();
        for bean in context.beans() {
            let mut functions: Vec<_> = bean.definition.functions.iter().collect();
            functions.sort_by_key(|(function, _)| (function.port, function.function));
            for (function, settings) in functions
                .into_iter()
                .filter_map(|(function, settings)| Some((*function, settings.listen.as_ref()?)))
            {
                let order = settings.0.order.map_or(bean.definition.order(), Order::Ordered);
                let listener =
                    problems.keep(Self::new(bean, function, settings).map_err(|problem| problem.at(&settings.place)));
                listeners.extend(listener.map(|listener| ((order, bean.position), Arc::new(listener))));
            }
        }
        listeners.sort_by_key(|(order, _)| *order);
        listeners.into_iter().map(|(_, listener)| listener).collect()
    }

    fn new(
        bean: &Arc<Bean>,
        function: FunctionId,
        settings: &Located<Shorthand<ListenSettings>>,
    ) -> Result<Self, Problem> {
        let (Shorthand(settings), (name, signature)) = (&settings.value, bean.definition.world.exported(function));
        let subject = format!("`{name}` of `{}`", bean.name());
        if settings.event.is_empty() {
            return Err(
                Problem::error("invalid-value", format!("{subject} listens, but to no event"))
                    .fix("set `listen.event`"),
            );
        }
        let fits =
            matches!(signature.params.as_slice(), [] | [_] | [Type::String, _]) && signature.handles().is_empty();
        if !fits {
            return Err(Problem::error(
                "type-mismatch",
                format!("{subject} cannot be a listener, since it is {signature}"),
            )
            .fix("let it take nothing, the payload, or the event's name and the payload, without resources"));
        }
        let condition = settings
            .condition
            .as_ref()
            .map(|text| Expression::parse(text).map_err(|problem| problem.at(&text.place)));
        Ok(Self {
            bean: Arc::downgrade(bean),
            function,
            event: settings.event.clone(),
            wants_text: settings.json,
            phase: settings.phase,
            condition: condition.transpose()?,
            queue: settings.queue.map(|capacity| {
                let (sender, receiver) = mpsc::channel(capacity.get() as usize);
                let receiver = Mutex::new(Some(receiver));
                Queue { sender, receiver }
            }),
        })
    }

    /// A bean that has been replaced no longer listens.
    pub fn is_reachable(&self) -> bool {
        self.bean.upgrade().is_some_and(|bean| !bean.is_replaced())
    }

    pub(super) async fn hear(
        self: &Arc<Self>,
        event: &Event,
        caller: &Caller,
        queued: &watch::Sender<usize>,
    ) -> Result<(), Failure> {
        let is_wanted = self
            .event
            .strip_suffix('*')
            .map_or(self.event == event.name, |start| event.name.starts_with(start));
        // A destroyed bean is never called.
        let Some(bean) = self.bean.upgrade().filter(|bean| is_wanted && !bean.is_closed()) else {
            return Ok(());
        };
        let Some(arguments) = self.arguments(&bean, event)? else {
            return Ok(());
        };
        match (self.phase, caller.units().first()) {
            (Some(phase), Some(unit)) => {
                let (listener, theirs, queued) = (self.clone(), bean.clone(), queued.clone());
                let bytes = arguments.size();
                let work = move |caller| async move { listener.deliver(theirs, arguments, &caller, &queued).await };
                unit.register(phase, bytes, work)
                    .map_err(|error| Failure::refused(&bean, error.to_string()))
            }
            (Some(Phase::AfterRollback), None) => Ok(()),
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
        let Some(queue) = &self.queue else {
            return Call::new(bean, self.function, arguments, caller.clone())
                .ask::<Value>()
                .await
                .map(drop);
        };
        let room = queue.sender.try_reserve().map_err(|error| match error {
            mpsc::error::TrySendError::Closed(()) => Failure::refused(&bean, "its context is closing"),
            _ => Failure::refused(
                &bean,
                format!("its queue of {} events is full", queue.sender.max_capacity()),
            )
            .fix("raise its `listen.queue`"),
        })?;
        let charge = match caller.visitor().and_then(|visitor| visitor.tenancy()) {
            Some(visiting) => Portions::of(&visiting.account)
                .place_in(std::ptr::from_ref(queue).addr(), queue.sender.max_capacity())
                .map_err(|_| format!("the tenant {} has filled its part of the queue", visiting.name())),
            None => tenancy::charge_memory(arguments.size() + QUEUED).map_err(|exceeded| exceeded.to_string()),
        };
        let charge = charge.map_err(|reason| Failure::refused(&bean, reason))?;
        queued.send_modify(|count| *count += 1);
        room.send((arguments, caller.detached(), charge));
        Ok(())
    }

    /// `None` if its condition does not hold.
    fn arguments(&self, bean: &Bean, event: &Event) -> Result<Option<Values>, Failure> {
        let (name, signature) = bean.definition.world.exported(self.function);
        let fail = |reason: String| Failure::failed(bean, reason).in_function(name);
        if let Some(condition) = &self.condition {
            let variables = context! { name => event.name.as_str(), event => minijinja::value::Serde(&event.payload) };
            if !condition.holds(variables).map_err(|reason| {
                fail(format!(
                    "its condition cannot be evaluated for `{}`: {reason}",
                    event.name
                ))
            })? {
                return Ok(None);
            }
        }
        let payload = if self.wants_text {
            json!(event.payload.to_string())
        } else {
            event.payload.clone()
        };
        let both = [json!(event.name), payload];
        let arguments = Values::from_json(&signature.params, &both[both.len() - signature.params.len()..]);
        arguments
            .map(Some)
            .map_err(|reason| fail(format!("the payload of `{}` does not fit: {reason}", event.name)))
    }

    pub(super) fn work_off_queue(&self, queued: watch::Sender<usize>) -> Option<JoinHandle<()>> {
        let mut receiver = lock(&self.queue.as_ref()?.receiver).take()?;
        let (bean, function) = (self.bean.clone(), self.function);
        Some(tenancy::spawn(async move {
            while let (Some((arguments, caller, _charge)), Some(bean)) = (receiver.recv().await, bean.upgrade()) {
                Call::new(bean, function, arguments, caller).run_unattended("").await;
                queued.send_modify(|count| *count -= 1);
            }
        }))
    }
}
