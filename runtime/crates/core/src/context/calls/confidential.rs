//! Remembers the confidential texts that an invocation's beans have been given, such as a server's error messages.
//!
//! A bean may copy such a text into its result. Whatever sends a result to a client, or caches it, asks here first.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::{Caller, Identity};

const MAX_TEXTS: usize = 32;
/// The start of a text is enough to recognize it.
const MAX_CHARACTERS: usize = 200;

/// The starts of the most recent texts.
#[derive(Default)]
pub(super) struct ConfidentialTexts(Mutex<VecDeque<String>>);

/// Drops backslashes, since a bean may have escaped a text as Rust's `{:?}` and JSON do.
fn without_escapes(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|c| *c != '\\')
}

impl Caller {
    /// Records a text that a bean is about to be given and that no client may see.
    pub fn mark_confidential(&self, text: &str) {
        let Some(identity) = self.get::<Identity>() else {
            return;
        };
        let first_line = text.lines().next().unwrap_or_default();
        let start: String = without_escapes(first_line).take(MAX_CHARACTERS).collect();
        let mut texts = identity.confidential.0.lock();
        if start.is_empty() || texts.contains(&start) {
            return;
        }
        if texts.len() == MAX_TEXTS {
            texts.pop_front();
        }
        texts.push_back(start);
    }

    /// Whether `output` contains a confidential text. It may be binary, as a call's values are.
    pub fn quotes_confidential(&self, output: impl AsRef<[u8]>) -> bool {
        let Some(identity) = self.get::<Identity>() else {
            return false;
        };
        let texts = identity.confidential.0.lock();
        if texts.is_empty() {
            return false;
        }
        let output: String = without_escapes(&String::from_utf8_lossy(output.as_ref())).collect();
        texts.iter().any(|text| output.contains(text))
    }
}
