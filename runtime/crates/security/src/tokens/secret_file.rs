//! The file `jwt-secret`, which holds a generated secret beside the application's data.

use std::io::{self, Write};
use std::path::Path;

use super::MIN_SECRET_BYTES;
use super::secret::{FIX_SET_SECRET, random_secret};
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};

/// Without a file, the secret lasts for this run. The file's text can be used as `app.security.jwt.secret`.
pub(super) fn read_or_create(file: Option<&Path>) -> Result<String, Problem> {
    let location = file.map_or("memory".to_owned(), display_path);
    let secret = file.map_or_else(random_secret, read_or_create_file).map_err(|error| {
        let message = format!(
            "the secret for tokens cannot be kept in {location}: {}",
            io_reason(&error)
        );
        Problem::error("unwritable", message).fix(FIX_SET_SECRET)
    })?;
    if secret.len() < MIN_SECRET_BYTES {
        let message = format!("{location} has fewer than {MIN_SECRET_BYTES} bytes");
        return Err(Problem::error("invalid-value", message)
            .fix("restore it; or remove it, which ends all tokens that it has signed"));
    }
    Ok(secret)
}

/// Two processes that start together both get the secret of the one that writes first.
fn read_or_create_file(file: &Path) -> io::Result<String> {
    if !file.exists() {
        let folder = file.parent().unwrap_or(file);
        std::fs::create_dir_all(folder)?;
        // Only its owner can read a temporary file, and the rename keeps that.
        let mut temporary = tempfile::NamedTempFile::new_in(folder)?;
        temporary.write_all(random_secret()?.as_bytes())?;
        temporary.as_file().sync_all()?;
        if let Err(failure) = temporary.persist_noclobber(file)
            && failure.error.kind() != io::ErrorKind::AlreadyExists
        {
            return Err(failure.error);
        }
    }
    Ok(std::fs::read_to_string(file)?.trim().to_owned())
}
