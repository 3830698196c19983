//! Passes on, borrows and keeps resources that another bean owns.

use std::cell::RefCell;

use exports::test::values::desk::Guest;
use test::values::counters::Counter;

wit_bindgen::generate!({ path: "../wit/values.wit", world: "middle" });

thread_local! {
    static KEPT: RefCell<Vec<Counter>> = const { RefCell::new(Vec::new()) };
}

struct Middle;
export!(Middle);

impl Guest for Middle {
    fn open(start: u32) -> Counter {
        Counter::new(start)
    }

    fn bump(counter: &Counter) -> Result<u32, String> {
        counter.increment()
    }

    fn keep(counters: Vec<Counter>) {
        KEPT.with_borrow_mut(|kept| kept.extend(counters));
    }

    fn give_back() -> Option<Counter> {
        KEPT.with_borrow_mut(Vec::pop)
    }

    fn crash() -> Result<(), String> {
        std::process::abort()
    }
}
