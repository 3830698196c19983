//! Writes a file under another name and then renames it. No reader sees half of it, and a full disk leaves the old
//! file.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::{or_current, unwritable};
use crate::diagnostics::Problem;

/// The start of a file's name until it is renamed into place.
pub(super) const STAGING_PREFIX: &str = ".tmp";

/// A file that is completely written, but not yet in its place. Dropping it leaves nothing behind but its parent
/// folders.
pub struct Staged {
    file: NamedTempFile,
    /// The path as the caller named it, for messages.
    path: PathBuf,
    /// The path with its links resolved.
    target: PathBuf,
}

impl Staged {
    fn new(path: &Path, mode: u32, write: impl FnOnce(&mut fs::File) -> io::Result<()>) -> Result<Self, Problem> {
        // The rename would replace a device or a pipe.
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            let problem = unwritable(path, &io::Error::other("it is not a regular file"));
            return Err(problem.fix("move it out of the way, or name another file"));
        }
        let stage = || {
            let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            let folder = or_current(target.parent().unwrap_or(&target));
            fs::create_dir_all(folder)?;
            let mut file = tempfile::Builder::new()
                .prefix(STAGING_PREFIX)
                .permissions(Permissions::from_mode(mode))
                .tempfile_in(folder)?;
            write(file.as_file_mut())?;
            let path = path.to_owned();
            Ok(Self { file, path, target })
        };
        stage().map_err(|error| unwritable(path, &error))
    }

    /// Stages a file of the user's, which cannot be made again. An existing file keeps its permissions, its owner and
    /// its line endings.
    pub fn from_text(path: &Path, text: &str) -> Result<Self, Problem> {
        Self::new(path, 0o666, |file| {
            let mut ending = "\n";
            if let Ok(existing) = path.metadata() {
                if existing.permissions().readonly() {
                    return Err(io::Error::other("it is read-only"));
                }
                // Only root may change a file's owner.
                _ = std::os::unix::fs::fchown(&*file, Some(existing.uid()), Some(existing.gid()));
                file.set_permissions(existing.permissions())?;
                if fs::read(path)?.windows(2).any(|pair| pair == b"\r\n") {
                    ending = "\r\n";
                }
            }
            file.write_all(text.replace('\n', ending).as_bytes())?;
            file.sync_all()
        })
    }

    pub fn commit(self) -> Result<(), Problem> {
        let renamed = self.file.persist(&self.target);
        renamed
            .map(drop)
            .map_err(|failure| unwritable(&self.path, &failure.error))
    }
}

/// Writes a file that can be made again, and so is not synced. `mode` is subject to the umask.
pub fn write_atomically(
    path: &Path,
    mode: u32,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Problem> {
    Staged::new(path, mode, |file| write(file))?.commit()
}
