//! Observing an application, packaging it, and running replicas of it.

mod actuator;
mod buckets;
mod dashboard;
mod health;
mod images;
mod metrics;
mod outages;
mod packages;
mod registries;
mod registry_responses;
mod replicas;
mod rolling_restart;
mod traces;

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::{Running, WASMBOOT, get, repository, succeed};

const ALL: &str = "--management.endpoints.web.exposure.include=*";

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules = [
        rolling_restart::trials,
        images::trials,
        buckets::trials,
        dashboard::trials,
        actuator::trials,
        health::trials,
        metrics::trials,
        outages::trials,
        packages::trials,
        registries::trials,
        registry_responses::trials,
        replicas::trials,
        traces::trials,
    ];
    modules.iter().flat_map(|trials| trials()).collect()
}

#[track_caller]
fn json(address: SocketAddr, path: &str) -> Value {
    let (status, text) = get(address, path);
    text.parse().unwrap_or_else(|_| panic!("{status} {text}"))
}

/// Waits until the server reports readiness, which is a moment after it begins to listen.
fn ready(server: Running) -> Running {
    crate::support::eventually("it is ready", || {
        get(server.address, "/actuator/health/readiness").0 == 200
    });
    server
}

/// Reads the address of the management port from the log.
fn management_address(server: &Running) -> SocketAddr {
    let (_, rest) = server.log.split_once("The endpoints are at http://").unwrap();
    rest.split('/').next().unwrap().parse().unwrap()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn package_the_shop(to: &Path, options: &[&str]) {
    let mut command = Command::new(WASMBOOT);
    succeed(
        command
            .args(["package", "components/shop", "-o"])
            .arg(to)
            .args(options)
            .current_dir(repository()),
    );
}
