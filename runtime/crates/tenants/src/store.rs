//! What the host keeps of a tenant's deployments: its versions, and the record that says which is current.
//!
//! A version is whole on disk before the record names it, and the record is replaced in one step. So after a crash a
//! tenant is at its old version or at its new one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde::{Deserialize, Serialize};

use super::contents::Contents;
use super::folder::Fingerprint;
use wasmboot_config::diagnostics::{Problem, display_path, without_dots};
use wasmboot_config::files::package::{FILES, FORMAT, INDEX, Index};
use wasmboot_config::files::{self, unwritable};
use wasmboot_config::tenancy::{Account, Tree};

const RECORD: &str = "state.json";
const VERSIONS: &str = "versions";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Record {
    pub format: u32,
    pub current: Option<u32>,
    /// Those that are kept, oldest first.
    pub versions: Vec<Deployed>,
    /// Its own folder as the host last took it up. Only a change since then is deployed.
    pub seen: Option<Seen>,
    /// It was removed while that folder was there.
    pub is_removed: bool,
    pub has_schedules: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Deployed {
    pub number: u32,
    pub digest: String,
    pub time: String,
    pub is_from_folder: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Seen {
    pub fingerprint: Fingerprint,
    pub digest: String,
}

/// One that is on disk. Its files never change.
pub(super) struct Version {
    pub folder: PathBuf,
    index: Index,
    shown: String,
    pub has_started: AtomicBool,
    pub starts_quickly: AtomicBool,
}

pub(super) fn absolute(path: &Path) -> PathBuf {
    without_dots(&std::path::absolute(files::or_current(path)).unwrap_or_else(|_| path.to_owned()))
}

impl Record {
    pub fn read(home: &Path) -> Result<Option<Self>, Problem> {
        let path = home.join(RECORD);
        if !path.exists() {
            return Ok(None);
        }
        let damaged = |error| {
            Problem::error("damaged-record", format!("{} is damaged: {error}", display_path(&path)))
                .fix("restore it; or remove it, start the host again, and deploy the tenant anew, which keeps its data")
        };
        let fields: serde_json::Value = serde_json::from_slice(&files::read(&path, 1)?).map_err(damaged)?;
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
        let writing = || {
            fs::create_dir_all(home)?;
            let mut file = tempfile::NamedTempFile::new_in(home)?;
            file.write_all(&serde_json::to_vec_pretty(&Self {
                format: FORMAT,
                ..self.clone()
            })?)?;
            file.as_file().sync_all()?;
            file.persist(home.join(RECORD))?;
            sync(home)
        };
        writing().map_err(|error| unwritable(&home.join(RECORD), &error))
    }

    pub fn deployed(&self, number: Option<u32>) -> Option<&Deployed> {
        self.versions.iter().find(|version| Some(version.number) == number)
    }
}

fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub(super) fn version_folder(home: &Path, name: &str) -> PathBuf {
    home.join(VERSIONS).join(name)
}

/// In place of whatever a crash has left there.
pub(super) fn write_version(folder: &Path, contents: &Contents) -> Result<(), Problem> {
    let unfinished = folder.with_extension("new");
    let writing = || {
        [folder, &unfinished]
            .into_iter()
            .for_each(|folder| _ = fs::remove_dir_all(folder));
        let mut folders = std::collections::BTreeSet::new();
        for (name, bytes) in &contents.0 {
            let path = unfinished.join(name);
            let own_folder = if name.ends_with('/') {
                &path
            } else {
                path.parent().unwrap_or(&unfinished)
            };
            fs::create_dir_all(own_folder)?;
            folders.extend(
                own_folder
                    .ancestors()
                    .take_while(|above| above.starts_with(&unfinished))
                    .map(Path::to_owned),
            );
            if !name.ends_with('/') {
                let mut file = File::create_new(&path)?;
                file.write_all(bytes).and_then(|()| file.sync_all())?;
            }
        }
        folders.iter().try_for_each(|folder| sync(folder))?;
        fs::rename(&unfinished, folder)?;
        folder.ancestors().skip(1).take(3).try_for_each(sync)
    };
    writing()
        .inspect_err(|_| _ = fs::remove_dir_all(&unfinished))
        .map_err(|error| unwritable(folder, &error))
}

pub(super) fn remove_versions(home: &Path, goes: impl Fn(&str) -> bool) {
    for folder in files::list(&home.join(VERSIONS)).unwrap_or_default() {
        if goes(&folder.file_name().unwrap_or_default().to_string_lossy()) {
            _ = fs::remove_dir_all(folder);
        }
    }
}

/// All but the record.
pub(super) fn remove_data(home: &Path) -> Result<(), Problem> {
    let folders = files::list(home)
        .unwrap_or_default()
        .into_iter()
        .filter(|path| path.is_dir());
    folders
        .into_iter()
        .try_for_each(|folder| fs::remove_dir_all(&folder).map_err(|error| unwritable(&folder, &error)))
}

impl Version {
    pub fn of_tenant(account: &Account, number: u32) -> Result<Arc<Self>, Problem> {
        Self::open(
            version_folder(&account.folder, &number.to_string()),
            account.name.to_string(),
        )
    }

    pub fn open(folder: PathBuf, shown: String) -> Result<Arc<Self>, Problem> {
        let index = Index::parse(&folder, Some(&files::read(&folder.join(INDEX), 16)?), |_| true)?;
        Ok(Arc::new(Self {
            folder,
            index,
            shown,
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
        let (root, manifest) = (self.folder.join(FILES), self.manifest());
        Tree {
            home: manifest.parent().unwrap_or(&root).to_owned(),
            root,
            display_name: self.shown.clone(),
            is_template,
            format: self.index.format,
        }
    }

    /// The component that its package brought along for a source in a registry.
    pub fn carried(&self, source: &Path) -> Option<PathBuf> {
        Some(self.folder.join(self.index.sources.get(source.to_str()?)?))
    }
}
