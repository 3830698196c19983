//! What the host stores of a tenant's deployments: its versions, and the record that says which is current.
//!
//! A version is complete on disk before the record names it, and the record is replaced in one step. So after a crash a
//! tenant is at its old version or at its new one.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde::{Deserialize, Serialize};

use crate::contents::Contents;
use crate::folder::Fingerprint;
use wasmboot_config::diagnostics::{Problem, display_path, normalize_path};
use wasmboot_config::files::package::{FILES, FORMAT, INDEX, Index};
use wasmboot_config::files::{self, unwritable};
use wasmboot_config::policy::{Account, Policy, Tree};

const RECORD_FILE: &str = "state.json";
const VERSIONS_FOLDER: &str = "versions";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Record {
    pub format: u32,
    pub current: Option<u32>,
    /// The stored versions, oldest first.
    pub versions: Vec<Deployment>,
    /// The tenant's own folder or package, as the host last handled it. Only a change since then is deployed.
    #[serde(rename = "seen")]
    pub origin: Option<OriginState>,
    /// The tenant was removed while its origin was there.
    pub is_removed: bool,
    pub has_schedules: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Deployment {
    pub number: u32,
    pub digest: String,
    pub time: String,
    pub is_from_folder: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct OriginState {
    pub fingerprint: Fingerprint,
    pub digest: String,
}

/// A version on disk. Its files never change.
pub(crate) struct Version {
    pub folder: PathBuf,
    index: Index,
    display_name: String,
    pub has_started: AtomicBool,
    pub starts_quickly: AtomicBool,
}

pub(crate) fn absolute(path: &Path) -> PathBuf {
    normalize_path(&std::path::absolute(files::or_current(path)).unwrap_or_else(|_| path.to_owned()))
}

impl Record {
    pub fn read(home: &Path) -> Result<Option<Self>, Problem> {
        let path = home.join(RECORD_FILE);
        if !path.exists() {
            return Ok(None);
        }
        let damaged = |error| {
            Problem::error("damaged-record", format!("{} is damaged: {error}", display_path(&path))).fix(
                "restore it; or remove it, start the host again, and deploy the tenant again, which keeps its data",
            )
        };
        let fields: serde_json::Value = serde_json::from_slice(&Policy::process().read(&path, 1)?).map_err(damaged)?;
        let format: u32 = serde_json::from_value(fields["format"].clone()).map_err(damaged)?;
        if format > FORMAT {
            let message = format!(
                "{} is of the format {format}, and this wasmboot reads {FORMAT}",
                display_path(&path)
            );
            return Err(
                Problem::error("newer-format", message).fix("install the wasmboot that wrote it, or a later one")
            );
        }
        serde_json::from_value(fields).map(Some).map_err(damaged)
    }

    pub fn write(&self, home: &Path) -> Result<(), Problem> {
        let write = || {
            fs::create_dir_all(home)?;
            let mut file = tempfile::NamedTempFile::new_in(home)?;
            file.write_all(&serde_json::to_vec_pretty(&Self {
                format: FORMAT,
                ..self.clone()
            })?)?;
            file.as_file().sync_all()?;
            file.persist(home.join(RECORD_FILE))?;
            sync_folder(home)
        };
        write().map_err(|error| unwritable(&home.join(RECORD_FILE), &error))
    }

    pub fn current_deployment(&self) -> Option<&Deployment> {
        self.versions
            .iter()
            .find(|version| Some(version.number) == self.current)
    }

    /// The numbers of the stored versions, oldest first.
    pub fn numbers(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.versions.iter().map(|version| version.number)
    }

    pub fn origin_fingerprint(&self) -> Option<Fingerprint> {
        self.origin.as_ref().map(|origin| origin.fingerprint)
    }
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub(crate) fn version_folder(home: &Path, name: &str) -> PathBuf {
    home.join(VERSIONS_FOLDER).join(name)
}

/// Writes a version and syncs it, in place of whatever a crash has left there.
pub(crate) fn write_version(folder: &Path, contents: &Contents) -> Result<(), Problem> {
    let staging = folder.with_extension("new");
    let write = || {
        _ = fs::remove_dir_all(folder);
        _ = fs::remove_dir_all(&staging);
        write_entries(&staging, contents)?;
        fs::rename(&staging, folder)?;
        // `versions` and the tenant's folder may be new too, so their parents are synced as well.
        folder.ancestors().skip(1).take(3).try_for_each(sync_folder)
    };
    write().map_err(|error| {
        _ = fs::remove_dir_all(&staging);
        unwritable(folder, &error)
    })
}

fn write_entries(root: &Path, contents: &Contents) -> io::Result<()> {
    let mut folders = BTreeSet::new();
    for (name, bytes) in &contents.0 {
        let path = root.join(name);
        let is_folder = name.ends_with('/');
        let folder = if is_folder {
            &path
        } else {
            path.parent().unwrap_or(root)
        };
        fs::create_dir_all(folder)?;
        let created = folder.ancestors().take_while(|ancestor| ancestor.starts_with(root));
        folders.extend(created.map(Path::to_owned));
        if !is_folder {
            let mut file = File::create_new(&path)?;
            file.write_all(bytes)?;
            file.sync_all()?;
        }
    }
    for folder in &folders {
        sync_folder(folder)?;
    }
    Ok(())
}

pub(crate) fn remove_versions(home: &Path, should_remove: impl Fn(&str) -> bool) {
    for folder in Policy::process().list(&home.join(VERSIONS_FOLDER)).unwrap_or_default() {
        if should_remove(&folder.file_name().unwrap_or_default().to_string_lossy()) {
            _ = fs::remove_dir_all(folder);
        }
    }
}

/// Removes everything that is stored for a tenant but its record.
pub(crate) fn remove_data(home: &Path) -> Result<(), Problem> {
    let entries = Policy::process().list(home).unwrap_or_default();
    for folder in entries.into_iter().filter(|path| path.is_dir()) {
        fs::remove_dir_all(&folder).map_err(|error| unwritable(&folder, &error))?;
    }
    Ok(())
}

impl Version {
    pub fn open_numbered(account: &Account, number: u32) -> Result<Arc<Self>, Problem> {
        Self::open(
            version_folder(&account.folder, &number.to_string()),
            account.name.to_string(),
        )
    }

    pub fn open(folder: PathBuf, display_name: String) -> Result<Arc<Self>, Problem> {
        let index = Index::parse(&folder, Some(&Policy::process().read(&folder.join(INDEX), 16)?), |_| {
            true
        })?;
        Ok(Arc::new(Self {
            folder,
            index,
            display_name,
            has_started: false.into(),
            starts_quickly: false.into(),
        }))
    }

    pub fn format(&self) -> u32 {
        self.index.format
    }

    pub fn manifest(&self) -> PathBuf {
        self.folder.join(&self.index.manifest)
    }

    pub fn tree(&self, is_template: bool) -> Tree {
        let root = self.folder.join(FILES);
        let manifest = self.manifest();
        Tree {
            home: manifest.parent().unwrap_or(&root).to_owned(),
            root,
            display_name: self.display_name.clone(),
            is_template,
            format: self.index.format,
        }
    }

    /// The component that the version's package includes for a source in a registry.
    pub fn bundled_component(&self, source: &Path) -> Option<PathBuf> {
        Some(self.folder.join(self.index.sources.get(source.to_str()?)?))
    }
}
