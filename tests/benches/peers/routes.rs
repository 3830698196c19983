//! What a request costs in an application with many routes, against one with a single route.

use std::fmt::Write;
use std::fs;
use std::ops::Range;

use tempfile::TempDir;

use super::builds;
use super::load::Workload;
use super::report::{Report, Target};
use super::servers::Server;

const ROUTES: usize = 2000;
const ROUNDS: usize = 11;
/// The last route in the order of declaration and in that of the alphabet. No route is more specific than another.
const LAST: Workload = Workload::get("the last of 2,000 routes", "/api/things1999/7");

/// Returns an application with a function and a route for each number. Every function returns its argument.
fn application(numbers: Range<usize>) -> TempDir {
    let mut component = r#"(component
        (core module $m (func (export "same") (param i32) (result i32) local.get 0))
        (core instance $i (instantiate $m))
        (type $t (func (param "id" u32) (result u32)))
        (alias core export $i "same" (core func $same))"#
        .to_owned();
    let mut manifest = "[beans.things]\nsource = 'things.wasm'\nscope = 'pooled'\n".to_owned();
    for number in numbers {
        let name = format!("things{number:04}");
        writeln!(
            component,
            r#"(func (export "{name}") (type $t) (canon lift (core func $same)))"#
        )
        .unwrap();
        writeln!(manifest, "functions.{name}.route = 'GET /api/{name}/{{id}}'").unwrap();
    }
    let folder = tempfile::tempdir_in(builds::folder()).unwrap();
    fs::write(
        folder.path().join("things.wasm"),
        wat::parse_str(component + ")").unwrap(),
    )
    .unwrap();
    fs::write(folder.path().join("app.toml"), manifest).unwrap();
    folder
}

pub fn run(report: &mut Report) {
    let applications = [0..ROUTES, ROUTES - 1..ROUTES].map(application);
    let servers = applications
        .each_ref()
        .map(|folder| Server::wasmboot_with(folder.path(), LAST.path, &[]));
    let rounds = LAST.rounds(&servers, ROUNDS);
    let cpu = Vec::from_iter(rounds.iter().map(|round| (round[0].cpu_us, round[1].cpu_us)));
    report.compare(LAST.name, "a single route", "µs of CPU", &cpu, Target::AtMost(1.1));
}
