//! Writes JSON within the application's quota of memory. JSON repeats the names of a value's fields, so it may be far
//! larger than the limit on the value itself.

use std::io::{self, Write};

use bytes::Bytes;
use serde::Serialize;

use wasmboot_config::policy::{Charge, Policy};
use wasmboot_sandbox::ValueRef;

/// A buffer that charges for its capacity before it grows.
struct ChargedBuffer {
    bytes: Vec<u8>,
    charge: Charge,
    max_length: usize,
}

impl ChargedBuffer {
    fn new(max_length: usize, policy: &Policy) -> Self {
        Self {
            bytes: Vec::new(),
            charge: policy.memory.empty_charge(),
            max_length,
        }
    }
}

impl Write for ChargedBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let needed = self.bytes.len() + bytes.len();
        if needed > self.max_length {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let capacity = self.bytes.capacity();
        if needed > capacity {
            let new_capacity = needed.max(capacity + capacity / 2).max(256);
            self.charge
                .grow((new_capacity - capacity) as u64)
                .map_err(io::Error::other)?;
            self.bytes.reserve_exact(new_capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_charged(value: &impl Serialize, max_length: usize, policy: &Policy) -> serde_json::Result<String> {
    let mut buffer = ChargedBuffer::new(max_length, policy);
    serde_json::to_writer(&mut buffer, value)?;
    String::from_utf8(buffer.bytes).map_err(serde::ser::Error::custom)
}

/// The text is charged only while it is written. A caller that keeps it must charge for it again.
pub(crate) fn to_json(value: &impl Serialize, policy: &Policy) -> serde_json::Result<String> {
    if policy.memory.is_limited() {
        write_charged(value, usize::MAX, policy)
    } else {
        serde_json::to_string(value)
    }
}

/// Like [`to_json`] for a function's result, and quicker. With an `envelope`, the result is that member of an object.
pub(super) fn result_to_json(result: ValueRef<'_>, envelope: Option<&str>, policy: &Policy) -> io::Result<Bytes> {
    if envelope.is_none() && !policy.memory.is_limited() {
        return result.to_json_bytes();
    }
    let mut buffer = ChargedBuffer::new(usize::MAX, policy);
    if let Some(key) = envelope {
        buffer.write_all(b"{")?;
        serde_json::to_writer(&mut buffer, key)?;
        buffer.write_all(b":")?;
    }
    result.write_json(&mut buffer)?;
    if envelope.is_some() {
        buffer.write_all(b"}")?;
    }
    Ok(buffer.bytes.into())
}

/// Converts an error, or a result that has to be changed. Returns `None` if it is larger than the policy allows a tree to be.
pub(super) fn to_tree(value: &impl Serialize, policy: &Policy) -> Option<serde_json::Value> {
    if policy.caps.json_tree_bytes != usize::MAX {
        write_charged(value, policy.caps.json_tree_bytes, policy).ok()?;
    }
    serde_json::to_value(value).ok()
}
