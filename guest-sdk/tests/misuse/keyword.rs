use wasmboot_sdk::prelude::*;

struct Mail;

#[bean]
impl Mail {
    #[listen("order-placed")]
    #[async]
    fn send() {}
}

fn main() {}
