//! What the calls of host interfaces mean for a cached result.

use std::collections::HashMap;

use wasmboot_core::context::Context;
use wasmboot_sandbox::Signature;

// Starters above this one implement these interfaces. The cache knows them only by their names in WIT.
const IDENTITY: &str = "wasmboot:security/identity@0.1.0";
const REQUEST: &str = "wasmboot:web/request@0.1.0";
const RESPONSE: &str = "wasmboot:web/response@0.1.0";
const SESSION: &str = "wasmboot:web/session@0.1.0";
const WEBSOCKETS: &str = "wasmboot:web/websockets@0.1.0";
const HTTP_HANDLER: &str = "wasi:http/handler@0.3.0";

/// The interfaces whose calls a hit may have to replay.
const REPLAYED: [&str; 3] = [REQUEST, RESPONSE, SESSION];

pub(super) enum Effect {
    None,
    ReadsPrincipal,
    /// The result depends on what the import returns.
    ReadsRequest,
    /// A hit must make the same call.
    ChangesResponse,
    Uncacheable,
}

/// A function or an interface of the web that is not listed here prevents caching, so a new one is safe until it is listed.
pub(super) fn effect_of(interface: &str, function: &str) -> Effect {
    match (interface, function) {
        (IDENTITY, _) => Effect::ReadsPrincipal,
        (REQUEST, "method" | "path" | "query" | "header" | "headers" | "cookie")
        | (REQUEST, "client-address" | "locale" | "attribute")
        | (SESSION, "get") => Effect::ReadsRequest,
        (RESPONSE, "set-status" | "set-header" | "add-header" | "redirect" | "set-view") => Effect::ChangesResponse,
        (WEBSOCKETS, "send" | "broadcast" | "close") => Effect::None,
        _ if interface.starts_with("wasmboot:web/") || interface == HTTP_HANDLER => Effect::Uncacheable,
        _ => Effect::None,
    }
}

/// The functions that any bean imports from the replayed interfaces, by interface and name.
pub(super) struct ImportSignatures(HashMap<&'static str, HashMap<String, Signature>>);

impl ImportSignatures {
    pub fn collect(context: &Context) -> Self {
        let mut by_interface: HashMap<_, HashMap<_, _>> = HashMap::new();
        let bodies = context.beans().flat_map(|bean| &bean.definition.bodies);
        for import in bodies.flat_map(|body| &body.binary.world.imports) {
            let Some(interface) = REPLAYED
                .into_iter()
                .find(|interface| import.name.is_compatible_with_str(interface))
            else {
                continue;
            };
            let functions = by_interface.entry(interface).or_default();
            for (name, signature) in &import.functions {
                functions.entry(name.clone()).or_insert_with(|| signature.clone());
            }
        }
        Self(by_interface)
    }

    /// Returns the interface's static name too.
    pub fn get(&self, interface: &str, function: &str) -> Option<(&'static str, &Signature)> {
        let (interface, functions) = self.0.get_key_value(interface)?;
        Some((interface, functions.get(function)?))
    }
}
