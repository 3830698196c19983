//! Records what a project's component was built from, so that a fresh one needs no run of Cargo.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use wasmboot_config::files::{cache_folder, write_atomically};

use super::source_files::{FileState, state};

/// A stamp of another version is ignored.
const VERSION: u32 = 1;

/// The variables that change what Cargo builds, or where.
const VARIABLES: [&str; 5] = [
    "CARGO_TARGET_DIR",
    "CARGO_BUILD_TARGET_DIR",
    "CARGO_ENCODED_RUSTFLAGS",
    "RUSTFLAGS",
    "RUSTC",
];

#[derive(Serialize, Deserialize)]
struct Stamp {
    version: u32,
    component: PathBuf,
    /// An input without a state did not exist, and must still not exist.
    inputs: Vec<(PathBuf, Option<FileState>)>,
}

fn stamp_path(project: &Path) -> Option<PathBuf> {
    let mut key = blake3::Hasher::new();
    key.update(project.as_os_str().as_encoded_bytes());
    for name in VARIABLES {
        key.update(b"\0")
            .update(std::env::var_os(name).unwrap_or_default().as_encoded_bytes());
    }
    Some(cache_folder()?.join("builds").join(format!("{}.json", key.finalize())))
}

fn read(project: &Path) -> Option<Stamp> {
    let stamp: Stamp = serde_json::from_slice(&fs::read(stamp_path(project)?).ok()?).ok()?;
    (stamp.version == VERSION).then_some(stamp)
}

/// Returns the files that the project's latest build read.
pub(super) fn inputs(project: &Path) -> Vec<PathBuf> {
    let Some(stamp) = read(project) else {
        return Vec::new();
    };
    let paths = stamp.inputs.into_iter().map(|(path, _)| path);
    paths.filter(|path| *path != stamp.component).collect()
}

/// Returns the project's component, if nothing that it was built from has changed.
pub(super) fn fresh_component(project: &Path) -> Option<PathBuf> {
    let stamp = read(project)?;
    let is_fresh = stamp.component.is_file() && stamp.inputs.iter().all(|(path, recorded)| state(path) == *recorded);
    is_fresh.then_some(stamp.component)
}

/// Writes a stamp. A failure does no harm, since Cargo is then only run again.
pub(super) fn record(project: &Path, component: &Path, inputs: Vec<PathBuf>, build_started: SystemTime) -> Option<()> {
    let mut inputs: Vec<_> = inputs.into_iter().map(|path| (path.clone(), state(&path))).collect();
    // A source that was saved during the build may be missing from the component. A file that Cargo generated cannot be.
    let is_generated = |path: &Path| {
        path.ends_with("Cargo.lock")
            || component
                .ancestors()
                .nth(3)
                .is_some_and(|target| path.starts_with(target))
    };
    if inputs
        .iter()
        .any(|(path, state)| state.is_some_and(|(time, _)| time > build_started) && !is_generated(path))
    {
        return None;
    }
    // Another project may build into the same file.
    inputs.push((component.to_owned(), state(component)));
    let stamp = Stamp {
        version: VERSION,
        component: component.to_owned(),
        inputs,
    };
    let text = serde_json::to_vec(&stamp).ok()?;
    write_atomically(&stamp_path(project)?, 0o600, |file| file.write_all(&text)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_that_is_damaged_or_of_a_later_version_is_ignored() {
        let folder = tempfile::tempdir().unwrap();
        let project = folder.path();
        let component = project.join("a.wasm");
        fs::write(&component, "").unwrap();
        record(project, &component, Vec::new(), SystemTime::now()).unwrap();
        assert_eq!(fresh_component(project), Some(component));
        let path = stamp_path(project).unwrap();
        let text = fs::read_to_string(&path).unwrap();
        for changed in [&text.replace(r#""version":1"#, r#""version":2"#), &text[..20], ""] {
            fs::write(&path, changed).unwrap();
            assert_eq!(fresh_component(project), None, "{changed}");
        }
        fs::remove_file(path).unwrap();
    }
}
