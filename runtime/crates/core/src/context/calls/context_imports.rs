//! Answers a guest's imports of starters' interfaces, of `wasmboot:context` and of `wasmboot:extension/invocation`.

use std::fmt::Display;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::join_point::JoinPointError;
use super::lookup::LookupError;
use super::observer::call_observed;
use super::{Access, Failure, Frame, JoinPoint};
use crate::context::{HostCall, Locale};
use crate::plan::interfaces;
use wasmboot_config::policy::QuotaExceeded;
use wasmboot_sandbox::{Signature, ValueError, Values};

/// An error that the imported function's type has no room for, so that the call fails.
#[derive(Debug, thiserror::Error)]
enum ImportError {
    #[error("{interface} has no function `{name}`")]
    NoSuchFunction { interface: String, name: String },
    #[error("the message is larger than `tenants.limits.value-size`")]
    MessageTooLarge,
    #[error(transparent)]
    Lookup(#[from] LookupError),
    #[error(transparent)]
    Arguments(#[from] serde_json::Error),
    #[error(transparent)]
    Value(#[from] ValueError),
    #[error(transparent)]
    Quota(#[from] QuotaExceeded),
}

impl Frame {
    pub(super) async fn call_host(
        self: &Arc<Self>,
        interface: &'static str,
        name: &str,
        signature: &Signature,
        arguments: Values,
    ) -> Result<Values, Failure> {
        let Some(starter) = self.bean.shared.host_interfaces.get(interface) else {
            let results = self.call_context(interface, name, signature, arguments).await;
            return results.map_err(|error| Failure::failed(&self.bean, error.to_string()));
        };
        let call = HostCall {
            interface,
            name,
            signature,
            arguments,
            caller: self.as_caller(),
        };
        let results = call_observed(&**starter, call).await;
        results.map_err(|error| Failure::failed(&self.bean, error.to_string()))
    }

    async fn call_context(
        self: &Arc<Self>,
        interface: &str,
        name: &str,
        signature: &Signature,
        arguments: Values,
    ) -> Result<Values, ImportError> {
        // The arguments are held twice: as they came, and as JSON.
        let _charge = self.bean.policy().charge_memory(2 * arguments.size())?;
        let arguments = Value::Array(arguments.to_json(&signature.params)?);
        let result = self.answer(interface, name, arguments).await?;
        Ok(Values::from_json(signature.results(), &[result])?)
    }

    async fn answer(self: &Arc<Self>, interface: &str, name: &str, arguments: Value) -> Result<Value, ImportError> {
        let shared = &self.bean.shared;
        Ok(match (interface, name) {
            (interfaces::INFO, "bean-name") => json!(self.bean.name()),
            (interfaces::INFO, "context-id") => json!(shared.options.id),
            (interfaces::INFO, "tenant") if shared.policy.is_isolated_from_parent => json!(shared.policy.name()),
            (interfaces::INFO, "tenant") => {
                json!(self.caller.read_calling_tenant().as_ref().map(|tenant| &*tenant.name))
            }
            (interfaces::INFO, "profiles") => json!(shared.options.profiles),
            (interfaces::INFO, "arguments") => json!(*shared.options.arguments),
            (interfaces::BEANS, "providers") => {
                let (import,): (String,) = parse(arguments)?;
                json!(self.provider_names(&import)?)
            }
            (interfaces::BEANS, "select") => {
                let (import, bean, config): (String, Option<String>, _) = parse(arguments)?;
                wit_result(self.select(&import, bean.as_deref(), config).await)
            }
            (interfaces::EVENTS, "publish") => {
                let (name, payload): (String, String) = parse(arguments)?;
                wit_result(shared.events.publish_from_bean(name, &payload, &self.as_caller()).await)
            }
            (interfaces::MESSAGES, "get") => {
                let (key, values, locale): (String, Vec<String>, Option<String>) = parse(arguments)?;
                json!(self.message(&key, &values, locale.as_deref())?)
            }
            (interfaces::INVOCATION, "arguments") => wit_result(self.advised().and_then(JoinPoint::arguments)),
            (interfaces::INVOCATION, "returned") => wit_result(self.advised().and_then(JoinPoint::returned)),
            (interfaces::INVOCATION, "proceed") => {
                let (arguments,) = parse(arguments)?;
                wit_result(self.proceed(arguments).await)
            }
            _ => {
                return Err(ImportError::NoSuchFunction {
                    interface: interface.to_owned(),
                    name: name.to_owned(),
                });
            }
        })
    }

    fn message(&self, key: &str, arguments: &[String], locale: Option<&str>) -> Result<Option<String>, ImportError> {
        let locale = locale.or_else(|| {
            self.caller.record_access(&Access::Locale);
            self.caller.get::<Locale>().map(|locale| &*locale.0)
        });
        let shared = &self.bean.shared;
        let message = shared.messages().get(key, arguments, locale);
        if let Some(message) = &message
            && message.len() as u64 > shared.policy.limits.value_size
        {
            return Err(ImportError::MessageTooLarge);
        }
        Ok(message)
    }

    fn advised(&self) -> Result<&JoinPoint, JoinPointError> {
        self.join_point.as_deref().ok_or(JoinPointError::NotAdvice)
    }

    async fn proceed(self: &Arc<Self>, arguments: Option<String>) -> Result<(), JoinPointError> {
        self.advised()?.proceed(arguments, self.as_caller()).await
    }
}

fn parse<T: DeserializeOwned>(arguments: Value) -> Result<T, ImportError> {
    Ok(serde_json::from_value(arguments)?)
}

/// Returns the JSON form of a `result<T, string>`.
fn wit_result(result: Result<impl Serialize, impl Display>) -> Value {
    match result {
        Ok(value) => json!({ "ok": value }),
        Err(error) => json!({ "err": error.to_string() }),
    }
}
