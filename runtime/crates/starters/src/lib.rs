//! wasmboot's small starters, one folder each.
//!
//! In each folder, `mod.rs` says what the starter is for and plugs it into the core, `settings.rs` holds its
//! properties, and the other files hold its interceptor and its back ends. A starter knows another one only by the type
//! of a service that it asks for.

pub mod asynchronous;
pub mod breaker;
pub mod cache;
pub mod call_log;
pub mod metrics;
pub mod redis;
pub mod retry;
pub mod scheduling;
pub mod seed_store;
pub mod stub;
pub mod traces;
