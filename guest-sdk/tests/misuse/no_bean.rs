use wasmboot_sdk::prelude::*;

bindings!(inline = "package a:b; interface api { a: func(); } world w { export api; }");

struct Api;

impl api::Guest for Api {
    fn a() {}
}

fn main() {}
