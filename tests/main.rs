//! The end-to-end tests: the real command and the real library, on real components.
//!
//! They are one program, so that they link once, and they have their own `main`, so that each folder
//! in `cases/` is a test and so that a test can find out while it runs that it must be ignored.

#![allow(clippy::disallowed_methods, reason = "tests run outside any application")]

mod advice;
mod allocations;
mod browser;
mod building;
mod cache;
mod cases;
mod concurrency;
mod conduit;
mod data;
mod data_grants;
mod developer_loop;
mod isolation;
mod library;
mod logging;
mod manual;
mod migrations;
mod openapi;
mod outbound;
mod polyglot;
mod pools;
mod production;
mod quick;
mod random_graphs;
mod reference;
mod released;
mod sdk;
mod security;
mod shop;
mod shop_checkout;
mod signals;
mod snippets;
mod spring_advice;
mod spring_autowire;
mod spring_lifecycle;
mod spring_transactions;
mod sql;
mod starter;
mod structure;
mod support;
mod tenants;
mod transfers;
mod web;

use libtest_mimic::{Arguments, Trial};

/// Lists the tests of a module. The compiler reports a function that is left out as dead code.
#[macro_export]
macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        pub fn trials() -> Vec<libtest_mimic::Trial> {
            vec![$($crate::trial(module_path!(), stringify!($test), $test)),*]
        }
    };
}

/// A test returns nothing, or a `Result` whose error names a tool that the machine lacks.
trait Outcome {
    fn into_result(self) -> Result<(), String>;
}

impl Outcome for () {
    fn into_result(self) -> Result<(), String> {
        Ok(())
    }
}

impl Outcome for Result<(), String> {
    fn into_result(self) -> Self {
        self
    }
}

fn trial<T: Outcome + 'static>(module: &str, function: &str, test: fn() -> T) -> Trial {
    let (_program, module) = module.split_once("::").unwrap();
    support::tools::trial(&format!("{module}::{function}"), move || test().into_result())
}

/// Removes variables such as APP_DATASOURCE_URL, which would point the tests at a developer's real database, and keeps
/// requests to loopback away from a proxy.
fn isolate_the_environment() {
    const TABLES: [&str; 9] = [
        "app",
        "beans",
        "logging",
        "management",
        "otel",
        "server",
        "spring",
        "tenants",
        "vcap",
    ];
    let is_a_property = |name: &str| {
        let name = name.to_lowercase();
        name.split_once(['_', '.'])
            .is_some_and(|(table, _)| TABLES.contains(&table))
    };
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let properties: Vec<String> = names.filter(|name| is_a_property(name)).collect();
    let direct = std::env::var("no_proxy").or_else(|_| std::env::var("NO_PROXY"));
    let direct = format!("127.0.0.1,localhost,{}", direct.unwrap_or_default());
    // SAFETY: `main` calls this before there is another thread.
    unsafe {
        for name in properties {
            std::env::remove_var(name);
        }
        for name in ["no_proxy", "NO_PROXY"] {
            std::env::set_var(name, direct.trim_end_matches(','));
        }
    }
}

fn main() -> std::process::ExitCode {
    isolate_the_environment();
    let modules = [
        developer_loop::all,
        data::all,
        sql::all,
        data_grants::trials,
        migrations::all,
        isolation::trials,
        conduit::all,
        polyglot::trials,
        production::trials,
        browser::trials,
        openapi::trials,
        sdk::trials,
        spring_transactions::trials,
        transfers::all,
        spring_advice::trials,
        advice::trials,
        allocations::trials,
        security::trials,
        building::trials,
        cache::trials,
        cases::trials,
        concurrency::trials,
        pools::trials,
        library::trials,
        logging::trials,
        manual::trials,
        outbound::trials,
        random_graphs::trials,
        reference::trials,
        released::trials,
        shop::trials,
        shop_checkout::trials,
        signals::trials,
        snippets::trials,
        spring_autowire::trials,
        spring_lifecycle::all,
        starter::trials,
        structure::trials,
        tenants::trials,
        web::trials,
    ];
    let trials = modules.iter().flat_map(|trials| trials()).collect();
    libtest_mimic::run(&Arguments::from_args(), quick::select(trials)).exit_code()
}
