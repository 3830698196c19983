//! Records what a load reads of its caller and its request, and how it changes the response.

use std::collections::BTreeMap;

use blake3::Hash;
use parking_lot::Mutex;
use serde_json::Value;

use super::imports::{Effect, effect_of};
use super::inputs::{ImportCall, Input, digest_of_results, is_err};
use wasmboot_core::context::{Access, Caller, Observer};
use wasmboot_sandbox::{Signature, Values};

// Each hit reads all inputs and replays all changes, so their number and size are bounded.
pub(super) const MAX_INPUTS: usize = 32;
const MAX_CHANGES: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 8 << 10;

/// Holds `None` once the load has finished. A late call may still report accesses then.
pub(super) struct Recorder(Mutex<Option<Result<Recording, Uncacheable>>>);

#[derive(Default)]
pub(super) struct Recording {
    /// Each input with the digest of the value that the load read.
    pub inputs: BTreeMap<Input, Hash>,
    /// The imports that changed the response, in order.
    pub changes: Vec<ImportCall>,
}

/// Why a load's result cannot be returned to any other call. The message completes "since it …".
#[derive(Debug, thiserror::Error)]
pub(super) enum Uncacheable {
    #[error("depends on which tenant is calling")]
    DependsOnTenant,
    #[error("uses `{bean}`, which has the scope `{scope}`")]
    UsesScopedBean { bean: String, scope: String },
    #[error("uses the instance of `{0}` that the request had before")]
    UsesRequestInstance(String),
    #[error("calls {0}")]
    CallsImport(String),
    #[error("had an error from {0}")]
    ImportFailed(String),
    #[error("read a value that changed during the call")]
    InputChanged,
    #[error("reads more than {MAX_INPUTS} values of its caller's")]
    TooManyInputs,
    #[error("sets a cookie")]
    SetsCookie,
    #[error("changes the response more than {MAX_CHANGES} times")]
    TooManyChanges,
    #[error("passes more than {MAX_ARGUMENT_BYTES} bytes to `{0}`")]
    ArgumentsTooLarge(String),
    #[error("passes a value to `{0}` that cannot be stored")]
    ArgumentsNotStorable(String),
}

impl Recorder {
    pub fn new() -> Self {
        Self(Mutex::new(Some(Ok(Recording::default()))))
    }

    /// Stops recording. Only the first call returns anything.
    pub fn finish(&self) -> Option<Result<Recording, Uncacheable>> {
        self.0.lock().take()
    }
}

impl Observer for Recorder {
    fn observe(&self, caller: &Caller, access: &Access<'_>) {
        let mut state = self.0.lock();
        if let Some(Ok(recording)) = &mut *state
            && let Err(reason) = recording.add(caller, access)
        {
            *state = Some(Err(reason));
        }
    }
}

impl Recording {
    fn add(&mut self, caller: &Caller, access: &Access<'_>) -> Result<(), Uncacheable> {
        match *access {
            Access::Principal => self.add_caller_input(Input::Principal, caller),
            Access::Role(role) => self.add_caller_input(Input::Role(role.to_owned()), caller),
            Access::Locale => self.add_caller_input(Input::Locale, caller),
            Access::Tenant => Err(Uncacheable::DependsOnTenant),
            Access::RequestInstance(bean) => self.add_request_instance(bean, caller),
            Access::ScopedInstance(bean) => Err(Uncacheable::UsesScopedBean {
                bean: bean.name().to_owned(),
                scope: bean.definition.scope.to_string(),
            }),
            Access::Import {
                interface,
                function,
                signature,
                arguments,
                results,
            } => {
                let name = || format!("`{function}` of {}", interface.split('@').next().unwrap_or_default());
                let call = || to_import_call(interface, function, signature, arguments);
                let ok_results = results.filter(|results| !is_err(signature, results));
                match (effect_of(interface, function), ok_results) {
                    (Effect::None, _) => Ok(()),
                    (Effect::ReadsPrincipal, _) => self.add_caller_input(Input::Principal, caller),
                    (Effect::ReadsRequest, Some(results)) => {
                        self.add_input(Input::Import(call()?), digest_of_results(results))
                    }
                    (Effect::ChangesResponse, Some(_)) => self.add_change(call()?),
                    (Effect::ReadsRequest | Effect::ChangesResponse, None) => Err(Uncacheable::ImportFailed(name())),
                    (Effect::Uncacheable, _) => Err(Uncacheable::CallsImport(name())),
                }
            }
        }
    }

    fn add_caller_input(&mut self, input: Input, caller: &Caller) -> Result<(), Uncacheable> {
        match input.digest(caller) {
            Some(digest) => self.add_input(input, digest),
            None => Ok(()),
        }
    }

    fn add_input(&mut self, input: Input, digest: Hash) -> Result<(), Uncacheable> {
        if *self.inputs.entry(input).or_insert(digest) != digest {
            return Err(Uncacheable::InputChanged);
        }
        if self.inputs.len() > MAX_INPUTS {
            return Err(Uncacheable::TooManyInputs);
        }
        Ok(())
    }

    /// An instance that the load itself creates holds only what the load has read. An older one may hold anything.
    fn add_request_instance(&mut self, bean: &str, caller: &Caller) -> Result<(), Uncacheable> {
        let input = Input::RequestInstance(bean.to_owned());
        if self.inputs.contains_key(&input) {
            return Ok(());
        }
        if caller.has_request_instance(bean) {
            return Err(Uncacheable::UsesRequestInstance(bean.to_owned()));
        }
        self.add_caller_input(input, caller)
    }

    fn add_change(&mut self, call: ImportCall) -> Result<(), Uncacheable> {
        // A cookie is often a fresh identifier, which all clients that get the cached result would then share.
        if call.arguments.to_ascii_lowercase().starts_with("[\"set-cookie\"") {
            return Err(Uncacheable::SetsCookie);
        }
        if self.changes.len() == MAX_CHANGES {
            return Err(Uncacheable::TooManyChanges);
        }
        self.changes.push(call);
        Ok(())
    }
}

fn to_import_call(
    interface: &str,
    function: &str,
    signature: &Signature,
    arguments: &Values,
) -> Result<ImportCall, Uncacheable> {
    if arguments.size() > MAX_ARGUMENT_BYTES {
        return Err(Uncacheable::ArgumentsTooLarge(function.to_owned()));
    }
    let Ok(arguments) = arguments.to_json(&signature.params) else {
        return Err(Uncacheable::ArgumentsNotStorable(function.to_owned()));
    };
    Ok(ImportCall {
        interface: interface.to_owned(),
        function: function.to_owned(),
        arguments: Value::Array(arguments).to_string(),
    })
}
