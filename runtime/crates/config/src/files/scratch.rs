//! Temporary folders that take the place of those that beans may write, in a test.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::{fs, io};

use tempfile::TempDir;

/// Each path is mirrored below one root, so folders that are one, or hold each other, still do. It is deleted on drop.
#[derive(Debug)]
pub struct Scratch {
    root: TempDir,
    /// A folder below this one is part of the tests, and so begins as a copy.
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

    /// Gives a writable folder its stand-in.
    pub fn add(&self, folder: &Path) -> io::Result<()> {
        let folder = real_path(folder);
        let mirror = self.mirror(&folder);
        let mut writable = self.writable.lock().unwrap_or_else(PoisonError::into_inner);
        if !writable.insert(folder.clone()) {
            return Ok(());
        }
        if folder.starts_with(&self.fixtures) && folder.is_dir() {
            return copy(&folder, &mirror);
        }
        fs::create_dir_all(mirror)
    }

    /// A folder that holds what this one does, if that exists.
    pub fn copy_of(&self, folder: &Path) -> io::Result<PathBuf> {
        let mirror = self.mirror(&real_path(folder));
        if folder.is_dir() {
            copy(folder, &mirror)?;
        }
        Ok(mirror)
    }

    /// The folder to open for a grant. One that is read-only shows what the test's other beans write there.
    pub fn locate(&self, folder: &Path) -> io::Result<PathBuf> {
        let real = real_path(folder);
        let writable = self.writable.lock().unwrap_or_else(PoisonError::into_inner);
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

/// Absolute and without links, as far as it exists.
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
