//! Remembers what databases have told an invocation's beans, so that what goes to a client can be kept free of it.

use super::{Caller, Identity};
use crate::context::lock;

const MAX_MESSAGES: usize = 32;
/// The start of a message is enough to know it by.
const MAX_CHARACTERS: usize = 200;

/// A bean may have quoted a message, as Rust's `{:?}` and JSON do.
fn without_escapes(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|c| *c != '\\')
}

impl Caller {
    pub fn note_database_message(&self, message: &str) {
        let Some(identity) = self.attached::<Identity>() else {
            return;
        };
        let first_line = message.lines().next().unwrap_or_default();
        let start: String = without_escapes(first_line).take(MAX_CHARACTERS).collect();
        let mut messages = lock(&identity.database_messages);
        if start.is_empty() || messages.contains(&start) {
            return;
        }
        if messages.len() == MAX_MESSAGES {
            messages.remove(0);
        }
        messages.push(start);
    }

    /// `text` may have other bytes around it, as it has among a call's values.
    pub fn quotes_a_database(&self, text: impl AsRef<[u8]>) -> bool {
        let Some(identity) = self.attached::<Identity>() else {
            return false;
        };
        let messages = lock(&identity.database_messages);
        if messages.is_empty() {
            return false;
        }
        let text: String = without_escapes(&String::from_utf8_lossy(text.as_ref())).collect();
        messages.iter().any(|message| text.contains(message))
    }
}
