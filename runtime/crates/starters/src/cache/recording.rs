//! Records what a load reads of its caller's circumstances, and what it changes of the response.

use std::collections::BTreeMap;
use std::sync::Mutex;

use blake3::Hash;
use serde_json::Value;

use super::inputs::{ImportCall, Input, digest_of_results, has_succeeded};
use wasmboot_core::context::{Access, Caller, Observer, lock};
use wasmboot_core::plan::interfaces::{CHAIN, HANDLER_0_3, IDENTITY, REQUEST, RESPONSE, SESSION, WEBSOCKETS};
use wasmboot_sandbox::{Signature, Values};

/// Each hit reads all inputs and makes all changes again, so they are bounded.
pub(super) const MAX_INPUTS: usize = 32;
const MAX_CHANGES: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 8 << 10;

pub(super) struct Recorder(Mutex<Result<Recording, Unrepeatable>>);

#[derive(Default)]
pub(super) struct Recording {
    /// Each with the digest of its value at the time that it was read.
    pub inputs: BTreeMap<Input, Hash>,
    /// In the order they were made.
    pub changes: Vec<ImportCall>,
}

/// Why no other call can be given this one's result. It completes "since it …".
pub(super) struct Unrepeatable(pub String);

/// What the call of an import means for a cache.
enum Effect {
    None,
    ReadsPrincipal,
    Reads,
    ChangesResponse,
    Unrepeatable,
}

/// A function of the web that is not named here is unrepeatable, so a new one is safe until it is.
fn effect_of(interface: &str, function: &str) -> Effect {
    match (interface, function) {
        (IDENTITY, _) => Effect::ReadsPrincipal,
        (REQUEST, "method" | "path" | "query" | "header" | "headers" | "cookie")
        | (REQUEST, "client-address" | "locale" | "attribute")
        | (SESSION, "get") => Effect::Reads,
        (RESPONSE, "set-status" | "set-header" | "add-header" | "redirect" | "set-view") => Effect::ChangesResponse,
        (WEBSOCKETS, "send" | "broadcast" | "close") => Effect::None,
        (REQUEST | RESPONSE | SESSION | WEBSOCKETS | CHAIN | HANDLER_0_3, _) => Effect::Unrepeatable,
        _ => Effect::None,
    }
}

impl Recorder {
    pub fn new() -> Self {
        Self(Mutex::new(Ok(Recording::default())))
    }

    pub fn finish(&self) -> Result<Recording, Unrepeatable> {
        std::mem::replace(&mut *lock(&self.0), Err(Unrepeatable(String::new())))
    }
}

impl Observer for Recorder {
    fn observe(&self, caller: &Caller, access: &Access<'_>) {
        let mut state = lock(&self.0);
        if let Ok(recording) = &mut *state
            && let Err(reason) = recording.add(caller, access)
        {
            *state = Err(Unrepeatable(reason));
        }
    }
}

impl Recording {
    fn add(&mut self, caller: &Caller, access: &Access<'_>) -> Result<(), String> {
        match *access {
            Access::Principal => self.read(Input::Principal, caller),
            Access::Role(role) => self.read(Input::Role(role.to_owned()), caller),
            Access::Locale => self.read(Input::Locale, caller),
            Access::Tenant => Err("depends on which tenant is calling".to_owned()),
            Access::RequestInstance(bean) => self.use_request_instance(bean, caller),
            Access::ScopedInstance(bean) => Err(format!(
                "uses `{}`, which has the scope `{}`",
                bean.name(),
                bean.definition.scope
            )),
            Access::Import {
                interface,
                function,
                signature,
                arguments,
                results,
            } => {
                let name = || format!("`{function}` of {}", interface.split('@').next().unwrap_or_default());
                let results = results.filter(|results| has_succeeded(signature, results));
                let describe = || describe_call(interface, function, signature, arguments);
                match (effect_of(interface, function), results) {
                    (Effect::None, _) => Ok(()),
                    (Effect::ReadsPrincipal, _) => self.read(Input::Principal, caller),
                    (Effect::Reads, Some(results)) => {
                        self.insert(Input::Import(describe()?), digest_of_results(results))
                    }
                    (Effect::ChangesResponse, Some(_)) => self.change(describe()?),
                    (Effect::Reads | Effect::ChangesResponse, None) => Err(format!("had an error from {}", name())),
                    (Effect::Unrepeatable, _) => Err(format!("calls {}", name())),
                }
            }
        }
    }

    fn read(&mut self, input: Input, caller: &Caller) -> Result<(), String> {
        input.digest(caller).map_or(Ok(()), |digest| self.insert(input, digest))
    }

    fn insert(&mut self, input: Input, digest: Hash) -> Result<(), String> {
        if *self.inputs.entry(input).or_insert(digest) != digest {
            return Err("read a value that changed during the call".to_owned());
        }
        if self.inputs.len() > MAX_INPUTS {
            return Err(format!("reads more than {MAX_INPUTS} values of its caller's"));
        }
        Ok(())
    }

    /// An instance that this call makes holds nothing but what this call has read.
    fn use_request_instance(&mut self, bean: &str, caller: &Caller) -> Result<(), String> {
        let input = Input::RequestInstance(bean.to_owned());
        if self.inputs.contains_key(&input) {
            return Ok(());
        }
        if caller.has_request_instance(bean) {
            return Err(format!("uses the instance of `{bean}` that the request had before"));
        }
        self.read(input, caller)
    }

    fn change(&mut self, call: ImportCall) -> Result<(), String> {
        // A cookie is often made up on the spot, and would then be one identity for all who get it.
        if call.arguments.to_ascii_lowercase().starts_with("[\"set-cookie\"") {
            return Err("sets a cookie".to_owned());
        }
        if self.changes.len() == MAX_CHANGES {
            return Err(format!("changes the response more than {MAX_CHANGES} times"));
        }
        self.changes.push(call);
        Ok(())
    }
}

fn describe_call(
    interface: &str,
    function: &str,
    signature: &Signature,
    arguments: &Values,
) -> Result<ImportCall, String> {
    if arguments.size() > MAX_ARGUMENT_BYTES {
        return Err(format!("gives `{function}` more than {MAX_ARGUMENT_BYTES} bytes"));
    }
    Ok(ImportCall {
        interface: interface.to_owned(),
        function: function.to_owned(),
        arguments: Value::Array(arguments.to_json(&signature.params)?).to_string(),
    })
}
