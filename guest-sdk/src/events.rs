//! Publishes events to other beans, which listen with `#[listen]`.

use serde::Serialize;

use crate::Result;
use crate::host::wasmboot::context::events;

/// Calls the event's listeners, or queues it for them. Returns the error of the first one that fails.
///
/// ```no_run
/// # use wasmboot_sdk::{events, serde_json::json};
/// events::publish("order-placed", &json!({ "id": 7 }))?;
/// # Ok::<(), wasmboot_sdk::Error>(())
/// ```
pub fn publish(name: &str, payload: &(impl Serialize + ?Sized)) -> Result<()> {
    Ok(events::publish(name, &serde_json::to_string(payload)?)?)
}
