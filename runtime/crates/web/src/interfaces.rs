//! The names of the WIT interfaces that the web starter implements or calls.

// Beans import these.
pub const REQUEST: &str = "wasmboot:web/request@0.1.0";
pub const RESPONSE: &str = "wasmboot:web/response@0.1.0";
pub const SESSION: &str = "wasmboot:web/session@0.1.0";
pub const WEBSOCKETS: &str = "wasmboot:web/websockets@0.1.0";
pub const CHAIN: &str = "wasmboot:web/chain@0.1.0";

// Beans export these. A filter also imports the 0.3 handler, to pass its request on.
pub const FILTER: &str = "wasmboot:web/filter@0.1.0";
pub const ERROR_HANDLER: &str = "wasmboot:web/error-handler@0.1.0";
pub const HANDLER_0_2: &str = "wasi:http/incoming-handler@0.2.0";
pub const HANDLER_0_3: &str = "wasi:http/handler@0.3.0";
