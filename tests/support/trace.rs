//! Collects the lines that actors and extensions report, in order.

use std::sync::{Arc, Mutex};

use serde_json::Value;
use wasmboot::{Call, Extensions};

#[derive(Clone, Default)]
pub struct Trace(Arc<Mutex<Vec<String>>>);

impl Trace {
    pub fn push(&self, line: impl Into<String>) {
        self.0.lock().unwrap().push(line.into());
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// Adds the host bean to which actors report their callbacks. `edit` may change or drop each line.
    pub fn add_to(&self, extensions: &mut Extensions, edit: impl Fn(&str) -> Option<String> + Send + Sync + 'static) {
        let trace = self.clone();
        extensions.host_bean("trace", "test:actor/trace", move |call: Call| {
            if let Some(line) = edit(call.arguments().unwrap()[0].as_str().unwrap()) {
                trace.push(line);
            }
            std::future::ready(call.reply(Value::Null))
        });
    }
}
