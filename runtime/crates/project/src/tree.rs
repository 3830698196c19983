//! The files that a person has written in a folder, as opposed to those that tools made.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use wasmboot_config::files;

const GENERATED: [&str; 4] = ["node_modules", "target", "__pycache__", "venv"];

/// A file's time and size.
pub(super) type State = (SystemTime, u64);

pub(super) fn state(path: &Path) -> Option<State> {
    let metadata = path.metadata().ok()?;
    Some((metadata.modified().ok()?, metadata.len()))
}

/// In order, without hidden files, generated folders, links to folders, and what `skips` names.
pub(super) fn sources(folder: &Path, skips: &impl Fn(&Path) -> bool) -> Vec<(PathBuf, State)> {
    let entries = files::list(folder)
        .unwrap_or_default()
        .into_iter()
        .filter(|path| !skips(path));
    let below = entries.flat_map(|path| match path.is_dir() {
        true if path.is_symlink() || GENERATED.iter().any(|name| path.ends_with(name)) => Vec::new(),
        true => sources(&path, skips),
        false => Vec::from_iter(state(&path).map(|state| (path, state))),
    });
    below.collect()
}
