//! A small bean that can stand anywhere in a chain.

use std::hint::black_box;

wit_bindgen::generate!({
    inline: "package test:link;
    interface chain {
        /// Calls `hops` more beans, each of which adds a `!`.
        pass: func(text: string, hops: u8) -> string;
    }
    world link {
        import chain;
        export chain;
        export work: func(rounds: u64) -> u64;
    }",
});

struct Link;
export!(Link);

impl exports::test::link::chain::Guest for Link {
    fn pass(text: String, hops: u8) -> String {
        match hops.checked_sub(1) {
            Some(left) => test::link::chain::pass(&text, left) + "!",
            None => text + "!",
        }
    }
}

impl Guest for Link {
    fn work(rounds: u64) -> u64 {
        (0..rounds).fold(0, |sum, round| black_box(sum ^ round))
    }
}
