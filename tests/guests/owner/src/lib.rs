//! Provides values, a resource and a bare function. It knows nothing of wasmboot.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering};

use exports::test::values::{counters, echo};

wit_bindgen::generate!({ path: "../wit/values.wit", world: "owner" });

static LIVE: AtomicU32 = AtomicU32::new(0);

struct Owner;
export!(Owner);

impl Guest for Owner {
    fn add(a: i32, b: i32) -> i32 {
        a + b
    }
}

impl echo::Guest for Owner {
    fn mirror(value: echo::Everything) -> echo::Everything {
        value
    }

    fn reverse(mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.reverse();
        bytes
    }
}

impl counters::Guest for Owner {
    type Counter = Counter;

    fn live() -> u32 {
        LIVE.load(Ordering::Relaxed)
    }

    fn crash() -> Result<(), String> {
        std::process::abort()
    }
}

struct Counter(Cell<u32>);

impl counters::GuestCounter for Counter {
    fn new(start: u32) -> Self {
        LIVE.fetch_add(1, Ordering::Relaxed);
        Self(Cell::new(start))
    }

    fn increment(&self) -> Result<u32, String> {
        self.0.update(|count| count + 1);
        Ok(self.0.get())
    }

    fn sum(a: counters::CounterBorrow<'_>, b: counters::CounterBorrow<'_>) -> Result<u32, String> {
        Ok(a.get::<Self>().0.get() + b.get::<Self>().0.get())
    }

    fn finish(counter: counters::Counter) -> u32 {
        counter.get::<Self>().0.get()
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        LIVE.fetch_sub(1, Ordering::Relaxed);
    }
}
