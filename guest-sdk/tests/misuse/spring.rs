use wasmboot_sdk::prelude::*;

bindings!(inline = "package a:b; interface api { a: func(id: u32); b: func(id: u32); c: func(); d: func(); } world w { export api; }");

struct Api;

#[bean(scope = "SINGLETON")]
#[RestController]
#[request_mapping("/api")]
#[transactional]
impl api::Guest for Api {
    #[GetMapping("/{id}")]
    #[cacheable]
    fn a(#[PathVariable] _id: u32) {}

    #[get]
    #[param(default = 1)]
    #[Transactional]
    fn b(#[query] _id: u32) {}

    #[transactional(readOnly = true)]
    #[cache(ttl = 60)]
    #[schedule(fixed-rate = "5s")]
    fn c() {}

    #[transactional(propagation = "NOT_SUPPORTED")]
    #[cache("notes")]
    #[anotations(a = "b")]
    fn d() {}
}

#[bean("notes")]
impl Api {
    #[PostConstruct]
    #[autowired]
    fn begin() {}
}

fn main() {}
