//! The secret that signs tokens where none is set. It is made once, and kept with the application's data.

use std::io::{self, Write};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::tokens::SHORTEST_SECRET;
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};

pub(super) const FIX: &str = "set `app.security.jwt.secret`, such as by the variable APP_SECURITY_JWT_SECRET";

/// Without a file, it lasts for this run. The file's text can be set as `app.security.jwt.secret`.
pub(super) fn read_or_make(file: Option<&Path>) -> Result<String, Problem> {
    let shown = file.map_or("memory".to_owned(), display_path);
    let secret = make()
        .and_then(|new| file.map_or(Ok(new.clone()), |file| keep(file, &new)))
        .map_err(|error| {
            Problem::error(
                "unwritable",
                format!("the secret for tokens cannot be kept in {shown}: {}", io_reason(&error)),
            )
            .fix(FIX)
        })?;
    if secret.len() < SHORTEST_SECRET {
        let problem = Problem::error(
            "invalid-value",
            format!("{shown} has fewer than {SHORTEST_SECRET} bytes"),
        );
        return Err(problem.fix("restore it; or remove it, which ends all tokens that it has signed"));
    }
    Ok(secret)
}

pub(super) fn make() -> io::Result<String> {
    let mut bytes = [0; SHORTEST_SECRET];
    getrandom::fill(&mut bytes).map_err(io::Error::other)?;
    Ok(URL_SAFE_NO_PAD.encode(bytes))
}

/// Of two processes that start together, both get the first one's. Only its owner can read a temporary file.
fn keep(file: &Path, new: &str) -> io::Result<String> {
    if !file.exists() {
        let folder = file.parent().unwrap_or(file);
        std::fs::create_dir_all(folder)?;
        let mut unfinished = tempfile::NamedTempFile::new_in(folder)?;
        unfinished.write_all(new.as_bytes())?;
        unfinished.as_file().sync_all()?;
        match unfinished.persist_noclobber(file) {
            Err(refused) if refused.error.kind() != io::ErrorKind::AlreadyExists => return Err(refused.error),
            _ => {}
        }
    }
    Ok(std::fs::read_to_string(file)?.trim().to_owned())
}
