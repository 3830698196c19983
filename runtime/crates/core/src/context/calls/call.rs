//! One call of a bean's function, on its way through the interceptors.

use std::sync::Arc;

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Advised, Caller, Failure};
use crate::context::Bean;
use crate::context::instances::Slot;
use wasmboot_config::environment::Flat;
use wasmboot_sandbox::{BoxFuture, FunctionId, Shape, Signature, Type, Values};

/// They all take room on one stack of the host's.
const MOST_NESTED_IN_A_TENANT: u32 = 48;

/// Runs around a bean's calls, or answers them in place of a component.
///
/// An async closure that takes a [`Call`] is one too.
#[async_trait]
pub trait Interceptor: Send + Sync {
    /// Gives what [`Call::proceed`] or [`Call::reply`] gave.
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
    pub bean: Arc<Bean>,
    pub(in crate::context) function: FunctionId,
    pub arguments: Values,
    pub caller: Caller,
    /// The instance to call, if the bean is a prototype that has an owner.
    pub(in crate::context) slot: Option<Arc<Slot>>,
    /// The call that the callee, an interceptor, is to handle.
    pub(in crate::context) advised: Option<Arc<Advised>>,
    /// How many interceptors it has passed.
    passed: usize,
    /// Keeps a tenant awake.
    awake: Option<Arc<()>>,
}

/// What a call returned.
pub struct Reply {
    pub values: Values,
    bean: Arc<Bean>,
    function: FunctionId,
}

impl Call {
    pub fn new(bean: Arc<Bean>, function: FunctionId, arguments: Values, caller: Caller) -> Self {
        let replaced = bean.substitute_for(caller.bean()).and_then(|substitute| {
            let (_, functions) = bean.treated.get()?.substitute.as_ref()?;
            Some((substitute, *functions.get(&function)?))
        });
        let (bean, function) = replaced.unwrap_or((bean, function));
        Self {
            awake: bean.shared.calls.clone(),
            bean,
            function,
            arguments,
            caller,
            slot: None,
            advised: None,
            passed: 0,
        }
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
        self.bean.definition.world.exported(self.function).0
    }

    pub fn signature(&self) -> &Signature {
        self.bean.signature(self.function)
    }

    /// Tells the instances of a prototype apart. `None` if the call will get a new one.
    pub fn instance_id(&self) -> Option<u128> {
        self.slot.as_ref().map(|slot| slot.id())
    }

    /// Whether it is the call of an aspect's or an interceptor's function, around another call.
    pub fn is_advice(&self) -> bool {
        self.advised.is_some()
    }

    /// The function's `annotations`.
    pub fn annotations(&self) -> Vec<(&str, &str)> {
        pairs(
            self.bean
                .definition
                .functions
                .get(&self.function)
                .map(|settings| &settings.annotations),
        )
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
        let at = self.signature().names.iter().position(|known| known == name);
        pairs(at.and_then(|at| self.bean.definition.parameter_annotations(self.function, at)))
    }

    /// The arguments as JSON. It fails if they hold resources.
    pub fn arguments(&self) -> Result<Vec<Value>, Failure> {
        self.arguments
            .to_json(&self.signature().params)
            .map_err(|reason| self.fail(reason))
    }

    /// Replaces the arguments. It fails if they do not fit the function's type.
    pub fn set_arguments(&mut self, arguments: &[Value]) -> Result<(), Failure> {
        let values = Values::from_json(&self.signature().params, arguments);
        self.arguments = values.map_err(|reason| self.fail(format!("the arguments do not fit: {reason}")))?;
        Ok(())
    }

    /// A copy, to proceed more than once. There is none if the arguments hold resources.
    pub fn try_clone(&self) -> Option<Self> {
        Some(self.with_arguments(self.arguments.duplicate()?))
    }

    /// A copy without any resources, which must not proceed.
    pub fn to_look_at(&self) -> Self {
        self.with_arguments(Values::of_bytes(self.arguments.bytes()))
    }

    fn with_arguments(&self, arguments: Values) -> Self {
        Self {
            bean: self.bean.clone(),
            arguments,
            caller: self.caller.clone(),
            slot: self.slot.clone(),
            advised: self.advised.clone(),
            awake: self.awake.clone(),
            ..*self
        }
    }

    /// Goes on to the next interceptor, or to the bean.
    pub async fn proceed(self) -> Result<Reply, Failure> {
        let (bean, function) = (self.bean.clone(), self.function);
        let values = self.run().await?;
        Ok(Reply { values, bean, function })
    }

    /// Answers the call without proceeding. It fails if the result does not fit the function's
    /// type; for a function without one, it is ignored.
    pub fn reply(&self, result: Value) -> Result<Reply, Failure> {
        Reply::of_json(&self.bean, self.function, result)
    }

    pub fn reply_with(&self, values: Values) -> Reply {
        let (bean, function) = (self.bean.clone(), self.function);
        Reply { values, bean, function }
    }

    /// A failure of this call.
    pub fn fail(&self, reason: impl Into<String>) -> Failure {
        Failure::failed(&self.bean, reason).in_function(self.function())
    }

    /// The `call` record of `wasmboot:extension/types`.
    pub(in crate::context) fn describe(&self) -> Value {
        let parameters = self
            .parameters()
            .into_iter()
            .map(|name| (name, self.parameter_annotations(name)));
        json!({ "bean": self.bean(), "interface": self.interface(), "function": self.function(),
        "annotations": self.annotations(), "beanAnnotations": self.bean_annotations(), "parameters": Vec::from_iter(parameters),
        })
    }

    /// Boxed, since making an instance leads to further calls.
    pub fn run(self) -> BoxFuture<'static, Result<Values, Failure>> {
        Box::pin(self.go_on())
    }

    /// As `run`, for a caller that is boxed itself.
    pub(super) async fn go_on(mut self) -> Result<Values, Failure> {
        if self.bean.is_closed() {
            return Err(Failure::refused(&self.bean, "its context is closed").coded("closed"));
        }
        if let Some(tenancy) = self.bean.visiting_tenant() {
            return Box::pin(self.visit(tenancy)).await;
        }
        let chain = self.bean.chain(self.function);
        let next = match chain.get(self.passed) {
            Some(advice) => Some(&advice.interceptor),
            None if self.passed == chain.len() => self.bean.wiring().answers.get(&self.function),
            None => None,
        };
        let Some(interceptor) = next.cloned() else {
            return self.dispatch().await;
        };
        self.passed += 1;
        self.caller.nesting += 1;
        let awake = self.awake.clone();
        if awake.is_some() && self.caller.nesting > MOST_NESTED_IN_A_TENANT {
            let reason = format!(
                "more than {MOST_NESTED_IN_A_TENANT} interceptors, factories and introductions are around one call"
            );
            return Err(Failure::refused(&self.bean, reason).fix("put less advice on it"));
        }
        Ok(interceptor.intercept(self).await?.values)
    }

    /// Runs it as an invocation of its own.
    pub async fn run_alone(self) -> Result<Values, Failure> {
        let caller = self.caller.clone();
        let outcome = self.run().await;
        caller.finish().await;
        outcome
    }

    /// Runs it as an invocation of its own that nobody waits for, so its failure or its `err` is logged, after `lead`.
    pub async fn run_unattended(self, lead: &str) -> Option<Failure> {
        let caller = self.caller.clone();
        let failure = match self.proceed().await {
            Ok(reply) => reply.is_err().then(|| reply.unless_err()).and_then(Result::err),
            Err(failure) => Some(failure),
        };
        let failure = failure.inspect(|failure| failure.log_after(lead));
        caller.finish().await;
        failure
    }

    /// A call of one of the functions of `wit/`, which the plan has shown the bean to export.
    pub fn standard(
        bean: &Arc<Bean>,
        interface: &str,
        name: &str,
        arguments: &[Value],
        caller: &Caller,
    ) -> Result<Self, Failure> {
        let function = bean.definition.world.exported_function(interface, name);
        let function = function.ok_or_else(|| Failure::refused(bean, format!("it does not export {interface}")))?;
        let mut call = Self::new(bean.clone(), function, Values::default(), caller.clone());
        call.set_arguments(arguments)?;
        Ok(call)
    }

    /// Runs it and reads its result, of which an `err` counts as a failure.
    pub async fn ask<T: DeserializeOwned>(self) -> Result<T, Failure> {
        let reply = self.proceed().await?;
        let value = reply.unless_err()?;
        serde_json::from_value(value).map_err(|error| reply.fail(error.to_string()))
    }
}

impl Reply {
    pub(in crate::context) fn of_json(bean: &Arc<Bean>, function: FunctionId, result: Value) -> Result<Self, Failure> {
        let mut reply = Self {
            values: Values::default(),
            bean: bean.clone(),
            function,
        };
        let types = bean.signature(function).results();
        let values = Values::from_json(types, &[result][..types.len()]);
        reply.values = values.map_err(|reason| reply.fail(format!("the result does not fit: {reason}")))?;
        Ok(reply)
    }

    /// The result as JSON, or null for a function without one. It fails if it holds resources.
    pub fn result(&self) -> Result<Value, Failure> {
        let values = self.values.to_json(self.bean.signature(self.function).results());
        Ok(values
            .map_err(|error| self.fail(error.to_string()))?
            .pop()
            .unwrap_or_default())
    }

    /// Whether the function returns a `result`, and this is its `err`.
    pub fn is_err(&self) -> bool {
        matches!(self.bean.signature(self.function).result, Some(Type::Result(_))) && self.values.is_err()
    }

    /// The case of its error, then that of the error inside it, and so on.
    pub fn error_cases(&self) -> Vec<String> {
        let Some(shape) = self
            .bean
            .signature(self.function)
            .result
            .as_ref()
            .filter(|_| self.is_err())
            .map(Shape::of)
        else {
            return Vec::new();
        };
        let errors = std::iter::successors(self.values.view(&shape).case().1, |error| error.case().1);
        let named = errors.take_while(|error| matches!(error.shape.ty, Type::Variant(_) | Type::Enum(_)));
        named.map(|error| error.case().0.to_owned()).collect()
    }

    fn unless_err(&self) -> Result<Value, Failure> {
        unless_err(self.bean.signature(self.function), self.result()?).map_err(|reason| self.fail(reason))
    }

    fn fail(&self, reason: String) -> Failure {
        Failure::failed(&self.bean, reason).in_function(self.bean.definition.world.exported(self.function).0)
    }
}

fn pairs(annotations: Option<&Flat<String>>) -> Vec<(&str, &str)> {
    let entries = annotations.into_iter().flat_map(|annotations| &annotations.0);
    entries.map(|(key, value)| (key.as_str(), value.as_str())).collect()
}

/// The `ok` of a result, or the whole of any other value. The error is the text of an `err`.
pub(in crate::context) fn unless_err(signature: &Signature, mut result: Value) -> Result<Value, String> {
    if !matches!(signature.result, Some(Type::Result(_))) {
        return Ok(result);
    }
    match result.get("err") {
        None => Ok(result["ok"].take()),
        Some(Value::String(text)) => Err(text.clone()),
        Some(Value::Null) => Err("it returned an error".to_owned()),
        Some(other) => Err(other.to_string()),
    }
}
