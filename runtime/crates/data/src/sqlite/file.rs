//! Where a database is, and what may be wrong with that place.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::{Access, AtFlags, CWD, accessat, statvfs};
use rustix::io::Errno;

use super::ledger::Ledger;
use wasmboot_config::diagnostics::{display_path, io_reason};
use wasmboot_config::tenancy;

/// For a database's first pages, and the index of its log.
const LEAST_ROOM: u64 = 64 << 10;

/// A database's file, which is in a temporary folder unless it has a path.
pub(crate) struct File {
    path: Option<PathBuf>,
    temporary: OnceLock<std::io::Result<tempfile::TempDir>>,
    /// A tenant's. It is dropped after the temporary folder, and so gives that back.
    pub(super) ledger: OnceLock<Arc<Ledger>>,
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

    pub(super) fn prepare(&self) -> Result<PathBuf, String> {
        let unmade = |error: &std::io::Error| format!("its folder cannot be made: {}", io_reason(error));
        let Some(path) = &self.path else {
            return self
                .temporary
                .get_or_init(tempfile::tempdir)
                .as_ref()
                .map(|folder| folder.path().join("temporary.db"))
                .map_err(unmade);
        };
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new(""))).map_err(|error| unmade(&error))?;
        // SQLite would open it for reading, and leave companions that stay read-only after the file is mended.
        for (file, name) in with_companions(path)
            .iter()
            .zip(["its file", "its -wal file", "its -shm file"])
        {
            if let Some(reason) = why_unwritable(file) {
                return Err(format!("{name} cannot be written: {reason}"));
            }
        }
        // A relative path that begins with `file:` would be read as a URI.
        std::path::absolute(path).map_err(|error| unmade(&error))
    }
}

/// Why the database at `path` could not be opened, if its folder shows that. SQLite does not pass the system's reason on.
pub(super) fn diagnose(path: &Path) -> Option<String> {
    let folder = path.parent()?;
    if let Some(reason) = why_unwritable(folder) {
        return Some(format!(
            "its folder cannot be written, which SQLite needs even for reading: {reason}"
        ));
    }
    let disk = statvfs(folder).ok().filter(|disk| disk.f_blocks > 0)?;
    let is_full = disk.f_bavail.saturating_mul(disk.f_frsize) < LEAST_ROOM || (disk.f_files > 0 && disk.f_favail == 0);
    is_full.then(|| "its disk is full".to_owned())
}

/// It does not open the file, since closing that would end the locks that this process's connections have on it.
fn why_unwritable(path: &Path) -> Option<String> {
    match accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS) {
        Err(error @ (Errno::ACCESS | Errno::ROFS)) => Some(io_reason(&error.into())),
        _ => None,
    }
}

/// A database's file, with those that SQLite keeps beside it.
pub(super) fn with_companions(path: &Path) -> [PathBuf; 3] {
    ["", "-wal", "-shm"].map(|ending| PathBuf::from(format!("{}{ending}", path.display())))
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |path: &Path| match tenancy::current() {
            Some(_) => "SQLite".to_owned(),
            None => display_path(path),
        };
        f.write_str(&self.path.as_deref().map_or("a temporary file".to_owned(), shown))
    }
}
