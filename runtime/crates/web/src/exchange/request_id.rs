//! The id by which a response and the log name a request.

use std::fmt;
use std::ops::Deref;

use http::HeaderValue;

use crate::recycling;

/// Sixteen hexadecimal digits. It dereferences to their text.
#[derive(Clone, Copy)]
pub struct RequestId([u8; 16]);

impl RequestId {
    pub(crate) fn new(number: u64) -> Self {
        let digit = |index: usize| b"0123456789abcdef"[(number >> (60 - 4 * index)) as usize & 15];
        Self(std::array::from_fn(digit))
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }

    pub(crate) fn to_header(self) -> Option<HeaderValue> {
        HeaderValue::from_maybe_shared(recycling::copy(&self.0)).ok()
    }
}

impl Deref for RequestId {
    type Target = str;

    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}
