//! Reads an application's files, within the confinement and the limits of its policy.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{encoding, format_1, or_current, package, unreadable};
use crate::diagnostics::{Place, Problem, TextFile, Unpacked, display_path};
use crate::policy::Policy;

pub const MAX_TEXT_MIB: u64 = 16;
const MAX_IMPORT_DEPTH: usize = 64;

impl Policy {
    /// Reads a text file in UTF-8 or UTF-16, with any line ending.
    pub fn read_text(&self, path: &Path) -> Result<Arc<TextFile>, Problem> {
        let mut bytes = self.read(path, MAX_TEXT_MIB.min(self.caps.text_file_mib))?;
        self.charge_configuration(bytes.len())?;
        let is_format_1 = self.is_format_1(path);
        if is_format_1 {
            bytes = format_1::migrate_text(bytes);
        }
        Ok(TextFile::stored(path, encoding::decode(path, &bytes)?, is_format_1))
    }

    /// Reads a regular file of at most `max_mib` mebibytes.
    pub fn read(&self, path: &Path, max_mib: u64) -> Result<Vec<u8>, Problem> {
        self.check_readable(path)?;
        let unreadable = |error| self.unreadable(path, &error);
        let metadata = fs::metadata(path).map_err(unreadable)?;
        // Opening a pipe or a device could block for ever.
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

    /// Lists a folder's entries in the order of their names, without hidden ones.
    pub fn list(&self, folder: &Path) -> Result<Vec<PathBuf>, Problem> {
        self.check_readable(folder)?;
        let unreadable = |error| self.unreadable(folder, &error);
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

    /// Refuses a path outside the confinement. Call it before opening a path that did not come from `locate`.
    pub fn check_readable(&self, path: &Path) -> Result<(), Problem> {
        match self.confinement() {
            Some(confinement) if !confinement.may_read(path) => Err(confinement.refusal(path)),
            _ => Ok(()),
        }
    }

    /// The problem for a file that could not be read. It suggests a similar name only from a folder that may be read.
    pub fn unreadable(&self, path: &Path, error: &io::Error) -> Problem {
        let may_list = path.parent().is_some_and(|folder| self.check_readable(folder).is_ok());
        if may_list {
            unreadable(path, error)
        } else {
            super::unreadable_without_suggestion(path, error)
        }
    }

    /// Resolves a path that the application wrote at `place`, and that may lie in a package or a confinement.
    pub fn locate(&self, path: PathBuf, place: Option<&Place>) -> PathBuf {
        match self.confinement() {
            Some(confinement) => confinement.locate(&path, place),
            None => package::locate(path),
        }
    }

    /// As `locate`, for a file that is written to.
    pub fn locate_for_writing(&self, path: PathBuf, place: Option<&Place>) -> PathBuf {
        match self.confinement() {
            // Only the values that the host sets have no place.
            Some(_) if place.is_none() && path == self.account.databases() => path,
            Some(confinement) => confinement.locate_for_writing(&path, place),
            None => package::locate_for_writing(path),
        }
    }

    /// The one name of a file or folder, however it was reached, or `None` if it does not exist.
    pub fn canonicalize(&self, path: &Path) -> Option<PathBuf> {
        let confinement = self.confinement();
        match confinement.and_then(|confinement| confinement.canonical_in_tree(path)) {
            Some(canonical) => canonical.exists().then_some(canonical),
            None => fs::canonicalize(or_current(path)).ok(),
        }
    }

    /// Whether a file lies in a package, or in a tenant's version, of format 1.
    pub fn is_format_1(&self, path: &Path) -> bool {
        let format = match self.confinement() {
            Some(confinement) => confinement.format_of(path),
            None => Unpacked::containing(path).map(|package| package.format),
        };
        format == Some(1)
    }

    /// Checks that the last file of `chain`, in which each file imports the next, may import `path`.
    pub fn check_import(&self, chain: &[PathBuf], path: &Path) -> Result<(), Problem> {
        if chain.len() > MAX_IMPORT_DEPTH {
            let message = format!("imports are nested more than {MAX_IMPORT_DEPTH} deep");
            return Err(Problem::error("too-deep", message).fix("import the files from one place"));
        }
        let is_imported = |importer: &PathBuf| self.canonicalize(importer) == self.canonicalize(path);
        let Some(first) = chain.iter().position(is_imported) else {
            return Ok(());
        };
        let cycle = chain[first..].iter().chain([&chain[first]]);
        let names: Vec<_> = cycle.map(|path| display_path(path)).collect();
        let message = format!("imports form a loop: {}", names.join(" → "));
        Err(Problem::error("import-loop", message).fix("remove one of these imports"))
    }
}
