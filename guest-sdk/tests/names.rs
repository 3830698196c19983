//! A world may use the names that the prelude has.

use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:calendar;
    interface sql { record arguments { day: u8 } }
    interface events { use sql.{arguments}; day-after: func(given: arguments) -> u8; }
    world calendar { export events; }"
);

struct Calendar;

#[bean]
impl events::Guest for Calendar {
    fn day_after(given: Arguments) -> u8 {
        given.day + 1
    }
}

#[test]
fn a_name_of_the_wit_wins_over_the_preludes() {
    assert_eq!(Calendar::day_after(sql::Arguments { day: 3 }), 4);
}
