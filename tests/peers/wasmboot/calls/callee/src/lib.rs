//! Returns its arguments.

use wasmboot_sdk::prelude::*;

bindings!();

struct Callee;

#[bean(scope = "pooled")]
impl callee::Guest for Callee {
    fn add(first: u32, second: u32) -> u32 {
        first + second
    }

    fn alone(contents: Vec<u8>) -> Vec<u8> {
        contents
    }

    fn in_result(contents: Result<Vec<u8>, String>) -> Result<Vec<u8>, String> {
        contents
    }

    fn beside(_number: u32, contents: Vec<u8>, _label: String) -> Vec<u8> {
        contents
    }

    fn in_record(parcel: Parcel) -> Parcel {
        parcel
    }
}
