//! Temporary folders that replace, in a test, the folders that beans may write to.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use parking_lot::Mutex;
use tempfile::TempDir;

/// Each path is mirrored below one root, so folders that are the same, or contain each other, still do. The root is
/// deleted when this is dropped.
#[derive(Debug)]
pub struct Scratch {
    root: TempDir,
    /// A folder below this one is part of the tests, so its mirror starts as a copy.
    fixtures: PathBuf,
    writable: Mutex<BTreeSet<PathBuf>>,
}

impl Scratch {
    pub fn new(fixtures: &Path) -> io::Result<Self> {
        Ok(Self {
            root: tempfile::tempdir()?,
            fixtures: real_path(fixtures),
            writable: Mutex::default(),
        })
    }

    /// Creates the mirror of a writable folder.
    pub fn add(&self, folder: &Path) -> io::Result<()> {
        let folder = real_path(folder);
        let mirror = self.mirror(&folder);
        let mut writable = self.writable.lock();
        if !writable.insert(folder.clone()) {
            return Ok(());
        }
        if folder.starts_with(&self.fixtures) && folder.is_dir() {
            return copy(&folder, &mirror);
        }
        fs::create_dir_all(mirror)
    }

    /// Returns the mirror of a folder, after copying the folder into it if it exists.
    pub fn copy_of(&self, folder: &Path) -> io::Result<PathBuf> {
        let mirror = self.mirror(&real_path(folder));
        if folder.is_dir() {
            copy(folder, &mirror)?;
        }
        Ok(mirror)
    }

    /// The folder to open for a grant. A read-only grant shows what the test's other beans write there.
    pub fn locate(&self, folder: &Path) -> io::Result<PathBuf> {
        let real = real_path(folder);
        let writable = self.writable.lock();
        if !writable.iter().any(|written| real.starts_with(written)) {
            return Ok(folder.to_owned());
        }
        let mirror = self.mirror(&real);
        fs::create_dir_all(&mirror)?;
        Ok(mirror)
    }

    fn mirror(&self, folder: &Path) -> PathBuf {
        let names = folder.components().filter(|part| matches!(part, Component::Normal(_)));
        self.root.path().join(PathBuf::from_iter(names))
    }
}

/// Makes a path absolute, and resolves the links in the part of it that exists.
fn real_path(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(super::or_current(path)).unwrap_or_else(|_| path.to_owned());
    let resolved = absolute.ancestors().find_map(|start| {
        let rest = absolute.strip_prefix(start).ok()?;
        Some(fs::canonicalize(start).ok()?.join(rest))
    });
    resolved.unwrap_or(absolute)
}

/// Links are left out, since they may lead to real data.
fn copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let kind = entry.file_type()?;
        if kind.is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()))?;
        } else if kind.is_file() {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}
