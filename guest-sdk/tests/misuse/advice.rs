use wasmboot_sdk::prelude::*;

bindings!(inline = "package a:b; interface api { a: func(); b: func(); c: func(); } world w { export api; }");

struct Api;

#[bean(transactional(readonly))]
impl api::Guest for Api {
    #[transactional(propagation = "require-new")]
    #[retry(attempts = 0)]
    fn a() {}

    #[roles]
    #[evict(key = "id")]
    #[logged(all)]
    fn b() {}

    #[schedule()]
    #[cache]
    #[cache]
    fn c() {
        _ = sql::execute("select ?", &[&(1, 2)]);
    }
}

#[bean]
impl Api {
    #[transactional]
    fn helper() {}

    #[init]
    #[transactional]
    fn begin() {}

    #[around("bean(*)")]
    fn wrap() {}

    #[before(bean)]
    fn enter() {}
}

fn main() {}
