//! Uses the other two, and reports what it saw.

use test::values::counters::{self, Counter, live};
use test::values::{desk, echo};

wit_bindgen::generate!({ path: "../wit/values.wit", world: "client" });

struct Client;
export!(Client);

impl Guest for Client {
    fn relay(value: Everything) -> Everything {
        echo::mirror(&value)
    }

    fn scenario(name: String) -> String {
        match name.as_str() {
            "bare" => add(40, 2).to_string(),
            "megabyte" => {
                let bytes: Vec<u8> = (0..1 << 20).map(|at: u32| (at % 251) as u8).collect();
                echo::reverse(&bytes).iter().rev().eq(&bytes).to_string()
            }
            "through" => {
                let first = desk::open(10);
                let second = Counter::new(5);
                let bumped = (desk::bump(&first), first.increment(), Counter::sum(&first, &second));
                desk::keep(vec![first, second]);
                let back = desk::give_back().map(Counter::finish);
                let before = live();
                drop(desk::give_back());
                format!("{bumped:?} {back:?} live {before} then {}", live())
            }
            "owner-traps" => {
                let counter = Counter::new(1);
                _ = counters::crash();
                let fresh = Counter::new(100);
                let stale = counter.increment();
                drop(counter);
                format!("{stale:?} {:?} live {}", fresh.increment(), live())
            }
            "holder-traps" => {
                desk::keep(vec![Counter::new(1), Counter::new(2)]);
                let before = live();
                _ = desk::crash();
                format!("live {before} then {}", live())
            }
            "hoard" => (0..).map(Counter::new).take(1000).collect::<Vec<_>>().len().to_string(),
            _ => panic!("there is no scenario {name}"),
        }
    }
}
