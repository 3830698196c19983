//! Takes another bean's resources, and keeps them.

use std::sync::Mutex;

use test::values::counters::{self, Counter};

wit_bindgen::generate!({
    path: "../wit/values.wit",
    inline: "package test:hoarder;
    world hoarder {
        import test:values/counters@1.0.0;
        /// Returns how many resources exist afterwards, whichever bean holds them.
        export hold: func(count: u32) -> u32;
        export add-up: func() -> result<u32, string>;
    }",
    world: "test:hoarder/hoarder",
    generate_all,
});

static HELD: Mutex<Vec<Counter>> = Mutex::new(Vec::new());

struct Hoarder;
export!(Hoarder);

impl Guest for Hoarder {
    fn hold(count: u32) -> u32 {
        let mut held = HELD.lock().unwrap();
        held.resize_with(count as usize, || Counter::new(1));
        counters::live()
    }

    fn add_up() -> Result<u32, String> {
        let held = HELD.lock().unwrap();
        Counter::sum(&held[0], &held[1])
    }
}
