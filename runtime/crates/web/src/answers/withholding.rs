//! Keeps databases' messages from clients. They name tables and constraints, and may hold other users' values.

use bytes::Bytes;
use serde_json::Value;

use wasmboot_core::context::Caller;

const STAND_IN: &str = "The database has refused this.";

/// Replaces each text that quotes a database, whichever bean has passed it on.
pub(crate) struct Withholding<'a> {
    caller: &'a Caller,
    last_withheld: Option<String>,
}

impl<'a> Withholding<'a> {
    pub fn new(caller: &'a Caller) -> Self {
        Self {
            caller,
            last_withheld: None,
        }
    }

    pub fn clean_text(&mut self, text: &mut String) {
        if self.caller.quotes_a_database(&*text) {
            self.last_withheld = Some(std::mem::replace(text, STAND_IN.to_owned()));
        }
    }

    pub fn clean_tree(&mut self, tree: &mut Value) {
        let mut values = vec![tree];
        while let Some(value) = values.pop() {
            match value {
                Value::String(text) => self.clean_text(text),
                Value::Array(items) => values.extend(items),
                Value::Object(members) => values.extend(members.values_mut()),
                _ => {}
            }
        }
    }

    /// JSON keeps its form, unless it is too large to take apart. Any other body counts as one text.
    pub fn clean_body(&mut self, body: &mut Bytes) {
        if !self.caller.quotes_a_database(&*body) {
            return;
        }
        if body.len() <= super::json::LARGEST_TREE
            && let Ok(mut tree) = serde_json::from_slice(body)
        {
            self.clean_tree(&mut tree);
            *body = tree.to_string().into();
            return;
        }
        self.last_withheld = Some(String::from_utf8_lossy(body).into_owned());
        *body = STAND_IN.into();
    }

    /// `lead` gives the start of the line.
    pub fn log(self, lead: impl FnOnce() -> String) {
        if let Some(text) = self.last_withheld {
            tracing::info!("{}the client is not told the database's message: {text}", lead());
        }
    }
}
