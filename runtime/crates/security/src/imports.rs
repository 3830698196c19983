//! Implements the interfaces of `wasmboot:security` that beans import.

use std::fmt::Display;
use std::sync::Arc;

use async_trait::async_trait;
use serde::Serialize;
use serde_json::{Value, json};

use crate::Security;
use crate::passwords::PasswordImports;
use crate::tokens::SignError;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{HostCall, HostInterface, Principal};
use wasmboot_sandbox::Values;

pub(crate) struct SecurityImports {
    security: Arc<Security>,
    passwords: PasswordImports,
}

impl SecurityImports {
    pub fn new(security: Arc<Security>) -> Self {
        let passwords = PasswordImports {
            policy: security.policy.clone(),
            throttle: security.throttle.clone(),
        };
        Self { security, passwords }
    }

    async fn sign(&self, principal: &Principal, lifetime_seconds: Option<u64>) -> Result<String, SignError> {
        let tokens = self.security.tokens.as_ref().ok_or(SignError::NoSecret)?;
        tokens.sign(principal, lifetime_seconds).await
    }
}

/// Returns the JSON form of a WIT `result` whose error is a string.
fn to_wit_result(outcome: Result<impl Serialize, impl Display>) -> Value {
    match outcome {
        Ok(value) => json!({ "ok": value }),
        Err(error) => json!({ "err": error.to_string() }),
    }
}

#[async_trait]
impl HostInterface for SecurityImports {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        let result = match call.name {
            "current" => json!(call.caller.principal().map(Arc::as_ref)),
            "hash" => {
                let (password,): (String,) = call.read()?;
                to_wit_result(self.passwords.hash(&call.caller, &password).await)
            }
            "verify" => {
                let (password, hash): (String, Option<String>) = call.read()?;
                to_wit_result(self.passwords.verify(&call.caller, &password, hash).await)
            }
            "sign" => {
                let (principal, lifetime_seconds) = call.read()?;
                to_wit_result(self.sign(&principal, lifetime_seconds).await)
            }
            other => return Err(format!("`{other}` is not a function of {}", call.interface).into()),
        };
        Ok(call.reply(result)?)
    }
}
