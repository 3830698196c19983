//! An application's files: reading them under a policy, writing them atomically, the cache, and packages.

mod cache;
mod encoding;
pub mod format_1;
pub mod package;
mod reading;
mod scratch;
mod writing;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

pub use cache::{cache_folder, find_cached, make_private_folder, remove_unlisted, user_folder, with_cache_folder};
pub use scratch::Scratch;
pub use writing::{Staged, write_atomically};

pub use reading::MAX_TEXT_MIB;

use crate::diagnostics::{Problem, display_path, io_reason, nearest};

/// Replaces the empty path by `.`. It is the parent of a bare file name, and the system does not accept it.
pub fn or_current(folder: &Path) -> &Path {
    if folder.as_os_str().is_empty() {
        Path::new(".")
    } else {
        folder
    }
}

/// The problem for a file that could not be read. It may suggest the name of a file beside it, so a path that an
/// application chose goes through `Policy::unreadable`.
pub fn unreadable(path: &Path, error: &io::Error) -> Problem {
    describe_unreadable(path, error, similar_neighbour)
}

fn unreadable_without_suggestion(path: &Path, error: &io::Error) -> Problem {
    describe_unreadable(path, error, |_| None)
}

fn describe_unreadable(path: &Path, error: &io::Error, suggest: fn(&Path) -> Option<PathBuf>) -> Problem {
    let shown = display_path(path);
    if error.kind() != io::ErrorKind::NotFound {
        return Problem::error("unreadable", format!("cannot read {shown}: {}", io_reason(error)))
            .fix("check the path and its permissions");
    }
    let problem = Problem::error("not-found", format!("{shown} does not exist"));
    if cfg!(unix) && shown.contains(|c: char| c == '\\' || c.is_control()) {
        return problem.fix("write the path with forward slashes");
    }
    if path.is_relative()
        && shown.contains('/')
        && path
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().contains(&b':'))
        && !shown.contains(":/")
    {
        return problem.fix("if it is in a registry, begin it with oci://");
    }
    match suggest(path) {
        Some(similar) => problem.fix(format!("did you mean {}?", display_path(&similar))),
        None => problem.fix("correct the path; one that is written in a file is relative to that file"),
    }
}

pub fn unwritable(path: &Path, error: &io::Error) -> Problem {
    Problem::error(
        "unwritable",
        format!("cannot write {}: {}", display_path(path), io_reason(error)),
    )
    .fix("check the folder's permissions, and the free space")
}

fn similar_neighbour(path: &Path) -> Option<PathBuf> {
    let entries = fs::read_dir(or_current(path.parent()?)).ok()?;
    let names: Vec<String> = entries
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
        .collect();
    let name = path.file_name()?.to_str()?;
    let same_kind = names.iter().map(String::as_str);
    let same_kind = same_kind.filter(|other| Path::new(other).extension() == path.extension());
    let stems = same_kind.filter_map(|other| Path::new(other).file_stem()?.to_str());
    let stem = path.file_stem()?.to_str()?;
    let similar = nearest(stem, stems).filter(|similar| *similar != stem)?;
    Some(path.with_file_name(name.replacen(stem, similar, 1)))
}
