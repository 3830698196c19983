//! Where this installation keeps what it can make again.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::diagnostics::{Problem, display_path, io_reason};

pub(crate) fn cache_folder() -> Option<PathBuf> {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let usual = || variable("XDG_CACHE_HOME").or_else(|| Some(std::env::home_dir()?.join(".cache")));
    variable("WASMBOOT_CACHE_DIR").or_else(|| Some(usual()?.join("wasmboot")))
}

/// For what cannot be done without. Where there is no cache, it is among the system's temporary files.
pub(crate) fn needed_cache(name: &str) -> Result<PathBuf, Problem> {
    let private = |folder: &Path| make_private_folder(folder).and_then(|()| folder.canonicalize());
    if let Some(folder) = cache_folder().and_then(|folder| private(&folder.join(name)).ok()) {
        return Ok(folder);
    }
    let temporary = std::env::temp_dir().join(format!("wasmboot-{name}-{}", rustix::process::geteuid().as_raw()));
    private(&temporary).map_err(|error| {
        Problem::error(
            "unwritable",
            format!(
                "there is no cache, and {} cannot be used: {}",
                display_path(&temporary),
                io_reason(&error)
            ),
        )
        .fix("set WASMBOOT_CACHE_DIR to a folder of your own")
    })
}

#[cfg(unix)]
pub(crate) fn make_private_folder(folder: &Path) -> io::Result<()> {
    use std::os::unix::fs::{DirBuilderExt, MetadataExt};
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let (metadata, me) = (folder.metadata()?, rustix::process::geteuid().as_raw());
    let is_anothers_link = ![me, 0].contains(&folder.symlink_metadata()?.uid());
    if metadata.uid() != me || metadata.mode() & 0o022 != 0 || is_anothers_link {
        return Err(io::Error::other("another user can write to it"));
    }
    Ok(())
}

#[cfg(not(unix))]
pub(crate) fn make_private_folder(folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)
}

/// Writes a file under another name and then renames it, so that nobody sees half of it. `mode` is before the umask.
pub(crate) fn write_whole(
    path: &Path,
    mode: u32,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Problem> {
    let folder = super::or_current(path.parent().unwrap_or(path));
    let writing = || {
        std::fs::create_dir_all(folder)?;
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(mode));
        let mut file = builder.tempfile_in(folder)?;
        write(file.as_file_mut())?;
        file.persist(path)?;
        Ok(())
    };
    writing().map_err(|error| super::unwritable(path, &error))
}
