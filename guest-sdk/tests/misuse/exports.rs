use wasmboot_sdk::prelude::*;

bindings!(inline = "package a:b; interface store { add: func(); } interface mail { send: func(); } world w { import store; export mail; }");

struct Notes;

#[bean]
impl store::Guest for Notes {
    fn add() {}
}

#[bean]
impl mail::Guest for Notes {
    fn send() {}

    fn not_in_the_wit() {}
}

fn main() {}
