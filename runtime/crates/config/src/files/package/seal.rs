//! The last bytes of a package: `wasmboot-package FORMAT LENGTH DIGEST`.
//!
//! The digest is the BLAKE3 hash of the LENGTH bytes before the seal. Whatever precedes those, such as a program, is
//! not part of the package. A later format must keep the mark and its number where they are, and may change all else.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use super::FORMAT;
use crate::diagnostics::{Problem, display_path};
use crate::files::unreadable;

const MARK: &str = "wasmboot-package";
pub(super) const LENGTH: usize = MARK.len() + 1 + 4 + 1 + 16 + 1 + 64;

/// Writes the seal over the last `LENGTH` bytes of `archive`, which must be reserved for it.
pub(super) fn seal(mut archive: Vec<u8>) -> Vec<u8> {
    archive.truncate(archive.len() - LENGTH);
    let seal = format!("{MARK} {FORMAT:04} {:016} {}", archive.len(), blake3::hash(&archive));
    archive.extend(seal.as_bytes());
    archive
}

/// Returns the format, and the rest of the seal.
fn read(file: &mut File) -> Option<(u32, Vec<u8>)> {
    let mut bytes = [0; LENGTH];
    file.seek(SeekFrom::End(-(LENGTH as i64)))
        .and_then(|_| file.read_exact(&mut bytes))
        .ok()?;
    let (format, rest) = bytes.strip_prefix(MARK.as_bytes())?.strip_prefix(b" ")?.split_at(4);
    Some((std::str::from_utf8(format).ok()?.parse().ok()?, rest.to_vec()))
}

fn length_and_digest(bytes: &[u8]) -> Option<(u64, blake3::Hash)> {
    let (length, digest) = std::str::from_utf8(bytes).ok()?.strip_prefix(' ')?.split_once(' ')?;
    Some((length.parse().ok()?, digest.parse().ok()?))
}

pub fn is_sealed(path: &Path) -> bool {
    path.is_file() && File::open(path).is_ok_and(|mut file| read(&mut file).is_some())
}

pub(super) fn damaged(path: &Path, reason: &str) -> Problem {
    Problem::error(
        "damaged-package",
        format!("the package {} is damaged: {reason}", display_path(path)),
    )
    .fix("copy it again, or make it again with `wasmboot package`")
}

pub(super) fn newer_format_problem(path: &Path, format: u32) -> Problem {
    let shown = display_path(path);
    let message = format!("the package {shown} is of the format {format}, and this wasmboot reads {FORMAT}");
    Problem::error("newer-format", message).fix("install the wasmboot that made it, or a later one")
}

/// Returns the archive, exactly as it was verified, and its digest.
pub(super) fn verify(path: &Path) -> Result<(Vec<u8>, blake3::Hash), Problem> {
    let failed = |error| unreadable(path, &error);
    let size = path.metadata().map_err(failed)?.len();
    let not_a_package = || damaged(path, "it is cut short, or is not a package at all");
    if !path.is_file() {
        return Err(not_a_package());
    }
    let mut file = File::open(path).map_err(failed)?;
    let (format, rest) = read(&mut file).ok_or_else(not_a_package)?;
    if format > FORMAT {
        return Err(newer_format_problem(path, format));
    }
    let (length, digest) = length_and_digest(&rest)
        .filter(|_| format > 0)
        .ok_or_else(|| damaged(path, "its checksum cannot be read"))?;
    let start = size
        .checked_sub(length.saturating_add(LENGTH as u64))
        .ok_or_else(|| damaged(path, "a part of it is missing"))?;
    let mut archive = Vec::new();
    file.seek(SeekFrom::Start(start))
        .and_then(|_| file.read_to_end(&mut archive))
        .map_err(failed)?;
    if archive.get(..length as usize).map(blake3::hash) != Some(digest) {
        return Err(damaged(path, "its contents do not fit its checksum"));
    }
    Ok((archive, digest))
}
