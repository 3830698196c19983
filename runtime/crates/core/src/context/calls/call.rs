//! One call of a bean's function, on its way through the interceptors.

use std::sync::Arc;

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::timing::Timing;
use super::{Caller, Failure, JoinPoint, Reply};
use crate::context::instances::Slot;
use crate::context::{Action, Bean};
use wasmboot_config::environment::Flat;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{FunctionId, RecycledFuture, Signature, SpareFutures, Values};

/// A running call, which can be moved to another task.
pub type CallFuture = RecycledFuture<Result<Values, Failure>>;

thread_local! {
    static SPARE_FUTURES: SpareFutures<Result<Values, Failure>> = const { SpareFutures::empty() };
}

/// Runs around a bean's calls, or answers them in place of a component.
///
/// An async closure that takes a [`Call`] is one too.
#[async_trait]
pub trait Interceptor: Send + Sync {
    /// Returns what [`Call::proceed`] or [`Call::reply`] returned.
    async fn intercept(&self, call: Call) -> Result<Reply, Failure>;
}

#[async_trait]
impl<F, Answer> Interceptor for F
where
    F: Fn(Call) -> Answer + Send + Sync,
    Answer: Future<Output = Result<Reply, Failure>> + Send,
{
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        self(call).await
    }
}

/// A call of a bean's function. Its values become JSON only when they are asked for.
pub struct Call {
    /// The bean that is called.
    pub bean: Arc<Bean>,
    pub(in crate::context) function: FunctionId,
    /// The arguments, in their canonical-ABI layout.
    #[doc(hidden)]
    pub arguments: Values,
    /// Who makes the call. Advice replaces it to add [`CallLocal`](super::CallLocal) values for the calls within.
    pub caller: Caller,
    /// The instance to call, if the bean is a prototype that has an owner.
    pub(in crate::context) slot: Option<Arc<Slot>>,
    /// The call that this one advises, if the callee is an aspect or an interceptor.
    pub(in crate::context) join_point: Option<Arc<JoinPoint>>,
    /// The index of the next interceptor in the function's chain.
    next_interceptor: usize,
    /// While this is held, the bean's context counts as busy.
    busy: Option<Arc<()>>,
    /// The policy of the tenant that makes the call, until the call has crossed to the host's task.
    tenant: Option<Arc<Policy>>,
}

impl Call {
    /// Makes a call that has not passed any interceptor. It goes to the bean's substitute, if there is one.
    #[doc(hidden)]
    #[inline]
    pub fn new(bean: Arc<Bean>, function: FunctionId, arguments: Values, caller: Caller) -> Self {
        let substitute = bean.substitute_function(function, caller.bean());
        let (callee, function, replaced) = match substitute {
            Some((substitute, function)) => (substitute, function, Some(bean)),
            None => (bean, function, None),
        };
        // A tenant's bean reaches one of the host's by calling it, or by having it as its substitute.
        let mut policies = caller.bean().into_iter().chain(replaced.as_deref()).map(Bean::policy);
        let tenant = policies.find(|policy| callee.is_isolated_from(policy)).cloned();
        Self {
            busy: callee.shared.busy.clone(),
            bean: callee,
            function,
            arguments,
            caller,
            slot: None,
            join_point: None,
            next_interceptor: 0,
            tenant,
        }
    }

    /// Says under which policy host code makes this call. That is needed if the bean may be one that a parent shares.
    #[doc(hidden)]
    #[must_use]
    pub fn made_under(mut self, policy: &Arc<Policy>) -> Self {
        if self.bean.is_isolated_from(policy) {
            self.tenant = Some(policy.clone());
        }
        self
    }

    /// Makes a call of the function `name` of an interface that the bean exports, with arguments as JSON.
    pub fn of_export(
        bean: &Arc<Bean>,
        interface: &str,
        name: &str,
        arguments: &[Value],
        caller: &Caller,
    ) -> Result<Self, Failure> {
        let Some(function) = bean.definition.world.exported_function(interface, name) else {
            return Err(Failure::refused(bean, format!("it does not export {interface}")));
        };
        let mut call = Self::new(bean.clone(), function, Values::default(), caller.clone());
        call.set_arguments(arguments)?;
        Ok(call)
    }

    /// The name of the bean that is called.
    pub fn bean(&self) -> &str {
        self.bean.name()
    }

    /// The full name of the function's interface. It is empty for a bare function.
    pub fn interface(&self) -> &str {
        let port = &self.bean.definition.world.exports[self.function.port];
        if port.is_bare { "" } else { port.name.as_str() }
    }

    /// The function's name.
    pub fn function(&self) -> &str {
        self.bean.function_name(self.function)
    }

    /// The function's parameters and result, with their types.
    #[doc(hidden)]
    pub fn signature(&self) -> &Signature {
        self.bean.signature(self.function)
    }

    /// Tells the instances of a prototype apart. It is `None` if the call will get a new one.
    #[doc(hidden)]
    pub fn instance_id(&self) -> Option<u128> {
        self.slot.as_ref().map(|slot| slot.id())
    }

    /// Whether this is the call of an aspect's or an interceptor's function, around another call.
    #[doc(hidden)]
    pub fn is_advice(&self) -> bool {
        self.join_point.is_some()
    }

    /// The function's `annotations`.
    pub fn annotations(&self) -> Vec<(&str, &str)> {
        let settings = self.bean.definition.functions.get(&self.function);
        pairs(settings.map(|settings| &settings.annotations))
    }

    /// The bean's `annotations`.
    pub fn bean_annotations(&self) -> Vec<(&str, &str)> {
        pairs(Some(&self.bean.definition.settings.annotations))
    }

    /// The names of its parameters, in the order of the arguments.
    pub fn parameters(&self) -> Vec<&str> {
        self.signature().names.iter().map(String::as_str).collect()
    }

    /// The `annotations` of the parameter of this name.
    pub fn parameter_annotations(&self, name: &str) -> Vec<(&str, &str)> {
        let index = self.signature().names.iter().position(|known| known == name);
        pairs(index.and_then(|index| self.bean.definition.parameter_annotations(self.function, index)))
    }

    /// The arguments as JSON. It fails if they hold resources.
    pub fn arguments(&self) -> Result<Vec<Value>, Failure> {
        let arguments = self.arguments.to_json(&self.signature().params);
        arguments.map_err(|error| self.fail(error.to_string()))
    }

    /// Replaces the arguments. It fails if they do not fit the function's type.
    pub fn set_arguments(&mut self, arguments: &[Value]) -> Result<(), Failure> {
        let values = Values::from_json(&self.signature().params, arguments);
        self.arguments = values.map_err(|error| self.fail(format!("the arguments do not fit: {error}")))?;
        Ok(())
    }

    /// A copy, to proceed more than once. There is none if the arguments hold resources.
    pub fn try_clone(&self) -> Option<Self> {
        Some(self.with_arguments(self.arguments.duplicate()?))
    }

    /// Returns a copy without any resources, for advice that runs after the call. It must not proceed.
    pub(in crate::context) fn snapshot(&self) -> Self {
        self.with_arguments(Values::from_bytes(self.arguments.bytes()))
    }

    fn with_arguments(&self, arguments: Values) -> Self {
        Self {
            bean: self.bean.clone(),
            arguments,
            caller: self.caller.clone(),
            slot: self.slot.clone(),
            join_point: self.join_point.clone(),
            busy: self.busy.clone(),
            tenant: self.tenant.clone(),
            ..*self
        }
    }

    /// Goes on to the next interceptor, or to the bean.
    pub async fn proceed(self) -> Result<Reply, Failure> {
        let bean = self.bean.clone();
        let function = self.function;
        let values = self.run().await?;
        Ok(Reply::new(bean, function, values))
    }

    /// Answers the call without proceeding. It fails if the result does not fit the function's
    /// type; for a function without one, it is ignored.
    pub fn reply(&self, result: Value) -> Result<Reply, Failure> {
        Reply::from_json(&self.bean, self.function, result)
    }

    /// Answers the call with values that must have the function's result type.
    #[doc(hidden)]
    pub fn reply_with(&self, values: Values) -> Reply {
        Reply::new(self.bean.clone(), self.function, values)
    }

    /// A failure of this call.
    pub fn fail(&self, reason: impl Into<String>) -> Failure {
        let failure = Failure::failed(&self.bean, reason).in_function(self.function());
        match &self.tenant {
            Some(tenant) => failure.seen_under(tenant),
            None => failure,
        }
    }

    /// Returns the `call` record of `wasmboot:extension/types`.
    pub(in crate::context) fn describe(&self) -> Value {
        let names = self.parameters().into_iter();
        let parameters: Vec<_> = names.map(|name| (name, self.parameter_annotations(name))).collect();
        json!({
            "bean": self.bean(),
            "interface": self.interface(),
            "function": self.function(),
            "annotations": self.annotations(),
            "beanAnnotations": self.bean_annotations(),
            "parameters": parameters,
        })
    }

    /// Like [`proceed`](Self::proceed), but returns the bare values. The future is boxed, since creating an instance
    /// leads to further calls.
    #[doc(hidden)]
    pub fn run(self) -> CallFuture {
        RecycledFuture::new(&SPARE_FUTURES, || self.run_unboxed())
    }

    /// Like `run`, for a caller whose own future is boxed.
    pub(super) async fn run_unboxed(mut self) -> Result<Values, Failure> {
        if let Some(tenant) = self.tenant.take() {
            return Box::pin(self.run_in_host(tenant)).await;
        }
        let mut timing = None;
        let outcome = loop {
            match self.next_action()? {
                None => break self.dispatch().await,
                Some(Action::Time(timer)) => timing = Some(Timing::start(timer, &self)),
                Some(Action::Intercept(interceptor)) => {
                    // The interceptor may drop the call before it returns, and the context is still busy then.
                    let _busy = self.busy.clone();
                    break interceptor.intercept(self).await.map(|reply| reply.values);
                }
            }
        };
        if let Some(timing) = timing {
            timing.finish(&outcome);
        }
        outcome
    }

    /// Moves on to the next link of the chain, and returns it unless all have been passed.
    #[inline]
    fn next_action(&mut self) -> Result<Option<Action>, Failure> {
        if self.bean.is_closed() {
            return Err(Failure::closed(&self.bean));
        }
        let Some(advice) = self.bean.chain(self.function).get(self.next_interceptor) else {
            return Ok(None);
        };
        self.next_interceptor += 1;
        self.caller.nesting += 1;
        let max_nesting = self.bean.policy().caps.nested_calls;
        if self.caller.nesting > max_nesting {
            let reason =
                format!("more than {max_nesting} interceptors, factories and introductions are around one call");
            return Err(Failure::refused(&self.bean, reason).fix("put less advice on it"));
        }
        Ok(Some(advice.action.clone()))
    }

    /// Runs the call, and then ends its caller's invocation.
    #[doc(hidden)]
    pub async fn run_and_finish(self) -> Result<Values, Failure> {
        let caller = self.caller.clone();
        let outcome = self.run().await;
        caller.finish().await;
        outcome
    }

    /// Runs a call that nobody waits for, and then ends its caller's invocation. Its failure or its `err` is logged
    /// after `prefix`, and returned.
    #[doc(hidden)]
    pub async fn run_and_log(self, prefix: &str) -> Option<Failure> {
        let caller = self.caller.clone();
        let failure = match self.proceed().await {
            Ok(reply) if reply.is_err() => reply.ok_value().err(),
            Ok(_) => None,
            Err(failure) => Some(failure),
        };
        if let Some(failure) = &failure {
            failure.log_with_prefix(prefix);
        }
        caller.finish().await;
        failure
    }

    /// Runs the call and deserializes its result. If the function returns a `result`, an `err` counts as a failure.
    pub async fn invoke<T: DeserializeOwned>(self) -> Result<T, Failure> {
        let tenant = self.tenant.clone();
        let reply = self.proceed().await?;
        reply.deserialize().map_err(|failure| match &tenant {
            Some(tenant) => failure.seen_under(tenant),
            None => failure,
        })
    }
}

fn pairs(annotations: Option<&Flat<String>>) -> Vec<(&str, &str)> {
    let entries = annotations.into_iter().flat_map(|annotations| &annotations.0);
    entries.map(|(key, value)| (key.as_str(), value.as_str())).collect()
}
