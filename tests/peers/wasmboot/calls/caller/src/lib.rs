//! Makes the calls that are timed.

use wasmboot_sdk::prelude::*;

bindings!();

struct Caller;

#[bean]
impl caller::Guest for Caller {
    fn repeat(function: String, times: u32) -> u32 {
        if function == "add" {
            return (0..times).fold(0, |sum, _| callee::add(sum, 1));
        }
        let parcel = callee::Parcel {
            label: "A parcel".to_owned(),
            contents: vec![1; 1 << 20],
        };
        let send = || match function.as_str() {
            "alone" => callee::alone(&parcel.contents),
            "in-result" => callee::in_result(Ok(&parcel.contents)).unwrap(),
            "beside" => callee::beside(7, &parcel.contents, &parcel.label),
            _ => callee::in_record(&parcel).contents,
        };
        (0..times).map(|_| u32::from(send()[(1 << 20) - 1])).sum()
    }
}
