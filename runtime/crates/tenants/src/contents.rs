//! The files of a version, in memory and laid out as in a package, from a folder or from a package.

use std::collections::BTreeMap;
use std::path::Path;

use crate::folder::{Folder, MAX_ENTRIES};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Size;
use wasmboot_config::files::package::{self, COMPILED, COMPONENT, Entries, FILES, INDEX, Index};
use wasmboot_config::policy::Policy;
use wasmboot_core::plan::{SourceBuilder, SourceRequest};

const MANIFEST: &str = "app.toml";
/// The limit for a template or a folder that the host's own operators supply.
const MAX_TRUSTED_BYTES: u64 = 4 << 30;

/// A version's index stays in memory while its tenant is dormant.
const MAX_INDEX_BYTES: usize = 16 << 10;

pub(crate) struct Contents(pub Entries);

impl Contents {
    /// Reads a folder or a package. With a builder, each project in a folder is built, and only its component is
    /// included.
    pub fn read(path: &Path, builder: Option<&dyn SourceBuilder>, max_bytes: u64) -> Result<Self, Problem> {
        if path.is_dir() {
            Self::from_folder(path, MANIFEST, builder, max_bytes)
        } else {
            Self::from_package(path, &display_path(path), max_bytes)
        }
    }

    /// A template's `.env` is its developer's, and so is left out.
    pub fn from_template(path: &Path, builder: &dyn SourceBuilder) -> Result<Self, Problem> {
        let mut contents = Self::from_trusted(path, builder)?;
        contents.0.retain(|name, _| !name.ends_with("/.env"));
        Ok(contents)
    }

    /// Reads a folder, a package, or the folder of a manifest, and builds its projects.
    fn from_trusted(path: &Path, builder: &dyn SourceBuilder) -> Result<Self, Problem> {
        match (path.parent(), path.file_name().and_then(|name| name.to_str())) {
            (Some(folder), Some(name)) if path.is_file() && !package::is_package(path) => {
                Self::from_folder(folder, name, Some(builder), MAX_TRUSTED_BYTES)
            }
            _ => Self::read(path, Some(builder), MAX_TRUSTED_BYTES),
        }
    }

    fn from_folder(
        path: &Path,
        manifest: &str,
        builder: Option<&dyn SourceBuilder>,
        max_bytes: u64,
    ) -> Result<Self, Problem> {
        let folder = Folder::open(path)?;
        let mut entries = Entries::new();
        let mut remaining = max_bytes;
        let is_project = |name: &str| {
            builder.is_some_and(|builder| !name.starts_with("static") && builder.is_project(&path.join(name)))
        };
        let mut projects = Vec::new();
        let mut add = |name: String, bytes: Vec<u8>, remaining: &mut u64| {
            *remaining = remaining
                .checked_sub(bytes.len() as u64)
                .ok_or_else(|| too_large(&display_path(path), max_bytes))?;
            entries.insert(format!("{FILES}/{name}"), bytes);
            Ok::<_, Problem>(())
        };
        for item in folder.items(&is_project)? {
            if !item.metadata.is_dir() {
                let bytes = folder.read(&item.name, remaining)?;
                add(item.name, bytes, &mut remaining)?;
            } else if is_project(&item.name) {
                projects.push(item.name);
            } else {
                add(item.name + "/", Vec::new(), &mut remaining)?;
            }
        }
        let requests: Vec<_> = projects
            .iter()
            .map(|name| SourceRequest {
                path: path.join(name),
                command: None,
            })
            .collect();
        let built = builder
            .map(|builder| builder.build(&Vec::from_iter(&requests)))
            .unwrap_or_default();
        for (name, component) in projects.iter().zip(built) {
            add(
                format!("{name}/{COMPONENT}"),
                Policy::process().read(&component?, MAX_TRUSTED_BYTES >> 20)?,
                &mut remaining,
            )?;
        }
        let index = Index {
            format: package::FORMAT,
            name: String::new(),
            manifest: format!("{FILES}/{manifest}"),
            sources: BTreeMap::new(),
        };
        if !entries.contains_key(&index.manifest) {
            return Err(
                Problem::error("not-found", format!("{} has no {manifest}", display_path(path)))
                    .fix("add one; over a template it may be empty"),
            );
        }
        entries.insert(INDEX.to_owned(), serde_json::to_vec(&index).unwrap_or_default());
        Ok(Self(entries))
    }

    /// `display_name` is what messages call the package.
    pub fn from_package(path: &Path, display_name: &str, max_bytes: u64) -> Result<Self, Problem> {
        if path.metadata().is_ok_and(|metadata| metadata.len() > max_bytes) {
            return Err(too_large(display_name, max_bytes));
        }
        let mut entries =
            package::read_entries(path, max_bytes, MAX_ENTRIES)?.ok_or_else(|| too_large(display_name, max_bytes))?;
        // Machine code from a tenant never runs.
        entries.retain(|name, _| !name.starts_with(COMPILED));
        let is_within_limits = entries.get(INDEX).is_none_or(|index| index.len() <= MAX_INDEX_BYTES)
            && count_with_folders(&entries) <= MAX_ENTRIES;
        if !is_within_limits {
            return Err(too_large(display_name, max_bytes));
        }
        Index::parse(path, entries.get(INDEX).map(Vec::as_slice), |name| {
            entries.contains_key(name)
        })?;
        Ok(Self(entries))
    }

    pub fn digest(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for part in self.0.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes]) {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        hasher.finalize().to_hex()[..32].to_owned()
    }

    /// A schedule is in a manifest or in a component's metadata, and either has this word for it.
    pub fn may_have_schedules(&self) -> bool {
        self.0.values().any(|bytes| may_name_a_schedule(bytes))
    }
}

/// Counts the entries and the folders above them. It stops counting once there are too many.
fn count_with_folders(entries: &Entries) -> usize {
    let mut all = std::collections::HashSet::new();
    for name in entries.keys() {
        all.extend(Path::new(name).ancestors());
        if all.len() > MAX_ENTRIES {
            break;
        }
    }
    all.len()
}

pub(crate) fn may_name_a_schedule(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, b"schedule").is_some()
}

pub(crate) fn too_large(display_name: &str, max_bytes: u64) -> Problem {
    Problem::error(
        "too-large",
        format!(
            "{display_name} has more than {}, or more than {MAX_ENTRIES} files",
            Size(max_bytes)
        ),
    )
    .fix("leave out what the application does not need; the host sets `tenants.limits.version-size`")
}

/// Makes the package that `wasmboot tenant deploy` sends for a folder, a manifest or a package.
pub fn package_for_deployment(path: &Path, builder: &dyn SourceBuilder) -> Result<Vec<u8>, Problem> {
    path.metadata()
        .map_err(|error| wasmboot_config::files::unreadable(path, &error))?;
    package::pack(&Contents::from_trusted(path, builder)?.0)
        .map_err(|error| wasmboot_config::files::unreadable(path, &error))
}
