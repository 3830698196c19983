//! What a result depends on beside its key, and how a later call finds its own values for that.
//!
//! A later call replays the imports that the load made, so the cache needs no second way to read a header or a session.

use blake3::Hash;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::imports::ImportSignatures;
use wasmboot_core::context::{Access, Bean, Caller, HostCall, Locale};
use wasmboot_sandbox::{Signature, Type, Values};

/// The names of the variants and of the fields are part of the format of entries in Redis.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Input {
    Principal,
    /// Whether the principal has this role.
    Role(String),
    Locale,
    /// Whether the request has an instance of this bean.
    RequestInstance(String),
    /// The result of an import that only reads, such as a header's value.
    Import(ImportCall),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ImportCall {
    pub interface: String,
    pub function: String,
    /// A JSON array.
    pub arguments: String,
}

/// Reads inputs and replays imports on behalf of one call. The cached calls that surround it record both.
#[derive(Clone, Copy)]
pub(super) struct Replayer<'a> {
    pub bean: &'a Bean,
    pub caller: &'a Caller,
    pub signatures: &'a ImportSignatures,
}

impl ImportCall {
    /// A header's value or a redirect's query may be percent-encoded, with `+` for a space or for itself.
    pub fn quotes_confidential(&self, caller: &Caller) -> bool {
        let quotes_when_decoded =
            |text: &str| caller.quotes_confidential(&*percent_decode_str(text).decode_utf8_lossy());
        caller.quotes_confidential(&self.arguments)
            || quotes_when_decoded(&self.arguments)
            || quotes_when_decoded(&self.arguments.replace('+', " "))
    }
}

impl Input {
    /// The digest of its value for this caller. It is `None` for an import, whose value only a call of it can tell.
    pub fn digest(&self, caller: &Caller) -> Option<Hash> {
        let principal = || caller.principal().map(|principal| &**principal);
        let value = match self {
            Self::Principal => json!(principal()),
            Self::Role(role) => json!(principal().is_some_and(|principal| principal.has_role(role))),
            Self::Locale => json!(caller.get::<Locale>().map(|locale| &*locale.0)),
            Self::RequestInstance(bean) => json!(caller.has_request_instance(bean)),
            Self::Import(_) => return None,
        };
        Some(blake3::hash(value.to_string().as_bytes()))
    }
}

pub(super) fn digest_of_results(results: &Values) -> Hash {
    blake3::hash(results.bytes())
}

/// Whether a function has returned the `err` of a `result`.
pub(super) fn is_err(signature: &Signature, results: &Values) -> bool {
    matches!(signature.result, Some(Type::Result(_))) && results.is_err()
}

impl Replayer<'_> {
    /// Returns the digest of an input's value, or `None` if this call cannot read it.
    pub async fn read(self, input: &Input) -> Option<Hash> {
        let access = match input {
            Input::Principal => Access::Principal,
            Input::Role(role) => Access::Role(role),
            Input::Locale => Access::Locale,
            Input::RequestInstance(bean) => Access::RequestInstance(bean),
            Input::Import(call) => return self.replay(call).await.as_ref().map(digest_of_results),
        };
        self.caller.record_access(&access);
        input.digest(self.caller)
    }

    /// Calls an import. Returns `None` if it fails or returns an `err`.
    pub async fn replay(self, call: &ImportCall) -> Option<Values> {
        let (interface, signature) = self.signatures.get(&call.interface, &call.function)?;
        let arguments: Vec<Value> = serde_json::from_str(&call.arguments).ok()?;
        let call = HostCall {
            interface,
            name: &call.function,
            signature,
            arguments: Values::from_json(&signature.params, &arguments).ok()?,
            caller: self.caller.clone(),
        };
        let results = self.bean.call_host(call).await.ok();
        results.filter(|results| !is_err(signature, results))
    }
}
