use wasmboot_sdk::prelude::*;

bindings!(inline = "package a:b; interface api { a: func(); b: func(); c: func(id: u32); d: func(id: u32); e: func(id: u32); f: func(); } world w { export api; }");

struct Api;

#[bean]
impl api::Guest for Api {
    #[get("orders")]
    fn a() {}

    #[post("/orders", status = 99)]
    #[put("/orders")]
    fn b() {}

    #[get("/orders/{id")]
    #[validate(di, min = 1)]
    fn c(#[param(from = "haeder")] id: u32) {
        _ = id;
    }

    #[validate(id, min = 1)]
    fn d(id: u32) {
        _ = id;
    }

    fn e(_id: String) {}

    #[websocket("/chat", status = 200)]
    fn f() {}
}

#[bean]
impl Api {
    #[get("/other")]
    fn other() {}
}

fn main() {}
