//! Counts a guest's JSON against its tenant before it is parsed, since it then takes many times as much.

use wasmboot_config::tenancy::{self, Charge};

/// What a value takes beside its text, and what a list or an object that holds any does.
const VALUE: usize = 64;
const CONTAINER: usize = 512;

pub(in crate::context) fn charge_json(text: &str) -> Result<Charge, String> {
    let Some(tenancy) = tenancy::current() else {
        return Ok(Charge::default());
    };
    let parsed = text.bytes().map(|byte| match byte {
        b',' | b':' => VALUE,
        b'[' | b'{' => CONTAINER,
        _ => 1,
    });
    let bytes = CONTAINER + parsed.sum::<usize>();
    tenancy
        .memory
        .charge(bytes as u64)
        .map_err(|exceeded| exceeded.to_string())
}
