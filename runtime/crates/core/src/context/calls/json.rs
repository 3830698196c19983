//! Charges a guest's JSON to the memory quota before it is parsed, since parsed JSON takes many times its text.

use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};

/// The bytes that a parsed value takes beside its text.
const VALUE_OVERHEAD: usize = 64;
/// The bytes that an array or an object takes once it holds anything.
const CONTAINER_OVERHEAD: usize = 512;

pub(in crate::context) fn charge_json(text: &str, policy: &Policy) -> Result<Charge, QuotaExceeded> {
    if !policy.memory.is_limited() {
        return Ok(Charge::default());
    }
    let parsed = text.bytes().map(|byte| match byte {
        b',' | b':' => VALUE_OVERHEAD,
        b'[' | b'{' => CONTAINER_OVERHEAD,
        _ => 1,
    });
    policy.charge_memory(CONTAINER_OVERHEAD + parsed.sum::<usize>())
}
