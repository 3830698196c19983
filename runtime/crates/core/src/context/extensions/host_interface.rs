//! Interfaces that beans import and a starter implements.

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::Value;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_sandbox::{Signature, ValueError, Values};

use crate::context::Caller;

/// Implements an interface that beans import.
#[async_trait]
pub trait HostInterface: Send + Sync {
    /// An error fails the call of the bean that imports it, as a trap would.
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError>;
}

/// A bean's call of one function of a [`HostInterface`].
pub struct HostCall<'a> {
    /// The interface's name, as it was registered.
    pub interface: &'static str,
    /// The function's name.
    pub name: &'a str,
    /// The function's type, as the bean imports it.
    pub signature: &'a Signature,
    /// The arguments, as they crossed from the bean. [`read`](Self::read) converts them.
    pub arguments: Values,
    /// The calling bean, with its principal and the rest of the call's context.
    pub caller: Caller,
}

impl HostCall<'_> {
    /// Converts the arguments, by way of their JSON form, to a tuple.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, BoxError> {
        let arguments = self.arguments.to_json(&self.signature.params)?;
        Ok(serde_json::from_value(arguments.into())?)
    }

    /// Converts a result from its JSON form. For a function without a result, it is ignored.
    pub fn reply(&self, result: Value) -> Result<Values, ValueError> {
        match self.signature.results() {
            [] => Ok(Values::default()),
            types => Values::from_json(types, &[result]),
        }
    }
}
