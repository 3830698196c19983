//! Writes a file under another name and then renames it. Nobody sees half of it, and a full disk leaves the old one.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::{or_current, unwritable};
use crate::diagnostics::Problem;

/// How the name of a file begins until it is put in place.
pub(super) const UNFINISHED: &str = ".tmp";

/// A file that is whole, and not yet in its place. Dropped, it leaves nothing behind but the folders on its way.
pub struct Staged {
    file: NamedTempFile,
    /// As it was given, and where its links lead.
    path: PathBuf,
    target: PathBuf,
}

impl Staged {
    fn new(path: &Path, mode: u32, write: impl FnOnce(&mut fs::File) -> io::Result<()>) -> Result<Self, Problem> {
        // The rename would do away with a device or a pipe.
        if path.metadata().is_ok_and(|known| !known.is_file()) {
            let problem = unwritable(path, &io::Error::other("it is not a regular file"));
            return Err(problem.fix("move it out of the way, or name another file"));
        }
        let stage = || {
            let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            let folder = or_current(target.parent().unwrap_or(&target));
            fs::create_dir_all(folder)?;
            let mut file = tempfile::Builder::new()
                .prefix(UNFINISHED)
                .permissions(Permissions::from_mode(mode))
                .tempfile_in(folder)?;
            write(file.as_file_mut())?;
            let path = path.to_owned();
            Ok(Self { file, path, target })
        };
        stage().map_err(|error| unwritable(path, &error))
    }

    /// For a file that is the user's, and cannot be made again. One that is there keeps its permissions, its owner and
    /// its line endings.
    pub fn of_text(path: &Path, text: &str) -> Result<Self, Problem> {
        Self::new(path, 0o666, |file| {
            let mut ending = "\n";
            if let Ok(known) = path.metadata() {
                if known.permissions().readonly() {
                    return Err(io::Error::other("it is read-only"));
                }
                // Only root may give a file away.
                _ = std::os::unix::fs::fchown(&*file, Some(known.uid()), Some(known.gid()));
                file.set_permissions(known.permissions())?;
                if fs::read(path)?.windows(2).any(|pair| pair == b"\r\n") {
                    ending = "\r\n";
                }
            }
            file.write_all(text.replace('\n', ending).as_bytes())?;
            file.sync_all()
        })
    }

    pub fn put_in_place(self) -> Result<(), Problem> {
        let renamed = self.file.persist(&self.target);
        renamed
            .map(drop)
            .map_err(|failure| unwritable(&self.path, &failure.error))
    }
}

/// For what can be made again. `mode` is before the umask.
pub fn write_whole(
    path: &Path,
    mode: u32,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Problem> {
    Staged::new(path, mode, |file| write(file))?.put_in_place()
}
