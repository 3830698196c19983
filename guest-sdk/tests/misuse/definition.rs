use wasmboot_sdk::prelude::*;

struct Job;

#[bean(scope = "poled")]
impl Job {}

#[bean(primray)]
impl Job {}

#[bean(source = "other.wasm")]
impl Job {}

#[bean(order = "first")]
impl Job {}

#[bean(lazy, lazy)]
impl Job {}

#[bean(when = "a")]
impl Job {}

#[bean(wire(gateway(al)))]
impl Job {}

#[bean(role = "infrastructure")]
impl Job {}

#[bean(wire = "card")]
impl Job {}

#[bean]
struct Other;

fn main() {}
