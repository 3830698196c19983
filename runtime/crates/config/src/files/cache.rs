//! The cache: the folders in which wasmboot stores what it can make again.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::writing::STAGING_PREFIX;
use crate::diagnostics::{Problem, display_path, io_reason};

/// wasmboot's folder in one of the user's base directories. As the XDG specification says, a relative path is ignored.
pub fn user_folder(variable: &str, below_home: &str) -> Option<PathBuf> {
    let chosen = std::env::var_os(variable).map(PathBuf::from);
    let default = std::env::home_dir().map(|home| home.join(below_home));
    let folder = chosen.into_iter().chain(default).find(|folder| folder.is_absolute())?;
    Some(folder.join("wasmboot"))
}

pub fn cache_folder() -> Option<PathBuf> {
    let chosen = std::env::var_os("WASMBOOT_CACHE_DIR").filter(|folder| !folder.is_empty());
    chosen
        .map(PathBuf::from)
        .or_else(|| user_folder("XDG_CACHE_HOME", ".cache"))
}

/// The folders that may hold a part of the cache: its own, and a fallback among the system's temporary files.
fn candidate_folders(name: &str) -> impl Iterator<Item = PathBuf> {
    let temporary = format!("wasmboot-{name}-{}", rustix::process::geteuid().as_raw());
    let own = cache_folder().map(|folder| folder.join(name));
    own.into_iter().chain([std::env::temp_dir().join(temporary)])
}

/// Finds a cached file, even if its folder is not writable.
pub fn find_cached<T>(name: &str, find: impl Fn(&Path) -> Option<T>) -> Option<T> {
    candidate_folders(name)
        .filter(|folder| folder.is_dir() && make_private_folder(folder).is_ok())
        .find_map(|folder| find(&folder.canonicalize().ok()?))
}

/// Runs `work` in a folder of the cache. If the cache is missing, read-only or full, it runs again in a fallback among
/// the temporary files.
pub fn with_cache_folder<T>(name: &str, mut work: impl FnMut(&Path) -> Result<T, Problem>) -> Result<T, Problem> {
    let mut failure = Problem::error("unwritable", "neither the cache nor the temporary files can be written");
    for folder in candidate_folders(name) {
        let private = make_private_folder(&folder).and_then(|()| folder.canonicalize());
        failure = failure.note(match private.map(|folder| work(&folder)) {
            Ok(Err(problem)) if problem.code == "unwritable" => problem.message.clone(),
            Ok(outcome) => return outcome,
            Err(error) => format!("cannot use {}: {}", display_path(&folder), io_reason(&error)),
        });
    }
    Err(failure.fix("set WASMBOOT_CACHE_DIR to a folder of your own, on a disk with free space"))
}

pub fn make_private_folder(folder: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let metadata = folder.metadata()?;
    let user = rustix::process::geteuid().as_raw();
    let is_foreign_link = ![user, 0].contains(&folder.symlink_metadata()?.uid());
    if metadata.uid() != user || metadata.mode() & 0o022 != 0 || is_foreign_link {
        return Err(io::Error::other("another user can write to it"));
    }
    Ok(())
}

/// Removes everything from a folder but the named files and folders, and their parents. The name of a folder ends in a
/// slash.
pub fn remove_unlisted<'a>(folder: &Path, names: impl IntoIterator<Item = &'a str>) -> io::Result<()> {
    let mut wanted = HashSet::new();
    for name in names {
        let ancestors = Path::new(name).ancestors().enumerate();
        wanted.extend(
            ancestors.map(|(levels_up, ancestor)| (folder.join(ancestor), levels_up > 0 || name.ends_with('/'))),
        );
    }
    let mut pending = Vec::from_iter(folder.exists().then(|| folder.to_owned()));
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let removed = entry.file_type().and_then(|kind| {
                let is_wanted = !kind.is_symlink() && wanted.contains(&(entry.path(), kind.is_dir()));
                match (is_wanted, kind.is_dir()) {
                    (true, true) => pending.push(entry.path()),
                    (false, true) => fs::remove_dir_all(entry.path())?,
                    // Another process may be writing it.
                    _ if entry
                        .file_name()
                        .as_encoded_bytes()
                        .starts_with(STAGING_PREFIX.as_bytes()) => {}
                    (false, false) => fs::remove_file(entry.path())?,
                    (true, false) => {}
                }
                Ok(())
            });
            if removed
                .as_ref()
                .is_err_and(|error| error.kind() != io::ErrorKind::NotFound)
            {
                return removed;
            }
        }
    }
    Ok(())
}
