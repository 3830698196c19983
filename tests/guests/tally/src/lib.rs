//! Counts its calls, and says how many there were when it ends.

use wasmboot_sdk::prelude::*;

bindings!(inline = "package test:web; interface tally { next: func() -> u32; } world tally-bean { export tally; }");

#[derive(Default)]
struct Tally(u32);

#[bean]
impl tally::Guest for Tally {
    fn next(&mut self) -> u32 {
        self.0 += 1;
        self.0
    }

    #[destroy]
    fn report(&self) {
        info!("ended at {}", self.0);
    }
}
