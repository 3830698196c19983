//! Every released command, flag, key and WIT function still exists. `released.txt` only grows.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use regex_lite::Regex;

use crate::support::{WASMBOOT, output, repository};

crate::trials![no_released_command_flag_key_or_wit_function_is_removed];

fn captures(pattern: &str, text: &str) -> Vec<String> {
    let found = Regex::new(pattern).unwrap();
    found.captures_iter(text).map(|groups| groups[1].to_owned()).collect()
}

/// Returns a command and each of its flags, and the same for its subcommands.
fn commands(words: &[&str]) -> Vec<String> {
    let (_, help, _) = output(Command::new(WASMBOOT).args(words).arg("-h"));
    let name = [&["wasmboot"], words].concat().join(" ");
    let flags = captures(r"(?m)^ +((?:-\w, )?--[\w-]+)", &help);
    let mut lines = Vec::from_iter(
        flags
            .iter()
            .flat_map(|both| both.split(", "))
            .map(|flag| format!("{name} {flag}")),
    );
    let listed = captures(r"Commands:\n((?:  .*\n)+)", &help).concat();
    for below in captures(r"(?m)^  (\w+)", &listed)
        .iter()
        .filter(|below| *below != "help")
    {
        lines.extend(commands(&[words, &[below]].concat()));
    }
    lines.push(name);
    lines
}

fn no_released_command_flag_key_or_wit_function_is_removed() {
    let read = |path| fs::read_to_string(repository().join(path)).unwrap();
    let keys = captures(r"(?m)^\| `([^`]+)`", &read("docs/properties.md"));
    let mut present = BTreeSet::from_iter(commands(&[]));
    present.extend(keys.iter().map(|key| format!("key {key}")));
    present.extend(
        read("runtime/crates/core/src/plan/contract.txt")
            .lines()
            .map(str::to_owned),
    );

    let released = BTreeSet::from_iter(read("tests/released.txt").lines().map(str::to_owned));
    let removed = Vec::from_iter(released.difference(&present));
    assert!(removed.is_empty(), "these are gone or have changed: {removed:#?}");
    let added = Vec::from_iter(present.difference(&released));
    if std::env::var_os("UPDATE").is_some() {
        let text = String::from_iter(present.iter().map(|line| format!("{line}\n")));
        fs::write(repository().join("tests/released.txt"), text).unwrap();
    } else {
        assert!(added.is_empty(), "UPDATE=1 promises these too: {added:#?}");
    }
}
