//! The end-to-end tests: the real command and the real library, on real components.
//!
//! They are one program, so that they link once, and they have their own `main`, so that each folder
//! in `cases/` is a test and so that a test can find out while it runs that it must be ignored.

mod advice;
mod browser;
mod building;
mod cache;
mod cases;
mod concurrency;
mod conduit;
mod data;
mod developer_loop;
mod library;
mod logging;
mod manual;
mod outbound;
mod polyglot;
mod production;
mod random_graphs;
mod sdk;
mod security;
mod shop;
mod shop_checkout;
mod signals;
mod spring_advice;
mod spring_autowire;
mod spring_lifecycle;
mod spring_transactions;
mod structure;
mod support;
mod tenants;
mod transfers;
mod web;

use libtest_mimic::Arguments;

/// The tests of one module. A function that is left out is reported as dead code.
#[macro_export]
macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        pub fn trials() -> Vec<libtest_mimic::Trial> {
            let module = module_path!().rsplit("::").next().unwrap();
            vec![$(libtest_mimic::Trial::test(format!("{module}::{}", stringify!($test)), || {
                $test();
                Ok(())
            })),*]
        }
    };
}

fn main() -> std::process::ExitCode {
    let modules = [
        developer_loop::all,
        data::all,
        conduit::all,
        polyglot::trials,
        production::trials,
        browser::trials,
        sdk::trials,
        spring_transactions::trials,
        transfers::trials,
        spring_advice::trials,
        advice::trials,
        security::trials,
        building::trials,
        cache::trials,
        cases::trials,
        concurrency::trials,
        library::trials,
        logging::trials,
        manual::trials,
        outbound::trials,
        random_graphs::trials,
        shop::trials,
        shop_checkout::trials,
        signals::trials,
        spring_autowire::trials,
        spring_lifecycle::trials,
        structure::trials,
        tenants::trials,
        web::trials,
    ];
    libtest_mimic::run(
        &Arguments::from_args(),
        modules.iter().flat_map(|trials| trials()).collect(),
    )
    .exit_code()
}
