//! An application's files: reading them as text, writing them whole, the cache, and packages.

mod cache;
mod encoding;
pub mod format_1;
pub mod package;
mod scratch;
mod writing;

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use cache::{cache_folder, find_cached, in_the_cache, make_private_folder, remove_strays, user_folder};
pub use scratch::Scratch;
pub use writing::{Staged, write_whole};

use crate::diagnostics::{Place, Problem, TextFile, display_path, io_reason, nearest};
use crate::tenancy;

pub const MAX_TEXT_MIB: u64 = 16;
/// Parsed, text takes many times its size.
const MAX_TENANTS_TEXT_MIB: u64 = 1;
const MAX_IMPORT_DEPTH: usize = 64;

/// Reads a text file of UTF-8 or UTF-16, with any line ending.
pub fn read_text(path: &Path) -> Result<Arc<TextFile>, Problem> {
    let mut bytes = read(path, tenancy::current().map_or(MAX_TEXT_MIB, |_| MAX_TENANTS_TEXT_MIB))?;
    tenancy::charge_reading(bytes.len())?;
    if format_1::holds(path) {
        bytes = format_1::migrate_text(bytes);
    }
    Ok(TextFile::new(path, encoding::decode(path, &bytes)?))
}

/// Reads a regular file of at most `max_mib` mebibytes.
pub fn read(path: &Path, max_mib: u64) -> Result<Vec<u8>, Problem> {
    check_fence(path)?;
    let unreadable = |error| unreadable(path, &error);
    let metadata = fs::metadata(path).map_err(unreadable)?;
    // Opening a pipe or a device could wait for ever.
    if !metadata.is_file() {
        return Err(unreadable(io::Error::other("it is not a regular file")));
    }
    let limit = max_mib << 20;
    let mut bytes = Vec::new();
    if metadata.len() <= limit {
        bytes.reserve(metadata.len() as usize);
        let file = File::open(path).map_err(unreadable)?;
        file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if metadata.len().max(bytes.len() as u64) > limit {
        let message = format!("{} is larger than the limit of {max_mib} MiB", display_path(path));
        return Err(Problem::error("too-large", message).fix("check that this is the right file"));
    }
    Ok(bytes)
}

/// A folder's entries in the order of their names, without hidden ones.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>, Problem> {
    check_fence(folder)?;
    let unreadable = |error| unreadable(folder, &error);
    let mut paths = Vec::new();
    for entry in fs::read_dir(or_current(folder)).map_err(unreadable)? {
        let name = entry.map_err(unreadable)?.file_name();
        if !name.as_encoded_bytes().starts_with(b".") {
            paths.push(folder.join(name));
        }
    }
    paths.sort();
    Ok(paths)
}

/// For the paths that a tenant's settings lead to without `locate`.
pub fn check_fence(path: &Path) -> Result<(), Problem> {
    let fenced = tenancy::current().filter(|tenancy| !tenancy.fence.may_read(path));
    fenced.map_or(Ok(()), |tenancy| Err(tenancy.fence.refusal(path)))
}

/// Where a path leads that was written in a package, or by a tenant.
pub fn locate(path: PathBuf, place: Option<&Place>) -> PathBuf {
    match tenancy::current() {
        Some(tenancy) => tenancy.fence.locate(&path, place),
        None => package::locate(path),
    }
}

pub fn locate_for_writing(path: PathBuf, place: Option<&Place>) -> PathBuf {
    match tenancy::current() {
        // Only the host's own values have no place.
        Some(tenancy) if place.is_none() && path == tenancy.account.databases() => path,
        Some(tenancy) => tenancy.fence.locate_for_writing(&path, place),
        None => package::locate_for_writing(path),
    }
}

/// One name for a file or folder however it was reached, if it exists.
pub fn identity(path: &Path) -> Option<PathBuf> {
    match tenancy::current().and_then(|tenancy| tenancy.fence.in_a_copy(path)) {
        Some(plain) => plain.exists().then_some(plain),
        None => fs::canonicalize(or_current(path)).ok(),
    }
}

/// Checks that the last file of `chain`, each of which imports the next, may import `path`.
pub fn refuse_import_loop(chain: &[PathBuf], path: &Path) -> Result<(), Problem> {
    if chain.len() > MAX_IMPORT_DEPTH {
        let message = format!("imports are nested more than {MAX_IMPORT_DEPTH} deep");
        return Err(Problem::error("too-deep", message).fix("import the files from one place"));
    }
    let Some(first) = chain.iter().position(|importer| identity(importer) == identity(path)) else {
        return Ok(());
    };
    let files: Vec<_> = chain[first..]
        .iter()
        .chain([&chain[first]])
        .map(|path| display_path(path))
        .collect();
    let message = format!("imports form a loop: {}", files.join(" → "));
    Err(Problem::error("import-loop", message).fix("remove one of these imports"))
}

/// The parent of a bare file name is the empty path, which the system does not accept.
pub fn or_current(folder: &Path) -> &Path {
    if folder.as_os_str().is_empty() {
        Path::new(".")
    } else {
        folder
    }
}

pub fn unreadable(path: &Path, error: &io::Error) -> Problem {
    let shown = display_path(path);
    if error.kind() != io::ErrorKind::NotFound {
        return Problem::error("unreadable", format!("cannot read {shown}: {}", io_reason(error)))
            .fix("check the path and its permissions");
    }
    let problem = Problem::error("not-found", format!("{shown} does not exist"));
    if cfg!(unix) && shown.contains(|c: char| c == '\\' || c.is_control()) {
        return problem.fix("write the path with forward slashes");
    }
    if path.is_relative()
        && shown.contains('/')
        && path
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().contains(&b':'))
        && !shown.contains(":/")
    {
        return problem.fix("if it is in a registry, begin it with oci://");
    }
    match similar_neighbour(path) {
        Some(similar) => problem.fix(format!("did you mean {}?", display_path(&similar))),
        None => problem.fix("correct the path; one that is written in a file is relative to that file"),
    }
}

pub fn unwritable(path: &Path, error: &io::Error) -> Problem {
    Problem::error(
        "unwritable",
        format!("cannot write {}: {}", display_path(path), io_reason(error)),
    )
    .fix("check the folder's permissions, and the free space")
}

fn similar_neighbour(path: &Path) -> Option<PathBuf> {
    check_fence(path.parent()?).ok()?;
    let entries = fs::read_dir(or_current(path.parent()?)).ok()?;
    let names: Vec<String> = entries
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
        .collect();
    let name = path.file_name()?.to_str()?;
    let same_kind = names.iter().map(String::as_str);
    let same_kind = same_kind.filter(|other| Path::new(other).extension() == path.extension());
    let stems = same_kind.filter_map(|other| Path::new(other).file_stem()?.to_str());
    let stem = path.file_stem()?.to_str()?;
    let similar = nearest(stem, stems).filter(|similar| *similar != stem)?;
    Some(path.with_file_name(name.replacen(stem, similar, 1)))
}
