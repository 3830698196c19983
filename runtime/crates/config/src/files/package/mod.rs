//! An application as one file: a zip archive whose comment is its `seal`.
//!
//! It has `package.json`, the application's tree in `files/`, the components that come from elsewhere in `components/`,
//! and in an executable their machine code in `compiled/`. A project's folder holds just its `component.wasm`.
//!
//! A package is unpacked into the cache, and not read through a virtual file system, because WASI's folders and the
//! confinement of static files need real ones. So other code sees ordinary paths, and `locate` sends a path that the
//! package lacks to the working folder.

#[cfg(test)]
mod fuzz;
mod seal;
mod unpack;

use std::collections::BTreeMap;
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};

pub use seal::is_sealed;
use serde::{Deserialize, Serialize};
pub use unpack::read_entries;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::diagnostics::{Problem, Unpacked, display_path, normalize_path};
use crate::policy::Policy;

/// The format that is written. `format_1` says how the one before it is opened.
pub const FORMAT: u32 = 2;
pub const INDEX: &str = "package.json";
pub const FILES: &str = "files";
pub const COMPILED: &str = "compiled";
pub const COMPONENT: &str = "component.wasm";

#[derive(Clone, Serialize, Deserialize)]
pub struct Index {
    /// It is here as well as in the seal, so that it stays with the files when they become a tenant's version or an
    /// executable.
    #[serde(default = "first_format")]
    pub format: u32,
    pub name: String,
    /// The manifest's entry.
    pub manifest: String,
    /// The entry of each source that is an absolute path or in a registry.
    pub sources: BTreeMap<String, String>,
}

fn first_format() -> u32 {
    1
}

/// The contents of a package by entry name. The name of a folder ends in a slash.
pub type Entries = BTreeMap<String, Vec<u8>>;

/// A package that has been unpacked.
pub struct Package {
    pub folder: PathBuf,
    pub index: Index,
    /// The names of its entries.
    pub entries: Vec<String>,
}

/// Recognizes a package by its extension or, as for an executable, by its seal.
pub fn is_package(path: &Path) -> bool {
    !path.is_dir()
        && (path
            .extension()
            .is_some_and(|ending| ending.eq_ignore_ascii_case("wapp"))
            || is_sealed(path))
}

/// The component of a source, without building it. An empty file stands for a bean that was left out, so that a scan
/// finds the same names.
pub fn built_component(source: &Path) -> Option<PathBuf> {
    let component = if source.is_dir() {
        source.join(COMPONENT)
    } else {
        source.to_owned()
    };
    component
        .metadata()
        .is_ok_and(|metadata| metadata.len() > 0)
        .then_some(component)
}

/// Whether a component in a package was built from a project, and not named as a file.
pub fn is_built_from_project(source: &Path, component: &Path) -> bool {
    component != source && component.ends_with(COMPONENT)
}

/// Reads a package's archive, without any program that precedes it.
pub fn read_archive(path: &Path) -> Result<Vec<u8>, Problem> {
    seal::verify(path).map(|(archive, _)| archive)
}

/// Resolves a path that may have been written in a package: to the package's file, or else to the working folder's.
pub fn locate(path: PathBuf) -> PathBuf {
    let Some(package) = Unpacked::containing(&path) else {
        return path;
    };
    let inside = Some(normalize_path(&path)).filter(|inside| inside.starts_with(&package.root) && inside.exists());
    inside.unwrap_or_else(|| locate_for_writing(path))
}

/// Resolves a path to the working folder, since nothing is ever written into a package.
pub fn locate_for_writing(path: PathBuf) -> PathBuf {
    Unpacked::containing(&path).map_or_else(
        || path.clone(),
        |package| Path::new(".").join(package.relative_path(&path)),
    )
}

impl Index {
    /// `has_entry` says whether the package at `path` has an entry.
    pub fn parse(path: &Path, bytes: Option<&[u8]>, has_entry: impl Fn(&str) -> bool) -> Result<Self, Problem> {
        let index = serde_json::from_slice::<Self>(bytes.ok_or_else(|| seal::damaged(path, "it has no package.json"))?);
        let index = index.map_err(|error| seal::damaged(path, &format!("its package.json is wrong: {error}")))?;
        if index.format > FORMAT {
            return Err(seal::newer_format_problem(path, index.format));
        }
        if let Some(missing) = index
            .sources
            .values()
            .chain([&index.manifest])
            .find(|name| !has_entry(name))
        {
            return Err(seal::damaged(path, &format!("it lacks {missing}")));
        }
        let manifest_folder = Path::new(&index.manifest).parent();
        if !manifest_folder.is_some_and(|folder| folder.starts_with(FILES)) {
            return Err(seal::damaged(path, "its manifest is not among its files"));
        }
        Ok(index)
    }
}

impl Package {
    pub fn open(path: &Path) -> Result<Self, Problem> {
        let (folder, entries) = unpack::unpack(path)?;
        let bytes = Policy::process().read(&folder.join(INDEX), 16).ok();
        let index = Index::parse(path, bytes.as_deref(), |name| entries.iter().any(|entry| entry == name))?;
        let package = Self { folder, index, entries };
        let home = package.manifest().parent().unwrap_or(&package.folder).to_owned();
        Unpacked {
            root: package.folder.join(FILES),
            home,
            name: display_path(path),
            format: package.index.format,
        }
        .register();
        Ok(package)
    }

    pub fn manifest(&self) -> PathBuf {
        self.folder.join(&self.index.manifest)
    }
}

/// The same entries always pack to the same bytes, since they are sorted and have no times or owners.
pub fn pack(entries: &Entries) -> std::io::Result<Vec<u8>> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default()
        .last_modified_time(zip::DateTime::DEFAULT)
        .compression_method(CompressionMethod::Deflated);
    for (name, bytes) in entries {
        if name.ends_with('/') {
            zip.add_directory(name, options)?;
        } else {
            zip.start_file(name, options.large_file(bytes.len() >= 1 << 31))?;
            zip.write_all(bytes)?;
        }
    }
    zip.set_comment(" ".repeat(seal::LENGTH))?;
    Ok(seal::seal(zip.finish()?.into_inner()))
}
