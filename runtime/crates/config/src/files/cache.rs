//! Where this installation keeps what it can make again.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::writing::UNFINISHED;
use crate::diagnostics::{Problem, display_path, io_reason};

/// wasmboot's folder in one of the user's, as the XDG specification finds it: a relative path counts as none.
pub fn user_folder(variable: &str, below_home: &str) -> Option<PathBuf> {
    let chosen = std::env::var_os(variable).map(PathBuf::from);
    let usual = std::env::home_dir().map(|home| home.join(below_home));
    let folder = chosen.into_iter().chain(usual).find(|folder| folder.is_absolute())?;
    Some(folder.join("wasmboot"))
}

pub fn cache_folder() -> Option<PathBuf> {
    let chosen = std::env::var_os("WASMBOOT_CACHE_DIR").filter(|folder| !folder.is_empty());
    chosen
        .map(PathBuf::from)
        .or_else(|| user_folder("XDG_CACHE_HOME", ".cache"))
}

/// A part of the cache, and what stands in for it among the system's temporary files.
fn places(name: &str) -> impl Iterator<Item = PathBuf> {
    let temporary = format!("wasmboot-{name}-{}", rustix::process::geteuid().as_raw());
    let own = cache_folder().map(|folder| folder.join(name));
    own.into_iter().chain([std::env::temp_dir().join(temporary)])
}

/// Finds a file that `in_the_cache` has written, also where nothing can be written any more.
pub fn find_cached<T>(name: &str, find: impl Fn(&Path) -> Option<T>) -> Option<T> {
    places(name)
        .filter(|folder| folder.is_dir() && make_private_folder(folder).is_ok())
        .find_map(|folder| find(&folder.canonicalize().ok()?))
}

/// For what cannot be done without. If the cache is missing, read-only or full, `work` is done among the temporary files.
pub fn in_the_cache<T>(name: &str, mut work: impl FnMut(&Path) -> Result<T, Problem>) -> Result<T, Problem> {
    let mut failure = Problem::error("unwritable", "neither the cache nor the temporary files can be written");
    for folder in places(name) {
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
    let (metadata, me) = (folder.metadata()?, rustix::process::geteuid().as_raw());
    let is_anothers_link = ![me, 0].contains(&folder.symlink_metadata()?.uid());
    if metadata.uid() != me || metadata.mode() & 0o022 != 0 || is_anothers_link {
        return Err(io::Error::other("another user can write to it"));
    }
    Ok(())
}

/// Leaves in a folder that wasmboot fills only these files and folders, and those on the way to them. The name of a
/// folder ends in a slash.
pub fn remove_strays<'a>(folder: &Path, names: impl IntoIterator<Item = &'a str>) -> io::Result<()> {
    let mut wanted = HashSet::new();
    for name in names {
        let ways = Path::new(name).ancestors().enumerate();
        wanted.extend(ways.map(|(up, way)| (folder.join(way), up > 0 || name.ends_with('/'))));
    }
    let mut waiting = Vec::from_iter(folder.exists().then(|| folder.to_owned()));
    while let Some(folder) = waiting.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let removed = entry.file_type().and_then(|kind| {
                let is_wanted = !kind.is_symlink() && wanted.contains(&(entry.path(), kind.is_dir()));
                match (is_wanted, kind.is_dir()) {
                    (true, true) => waiting.push(entry.path()),
                    (false, true) => fs::remove_dir_all(entry.path())?,
                    // Another process may be writing it.
                    _ if entry.file_name().as_encoded_bytes().starts_with(UNFINISHED.as_bytes()) => {}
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
