//! Remembers the confidential texts that an invocation's beans have been given, such as a server's error messages.
//!
//! A bean may copy such a text into its result. Whatever sends a result to a client, or caches it, asks here first.
//!
//! Backslashes never count, since a bean may have escaped a text as Rust's `{:?}` and JSON do.

use std::sync::OnceLock;

use memchr::memmem;
use parking_lot::Mutex;

use super::{Caller, Identity};

const MAX_TEXTS: usize = 256;
/// The start of a text is enough to recognize it.
const MAX_START_BYTES: usize = 200;
/// A part of a text that is shorter than this could be in any output.
const MIN_PART_BYTES: usize = 12;
const MAX_LINES: usize = 16;

/// The confidential texts of one invocation. Until there is one, it takes no lock and no memory.
#[derive(Default)]
pub struct ConfidentialTexts(OnceLock<Box<Mutex<Vec<Text>>>>);

#[derive(Clone)]
struct Text {
    /// It is never empty, and has no line break.
    start: Vec<u8>,
    /// The bytes of the whole text.
    length: usize,
}

/// Where an output quotes a confidential text.
pub struct Quotation {
    /// The offset of its first byte.
    pub start: usize,
    /// Its bytes without backslashes. They may reach beyond the end of the output.
    pub length: usize,
}

fn without_escapes(text: &[u8]) -> Vec<u8> {
    text.iter().copied().filter(|byte| *byte != b'\\').collect()
}

/// Converts an offset in `without_escapes(output)` to one in `output`.
fn offset_with_escapes(output: &[u8], offset: usize) -> usize {
    let mut offsets = (0..output.len()).filter(|index| output[*index] != b'\\');
    offsets.nth(offset).unwrap_or(output.len())
}

impl Text {
    fn common_bytes(&self, other: &Self) -> usize {
        let pairs = self.start.iter().zip(&other.start);
        pairs.take_while(|(own, other)| own == other).count()
    }
}

impl ConfidentialTexts {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    /// Each line is a text of its own too, since a stream is redacted line by line.
    pub fn add(&self, text: &str) {
        let text = without_escapes(text.trim_end().as_bytes());
        let mut length = text.len();
        for (index, line) in text.split_inclusive(|byte| *byte == b'\n').take(MAX_LINES).enumerate() {
            let content = line.trim_ascii_end();
            let min_bytes = if index == 0 { 1 } else { MIN_PART_BYTES };
            if content.len() >= min_bytes {
                let start = content[..content.len().min(MAX_START_BYTES)].to_vec();
                self.insert(Text { start, length });
            }
            length -= line.len();
        }
    }

    /// Beyond the limit, a text and the one that is most like it are recognized by what they have in common. So a bean
    /// that collects the errors of thousands of rows gives none of them away, though more than they may be redacted.
    fn insert(&self, new: Text) {
        let mut texts = self.0.get_or_init(Box::default).lock();
        let is_full = texts.len() >= MAX_TEXTS;
        if let Some(nearest) = texts.iter_mut().max_by_key(|text| text.common_bytes(&new)) {
            let common = nearest.common_bytes(&new);
            if nearest.start == new.start || (is_full && common > 0) {
                nearest.start.truncate(common);
                nearest.length = nearest.length.max(new.length);
                return;
            }
        }
        texts.push(new);
    }

    /// Whether `output` contains one of the texts. It may be binary, as a call's values are.
    #[inline]
    pub fn are_quoted_in(&self, output: &[u8]) -> bool {
        !self.is_empty() && self.find_in(output).is_some()
    }

    /// Returns the first quotation in `output`.
    pub fn find_in(&self, output: &[u8]) -> Option<Quotation> {
        let texts = self.0.get()?.lock();
        let plain = without_escapes(output);
        let found = texts.iter().filter_map(|text| {
            let start = memmem::find(&plain, &text.start)?;
            Some((start, std::cmp::Reverse(text.length)))
        });
        let (start, length) = found.min()?;
        Some(Quotation {
            start: offset_with_escapes(output, start),
            length: length.0,
        })
    }

    /// Returns the offset from which the end of `output` could become a quotation, if more were to follow.
    pub fn find_unfinished_in(&self, output: &[u8]) -> Option<usize> {
        let texts = self.0.get()?.lock();
        let plain = without_escapes(output);
        let mut starts = plain.len().saturating_sub(MAX_START_BYTES)..plain.len();
        let start = starts.find(|start| texts.iter().any(|text| text.start.starts_with(&plain[*start..])))?;
        Some(offset_with_escapes(output, start))
    }
}

impl Identity {
    #[inline]
    pub fn confidential_texts(&self) -> &ConfidentialTexts {
        &self.confidential
    }
}

impl Caller {
    /// Records a text that a bean is about to be given and that no client may see.
    pub fn mark_confidential(&self, text: &str) {
        if let Some(identity) = self.get::<Identity>() {
            identity.confidential.add(text);
        }
    }

    /// Takes over the confidential texts of another invocation, whose result this one is about to be given.
    pub(in crate::context) fn adopt_confidential(&self, other: &Identity) {
        if let Some(texts) = other.confidential.0.get()
            && let Some(identity) = self.get::<Identity>()
        {
            let texts = texts.lock().clone();
            for text in texts {
                identity.confidential.insert(text);
            }
        }
    }

    /// Whether `output` contains a confidential text. It may be binary, as a call's values are.
    #[inline]
    pub fn quotes_confidential(&self, output: impl AsRef<[u8]>) -> bool {
        self.get::<Identity>()
            .is_some_and(|identity| identity.confidential.are_quoted_in(output.as_ref()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_errors_of_many_rows_are_all_recognized() {
        let texts = ConfidentialTexts::default();
        let message = |row: u32| format!("invalid input syntax for type integer: \"{row}x\"");
        for row in 0..1000 {
            texts.add(&message(row));
        }
        assert_eq!(texts.0.get().unwrap().lock().len(), MAX_TEXTS);
        for row in 0..1000 {
            assert!(texts.are_quoted_in(format!("{:?}", message(row)).as_bytes()), "{row}");
        }
        assert!(!texts.are_quoted_in(b"invalid input"));
    }

    #[test]
    fn errors_with_little_in_common_are_all_recognized() {
        let texts = ConfidentialTexts::default();
        let message = |row: u32| format!("{row} is not a customer's number");
        for row in 0..1000 {
            texts.add(&message(row));
        }
        assert!((0..1000).all(|row| texts.are_quoted_in(message(row).as_bytes())));
    }
}
