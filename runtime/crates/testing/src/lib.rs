//! Support for the unit tests of wasmboot's crates.

pub mod example;
pub mod fuzzing;
pub mod generated;
mod libfuzzer;
