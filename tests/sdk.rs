//! The SDK's own tests: its examples compile and run, and a misused attribute is an error at its place.

use std::process::Command;

use crate::support::{output, repository, tools};

crate::trials![its_examples_compile_and_its_errors_point_at_the_mistake];

fn its_examples_compile_and_its_errors_point_at_the_mistake() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["test", "--locked"])
        .current_dir(repository().join("guest-sdk"))
        .env("CARGO_TARGET_DIR", tools::shared_target());
    let (code, report, log) = output(&mut cargo);
    assert!(
        code == 0
            && report.contains("misuse_is_a_compile_error_at_its_place ... ok")
            && report.contains("src/lib.rs - bean"),
        "{report}{log}"
    );
}
