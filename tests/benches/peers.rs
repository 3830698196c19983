//! wasmboot beside Spring Boot, native Rust, `wasmtime serve` and `wash`: `cargo bench --bench peers [-- PART…]`.
//!
//! The parts are `requests`, `stock`, `start`, `calls` and `json`, and `soak`, which runs only if it is named.
//! docs/performance.md has the method. It reads `/proc`, and exits with 1 if a target is missed.

#![allow(clippy::disallowed_methods, reason = "tests run outside any application")]

#[path = "../support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "the tests use more of it")]
mod support;

#[path = "peers/bare.rs"]
mod bare;
#[path = "peers/builds.rs"]
mod builds;
#[path = "peers/calls.rs"]
mod calls;
#[path = "peers/chart.rs"]
mod chart;
#[path = "peers/load.rs"]
mod load;
#[path = "peers/native.rs"]
mod native;
#[path = "peers/report.rs"]
mod report;
#[path = "peers/requests.rs"]
mod requests;
#[path = "peers/servers.rs"]
mod servers;
#[path = "peers/soak.rs"]
mod soak;

use std::process::ExitCode;

use report::Report;

type Part = (&'static str, fn(&mut Report));

const PARTS: [Part; 6] = [
    ("requests", requests::routed),
    ("stock", requests::stock),
    ("start", requests::start),
    ("calls", calls::between_beans),
    ("json", calls::to_json),
    ("soak", soak::run),
];

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|argument| argument != "--bench"));
    if let [mode, address, database] = &arguments[..]
        && mode == native::ARGUMENT
    {
        native::serve(address, database);
    }
    let names = PARTS.map(|(name, _)| name);
    if let Some(unknown) = arguments.iter().find(|argument| !names.contains(&argument.as_str())) {
        eprintln!("There is no part `{unknown}`, only {}", names.join(", "));
        return 2.into();
    }
    let is_chosen = |name: &str| {
        if arguments.is_empty() {
            name != "soak"
        } else {
            arguments.iter().any(|argument| argument == name)
        }
    };
    let mut report = Report::default();
    for (_, part) in PARTS.into_iter().filter(|(name, _)| is_chosen(name)) {
        part(&mut report);
    }
    report.finish()
}
