//! Imports an interface for the `http` factory to provide.

use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:client;

    interface api {
        record address { street-name: string, zip: option<u32> }
        record search { text: option<string>, page: u32, within: option<address> }
        variant error { not-found, conflict(string), too-many-requests(address), internal(string) }

        hello: func(name: string, times: option<u8>) -> result<string, string>;
        find: func(search: search) -> search;
        maybe: func(id: u8) -> option<u8>;
        add: func(left-side: s32, right-side: s32) -> s64;
        sources: func(trace-id: string, theme: string) -> tuple<option<string>, string, list<string>>;
        fail: func(how: string) -> result<_, error>;
        sleep: func(millis: u64) -> result<string, string>;
        misread: func() -> result<address, string>;
    }

    world caller-bean { import api; export greet: func(name: string) -> result<string, string>; }"
);

struct Caller;

#[bean]
impl Guest for Caller {
    fn greet(name: String) -> Result<String, String> {
        api::hello(&name, None)
    }

    /// Compilers keep only the imports that are used.
    #[init]
    fn mention_all() {
        use api::{add, fail, find, hello, maybe, misread, sleep, sources};
        std::hint::black_box((
            hello as fn(_, _) -> _,
            find as fn(_) -> _,
            maybe as fn(_) -> _,
            add as fn(_, _) -> _,
        ));
        std::hint::black_box((
            sources as fn(_, _) -> _,
            fail as fn(_) -> _,
            sleep as fn(_) -> _,
            misread as fn() -> _,
        ));
    }
}
