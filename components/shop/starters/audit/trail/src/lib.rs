//! Writes each event that it hears to the log.

use wasmboot_sdk::prelude::*;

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
