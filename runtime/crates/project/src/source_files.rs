//! Lists the files that a person has written in a folder, as opposed to those that tools generate.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use wasmboot_config::policy::Policy;

const GENERATED_FOLDERS: [&str; 4] = ["node_modules", "target", "__pycache__", "venv"];

/// A file's modification time and size.
pub(super) type FileState = (SystemTime, u64);

pub(super) fn state(path: &Path) -> Option<FileState> {
    let metadata = path.metadata().ok()?;
    Some((metadata.modified().ok()?, metadata.len()))
}

/// Lists a folder recursively and in order. It omits hidden files, generated folders, links to folders, and the paths for
/// which `skip` is true.
pub(super) fn list(folder: &Path, skip: &impl Fn(&Path) -> bool) -> Vec<(PathBuf, FileState)> {
    let mut found = Vec::new();
    for path in Policy::process().list(folder).unwrap_or_default() {
        if skip(&path) {
            continue;
        }
        if !path.is_dir() {
            found.extend(state(&path).map(|state| (path, state)));
        } else if !path.is_symlink() && !GENERATED_FOLDERS.iter().any(|name| path.ends_with(name)) {
            found.extend(list(&path, skip));
        }
    }
    found
}
