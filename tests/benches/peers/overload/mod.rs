//! What wasmboot does when it is asked for more than it can give. The guest is `tests/peers/wasmboot/overload`.

mod client;
mod costs;
mod crowds;

use super::builds;
use super::report::Report;
use super::servers::{Database, Server};

pub const CASES: &[&str] = &[
    "memory",
    "streams",
    "hang-ups",
    "connections",
    "sessions",
    "migrations",
    "endless",
];

pub fn run(report: &mut Report) {
    report.case("memory", crowds::memory);
    report.case("streams", crowds::streams);
    report.case("hang-ups", crowds::hang_ups);
    report.case("connections", crowds::connections);
    report.case("sessions", costs::sessions);
    report.case("migrations", costs::migrations);
    report.case("endless", costs::endless);
}

fn serve(database: &Database, properties: &[&str]) -> Server {
    let url = database.property();
    Server::wasmboot_with(
        &builds::sources("overload"),
        "/text",
        &[&[url.as_str()], properties].concat(),
    )
}
