//! Writes each event that it hears to the log, and how each call that it advises has ended.

use wasmboot_sdk::aspect::Call;
use wasmboot_sdk::prelude::*;
use wasmboot_sdk::security;
use wasmboot_sdk::serde_json::Value;

bindings!(
    inline = "
    package audit:log@1.0.0;

    interface trail {
        record subject { id: option<u64> }

        note: func(event: string, subject: subject);
    }

    world trail-bean { export trail; }"
);

struct Trail;

#[bean]
impl trail::Guest for Trail {
    fn note(event: String, subject: Subject) {
        match subject.id {
            Some(id) => info!("{event} #{id}"),
            None => info!("{event}"),
        }
    }
}

#[bean]
impl Trail {
    #[after("@annotation(audited)")]
    fn record_call(call: &Call) {
        let who = security::principal().map_or("A visitor".to_owned(), |principal| principal.name);
        let outcome = match call.returned::<Value>() {
            Ok(result) => result.get("err").map_or("ok".to_owned(), Value::to_string),
            Err(failure) => failure.to_string(),
        };
        info!("{who} called {}.{}: {outcome}", call.bean, call.function);
    }
}
