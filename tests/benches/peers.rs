//! wasmboot beside Spring Boot, native Rust and other hosts, and under overload: `cargo bench --bench peers [-- NAME…]`.
//!
//! A name is a part or one of its cases, as `PARTS` lists them. `soak` runs only if it is named. docs/performance.md has
//! the method. It reads `/proc`, and exits with 1 if a target is missed or a case fails.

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
#[path = "peers/overload/mod.rs"]
mod overload;
#[path = "peers/process.rs"]
mod process;
#[path = "peers/report.rs"]
mod report;
#[path = "peers/requests.rs"]
mod requests;
#[path = "peers/routes.rs"]
mod routes;
#[path = "peers/sandboxed.rs"]
mod sandboxed;
#[path = "peers/servers.rs"]
mod servers;
#[path = "peers/soak.rs"]
mod soak;

use std::process::ExitCode;

use report::Report;

struct Part {
    name: &'static str,
    /// The names that `run` gives to [`Report::case`]. A part without any is one case.
    cases: &'static [&'static str],
    run: fn(&mut Report),
}

const fn part(name: &'static str, cases: &'static [&'static str], run: fn(&mut Report)) -> Part {
    Part { name, cases, run }
}

const PARTS: [Part; 10] = [
    part("requests", requests::ROUTED_CASES, requests::routed),
    part("floor", &[], requests::floor),
    part("stock", &["fresh", "reused"], requests::stock),
    part("scripts", &["typescript", "python"], requests::scripts),
    part("routes", &[], routes::run),
    part("start", &[], requests::start),
    part("calls", &[], calls::between_beans),
    part("json", &[], calls::to_json),
    part("overload", overload::CASES, overload::run),
    part("soak", &[], soak::run),
];

impl Part {
    fn cases(&self) -> &[&'static str] {
        if self.cases.is_empty() {
            std::slice::from_ref(&self.name)
        } else {
            self.cases
        }
    }
}

/// Returns the cases that the names stand for, or the first unknown name.
fn choose(names: &[String]) -> Result<Vec<&'static str>, &str> {
    let mut chosen = Vec::new();
    if names.is_empty() {
        chosen.extend(PARTS.iter().filter(|part| part.name != "soak").flat_map(Part::cases));
    }
    for name in names {
        if let Some(part) = PARTS.iter().find(|part| part.name == name) {
            chosen.extend(part.cases());
        } else {
            let mut cases = PARTS.iter().flat_map(Part::cases);
            chosen.push(*cases.find(|case| *case == name).ok_or(name.as_str())?);
        }
    }
    Ok(chosen)
}

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|argument| argument != "--bench"));
    if let [mode, address, database] = &arguments[..]
        && let Some(mode) = native::Mode::from_argument(mode)
    {
        native::serve(mode, address, database);
    }
    let mut report = match choose(&arguments) {
        Ok(chosen) => Report::new(chosen),
        Err(unknown) => {
            eprintln!("There is no part or case `{unknown}`. The parts, each with its cases, are:");
            for part in &PARTS {
                eprintln!("  {:10}{}", part.name, part.cases.join(" "));
            }
            return 2.into();
        }
    };
    process::raise_descriptor_limit();
    for part in &PARTS {
        if part.cases.is_empty() {
            report.case(part.name, part.run);
        } else {
            (part.run)(&mut report);
        }
    }
    report.finish()
}
