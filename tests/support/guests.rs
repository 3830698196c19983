//! Builds the test guests with the command itself, and writes them beside a manifest.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use wasmparser::{Parser, Payload};

pub const WASMBOOT: &str = env!("CARGO_BIN_EXE_wasmboot");

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

static GUESTS: LazyLock<HashMap<String, PathBuf>> = LazyLock::new(|| {
    let mut check = Command::new(WASMBOOT);
    check
        .args(["check", "--format=json"])
        .arg(repository().join("tests/guests"))
        .stderr(Stdio::inherit());
    let report: serde_json::Value = serde_json::from_slice(&check.output().unwrap().stdout).unwrap();
    let problems = report["problems"].as_array().unwrap().iter();
    let unbuilt: Vec<_> = problems
        .filter(|problem| {
            ["build-failed", "no-toolchain"]
                .map(Some)
                .contains(&problem["code"].as_str())
        })
        .collect();
    assert!(unbuilt.is_empty(), "the test guests cannot be built: {unbuilt:#?}");
    let beans = report["beans"].as_array().unwrap().iter();
    beans
        .map(|bean| {
            (
                bean["name"].as_str().unwrap().to_owned(),
                bean["components"][0].as_str().unwrap().into(),
            )
        })
        .collect()
});

/// Returns a guest's component. `actor+lifecycle+runner` is the actor with only those `wasmboot:*` exports.
pub fn guest(name: &str) -> Option<Vec<u8>> {
    let mut parts = name.split('+');
    let mut bytes = std::fs::read(GUESTS.get(parts.next()?)?).unwrap();
    let enabled: Vec<&str> = parts.collect();
    let mut exported = Vec::new();
    for payload in Parser::new(0).parse_all(&bytes) {
        if let Payload::ComponentExportSection(exports) = payload.unwrap() {
            exported.extend(exports.into_iter().map(|export| export.unwrap().name.name));
        }
    }
    let is_interface = |export: &str, word: &str| export.contains(&format!("/{word}@"));
    for word in &enabled {
        assert!(
            exported.iter().any(|export| is_interface(export, word)),
            "{name} has no export `{word}`"
        );
    }
    let hidden: Vec<usize> = exported
        .iter()
        .filter(|export| export.starts_with("wasmboot:") && !enabled.iter().any(|word| is_interface(export, word)))
        .map(|export| export.as_ptr().addr() - bytes.as_ptr().addr())
        .collect();
    // Changing the first letter moves the export to a namespace that wasmboot ignores.
    for start in hidden {
        bytes[start] = b'x';
    }
    Some(bytes)
}

/// Writes each guest that a text names as `NAME.wasm` into a folder.
pub fn write_guests(folder: &Path, text: &str) {
    let words = text.split(|c: char| !(c.is_alphanumeric() || "+-.".contains(c)));
    for file in words.filter(|word| word.ends_with(".wasm") && !folder.join(word).exists()) {
        if let Some(bytes) = guest(file.trim_end_matches(".wasm")) {
            std::fs::write(folder.join(file), bytes).unwrap();
        }
    }
}
