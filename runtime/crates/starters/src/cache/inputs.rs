//! What a result depends on beside its key, and how another call's values for that are found.

use std::collections::HashMap;
use std::sync::Arc;

use blake3::Hash;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use wasmboot_core::context::{Access, Bean, Caller, Context, HostCall, Locale};
use wasmboot_core::plan::interfaces::{REQUEST, RESPONSE, SESSION};
use wasmboot_sandbox::{Signature, Type, Values};

/// The interfaces whose calls a hit may have to make again.
const REPEATED: [&str; 3] = [REQUEST, RESPONSE, SESSION];

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Input {
    Principal,
    Role(String),
    Locale,
    /// Whether the request has an instance of this bean.
    RequestInstance(String),
    /// The answer to an import that only reads, such as a header's value.
    Import(ImportCall),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ImportCall {
    pub interface: String,
    pub function: String,
    /// A JSON array.
    pub arguments: String,
}

/// The functions of `REPEATED` that any bean imports, by interface and name.
pub(super) struct Signatures(HashMap<&'static str, HashMap<String, Signature>>);

/// Reads inputs and makes changes on behalf of one call. The cached calls around that one hear of both.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub bean: &'a Bean,
    pub caller: &'a Caller,
    pub signatures: &'a Signatures,
}

impl Input {
    /// The digest of its value. An import's is known only by calling that.
    pub fn digest(&self, caller: &Caller) -> Option<Hash> {
        let principal = || caller.principal().map(|principal| &**principal);
        let value = match self {
            Self::Principal => json!(principal()),
            Self::Role(role) => json!(principal().is_some_and(|principal| principal.has_role(role))),
            Self::Locale => json!(caller.attached::<Locale>().map(|locale| &*locale.0)),
            Self::RequestInstance(bean) => json!(caller.has_request_instance(bean)),
            Self::Import(_) => return None,
        };
        Some(blake3::hash(value.to_string().as_bytes()))
    }
}

pub(super) fn digest_of_results(results: &Values) -> Hash {
    blake3::hash(results.bytes())
}

pub(super) fn has_succeeded(signature: &Signature, results: &Values) -> bool {
    !(matches!(signature.result, Some(Type::Result(_))) && results.is_err())
}

impl Signatures {
    pub fn of(context: &Context) -> Arc<Self> {
        let mut by_interface: HashMap<_, HashMap<_, _>> = HashMap::new();
        let bodies = context.beans().flat_map(|bean| &bean.definition.bodies);
        for port in bodies.flat_map(|body| &body.binary.world.imports) {
            let Some(interface) = REPEATED.into_iter().find(|interface| port.name.fits(interface)) else {
                continue;
            };
            let functions = by_interface.entry(interface).or_default();
            for (name, signature) in &port.functions {
                functions.entry(name.clone()).or_insert_with(|| signature.clone());
            }
        }
        Arc::new(Self(by_interface))
    }
}

impl Reader<'_> {
    /// `None` if it cannot be read now.
    pub async fn read(self, input: &Input) -> Option<Hash> {
        let access = match input {
            Input::Principal => Access::Principal,
            Input::Role(role) => Access::Role(role),
            Input::Locale => Access::Locale,
            Input::RequestInstance(bean) => Access::RequestInstance(bean),
            Input::Import(call) => return self.repeat(call).await.as_ref().map(digest_of_results),
        };
        self.caller.note_access(&access);
        input.digest(self.caller)
    }

    /// `None` if it fails.
    pub async fn repeat(self, call: &ImportCall) -> Option<Values> {
        let (interface, functions) = self.signatures.0.get_key_value(call.interface.as_str())?;
        let signature = functions.get(&call.function)?;
        let arguments: Vec<Value> = serde_json::from_str(&call.arguments).ok()?;
        let call = HostCall {
            interface,
            name: &call.function,
            signature,
            arguments: Values::from_json(&signature.params, &arguments).ok()?,
            caller: self.caller.clone(),
        };
        let results = self.bean.call_host(call).await.ok()?;
        has_succeeded(signature, &results).then_some(results)
    }
}
