//! Code that would break when a type of the host's gains a field.

use wasmboot_sdk::transaction::Status;

fn renamed(status: Status) -> Status {
    Status { name: String::new(), ..status }
}

fn main() {}
