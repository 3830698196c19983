//! The files of a version, in memory and laid out as in a package, from a folder or from a package.

use std::collections::BTreeMap;
use std::path::Path;

use super::folder::{Folder, MOST_ENTRIES};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Size;
use wasmboot_config::files::package::{self, COMPILED, COMPONENT, Entries, FILES, INDEX, Index};
use wasmboot_core::plan::{SourceBuilder, SourceRequest};

const MANIFEST: &str = "app.toml";
/// For what the host's own people give it.
const MOST_TRUSTED: u64 = 4 << 30;

/// It stays in memory while its tenant is dormant.
const LARGEST_INDEX: usize = 16 << 10;

pub(super) struct Contents(pub Entries);

impl Contents {
    /// With a builder, each project in a folder is built, and only its component is kept.
    pub fn of(path: &Path, builder: Option<&dyn SourceBuilder>, most: u64) -> Result<Self, Problem> {
        match path.is_dir() {
            true => Self::of_folder(path, MANIFEST, builder, most),
            false => Self::of_package(path, &display_path(path), most),
        }
    }

    /// Its `.env` is its developer's, and no tenant's.
    pub fn of_template(path: &Path, builder: &dyn SourceBuilder) -> Result<Self, Problem> {
        let mut contents = Self::of_any(path, builder)?;
        contents.0.retain(|name, _| !name.ends_with("/.env"));
        Ok(contents)
    }

    /// It may be a manifest too.
    fn of_any(path: &Path, builder: &dyn SourceBuilder) -> Result<Self, Problem> {
        match (path.parent(), path.file_name().and_then(|name| name.to_str())) {
            (Some(folder), Some(name)) if path.is_file() && !package::is_package(path) => {
                Self::of_folder(folder, name, Some(builder), MOST_TRUSTED)
            }
            _ => Self::of(path, Some(builder), MOST_TRUSTED),
        }
    }

    fn of_folder(path: &Path, manifest: &str, builder: Option<&dyn SourceBuilder>, most: u64) -> Result<Self, Problem> {
        let (folder, mut entries, mut left) = (Folder::open(path)?, Entries::new(), most);
        let is_project = |name: &str| {
            builder.is_some_and(|builder| !name.starts_with("static") && builder.is_project(&path.join(name)))
        };
        let mut projects = Vec::new();
        let mut add = |name: String, bytes: Vec<u8>, left: &mut u64| {
            *left = left
                .checked_sub(bytes.len() as u64)
                .ok_or_else(|| too_large(&display_path(path), most))?;
            entries.insert(format!("{FILES}/{name}"), bytes);
            Ok::<_, Problem>(())
        };
        for item in folder.items(&is_project)? {
            match item.metadata.is_dir() {
                true if is_project(&item.name) => projects.push(item.name),
                true => add(item.name + "/", Vec::new(), &mut left)?,
                false => add(item.name.clone(), folder.read(&item.name, left)?, &mut left)?,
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
                wasmboot_config::files::read(&component?, MOST_TRUSTED >> 20)?,
                &mut left,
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

    /// `shown` is what messages call it.
    pub fn of_package(path: &Path, shown: &str, most: u64) -> Result<Self, Problem> {
        if path.metadata().is_ok_and(|metadata| metadata.len() > most) {
            return Err(too_large(shown, most));
        }
        let mut entries = package::read_entries(path, most, MOST_ENTRIES)?.ok_or_else(|| too_large(shown, most))?;
        // Machine code from a tenant never runs.
        entries.retain(|name, _| !name.starts_with(COMPILED));
        let is_small = entries.get(INDEX).is_none_or(|index| index.len() <= LARGEST_INDEX)
            && count_with_folders(&entries) <= MOST_ENTRIES;
        if !is_small {
            return Err(too_large(shown, most));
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

/// An entry brings the folders above it along. This stops counting once there are too many.
fn count_with_folders(entries: &Entries) -> usize {
    let mut all = std::collections::HashSet::new();
    for name in entries.keys() {
        all.extend(Path::new(name).ancestors());
        if all.len() > MOST_ENTRIES {
            break;
        }
    }
    all.len()
}

pub(super) fn may_name_a_schedule(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, b"schedule").is_some()
}

pub(super) fn too_large(shown: &str, most: u64) -> Problem {
    Problem::error(
        "too-large",
        format!(
            "{shown} has more than {}, or more than {MOST_ENTRIES} files",
            Size(most)
        ),
    )
    .fix("leave out what the application does not need; the host sets `tenants.limits.version-size`")
}

/// What `wasmboot tenant deploy` sends for a folder, a manifest or a package.
pub fn package_of(path: &Path, builder: &dyn SourceBuilder) -> Result<Vec<u8>, Problem> {
    path.metadata()
        .map_err(|error| wasmboot_config::files::unreadable(path, &error))?;
    package::pack(&Contents::of_any(path, builder)?.0).map_err(|error| wasmboot_config::files::unreadable(path, &error))
}
