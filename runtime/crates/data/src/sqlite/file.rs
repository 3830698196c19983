//! The location of a database's file, and what may be wrong with it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::{Access, AtFlags, CWD, accessat, statvfs};
use rustix::io::Errno;

use super::ledger::Ledger;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::{display_path, io_reason};
use wasmboot_config::policy::Policy;

/// The space for a database's first pages and the index of its write-ahead log.
const MIN_FREE_BYTES: u64 = 64 << 10;

/// A database's file, which is in a temporary folder unless it has a path.
pub(crate) struct File {
    path: Option<PathBuf>,
    temporary: OnceLock<std::io::Result<tempfile::TempDir>>,
    /// This is set if storage is metered. It is dropped after the temporary folder, and so releases that folder's
    /// storage.
    pub(super) ledger: OnceLock<Arc<Ledger>>,
}

/// What is wrong with the place of a database. The system's reason is in words, without a path.
#[derive(Debug, thiserror::Error)]
pub(super) enum FileError {
    #[error("its folder cannot be made: {0}")]
    NoFolder(String),
    #[error("{file} cannot be written: {reason}")]
    ReadOnlyFile { file: &'static str, reason: String },
    #[error("its folder cannot be written, which SQLite needs even for reading: {0}")]
    ReadOnlyFolder(String),
    #[error("its disk is full")]
    DiskFull,
}

impl From<FileError> for SqlError {
    fn from(error: FileError) -> Self {
        ErrorKind::Unavailable.because(error.to_string())
    }
}

impl File {
    pub fn new(path: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self {
            path,
            temporary: OnceLock::new(),
            ledger: OnceLock::new(),
        })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.path.as_deref().into_iter().flat_map(with_companions).collect()
    }

    /// Names the file for a message.
    pub fn describe(&self, policy: &Policy) -> String {
        match &self.path {
            None => "a temporary file".to_owned(),
            Some(path) if policy.sees_host_details => display_path(path),
            Some(_) => "SQLite".to_owned(),
        }
    }

    /// Creates the folder, checks that the files can be written, and returns the path to open.
    pub(super) fn prepare(&self) -> Result<PathBuf, FileError> {
        let unmade = |error: &std::io::Error| FileError::NoFolder(io_reason(error));
        let Some(path) = &self.path else {
            return self
                .temporary
                .get_or_init(tempfile::tempdir)
                .as_ref()
                .map(|folder| folder.path().join("temporary.db"))
                .map_err(unmade);
        };
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new(""))).map_err(|error| unmade(&error))?;
        // SQLite would open the file read-only, and leave companion files that stay read-only after its permissions are
        // fixed.
        for (file, name) in with_companions(path)
            .iter()
            .zip(["its file", "its -wal file", "its -shm file"])
        {
            if let Some(reason) = unwritable_reason(file) {
                return Err(FileError::ReadOnlyFile { file: name, reason });
            }
        }
        // A relative path that begins with `file:` would be read as a URI.
        std::path::absolute(path).map_err(|error| unmade(&error))
    }
}

/// Returns why the database at `path` could not be opened, if its folder shows that. SQLite does not report the
/// system's reason.
pub(super) fn diagnose(path: &Path) -> Option<FileError> {
    let folder = path.parent()?;
    if let Some(reason) = unwritable_reason(folder) {
        return Some(FileError::ReadOnlyFolder(reason));
    }
    let disk = statvfs(folder).ok().filter(|disk| disk.f_blocks > 0)?;
    let is_full =
        disk.f_bavail.saturating_mul(disk.f_frsize) < MIN_FREE_BYTES || (disk.f_files > 0 && disk.f_favail == 0);
    is_full.then_some(FileError::DiskFull)
}

/// This does not open the file, since closing it would release the locks that this process's connections hold on it.
fn unwritable_reason(path: &Path) -> Option<String> {
    match accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS) {
        Err(error @ (Errno::ACCESS | Errno::ROFS)) => Some(io_reason(&error.into())),
        _ => None,
    }
}

/// Returns a database's file and the two that SQLite keeps beside it.
pub(super) fn with_companions(path: &Path) -> [PathBuf; 3] {
    ["", "-wal", "-shm"].map(|ending| PathBuf::from(format!("{}{ending}", path.display())))
}
