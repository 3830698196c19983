//! Caches compiled components on disk.
//!
//! An entry is named after the component's hash and the engine's configuration, which includes wasmtime's patch version.
//! wasmtime runs precompiled code without checking it. So an entry is loaded only from a folder
//! that nobody else can write to, and only if it ends in the checksum of its name and contents.
//! Entries are written under another name and then renamed, so a reader never sees half of one.

use std::fs::{self, File};
use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, SystemTime};

use wasmboot_config::diagnostics::{display_path, io_reason};
use wasmboot_config::files::{cache_folder, make_private_folder};
use wasmtime::Engine;
use wasmtime::component::Component;

const DAY: Duration = Duration::from_secs(24 * 3600);
const MAX_UNUSED_AGE: Duration = DAY.saturating_mul(30);

const MAX_TOTAL_BYTES: u64 = 4 << 30;

/// The extension of an empty marker file, which records that a component's types are safe to read.
const INSPECTED_EXTENSION: &str = "inspected";

pub(super) struct Cache {
    folder: PathBuf,
    /// Differs between engines whose code is not interchangeable.
    engine_hash: u64,
    /// A failed write is logged only once, since its cause affects every entry.
    warning: Once,
}

impl Cache {
    /// Returns `None` if the folder is unusable. Without a cache everything still works, only more slowly.
    pub fn open(folder: Option<PathBuf>, engine: &Engine) -> Option<Self> {
        let Some(folder) = folder.map(|folder| folder.join("components")) else {
            tracing::warn!(
                "cannot keep compiled components, since this user has no home folder; set WASMBOOT_CACHE_DIR to a folder of your own"
            );
            return None;
        };
        if let Err(error) = make_private_folder(&folder) {
            warn_unusable(&folder, &error);
            return None;
        }
        let mut hasher = std::hash::DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Some(Self {
            folder,
            engine_hash: hasher.finish(),
            warning: Once::new(),
        })
    }

    /// Returns the path of an entry, and its checksum over the name so far.
    fn entry(&self, digest: &blake3::Hash) -> (PathBuf, blake3::Hasher) {
        let name = format!("{digest}-{:016x}.cwasm", self.engine_hash);
        let mut checksum = blake3::Hasher::new();
        checksum.update(name.as_bytes());
        (self.folder.join(name), checksum)
    }

    pub fn load(&self, engine: &Engine, digest: &blake3::Hash) -> Option<Component> {
        let (path, checksum) = self.entry(digest);
        let file = File::open(&path).ok()?;
        if !has_valid_checksum(&file, checksum).unwrap_or(false) {
            tracing::warn!("{} is damaged, so its component is compiled again", display_path(&path));
            return None;
        }
        if age(&path).is_some_and(|age| age > DAY) {
            _ = file.set_modified(SystemTime::now());
        }
        // SAFETY: the checksum shows that this is what `store` wrote for this component and engine,
        // and an entry is only ever replaced, never changed in place.
        let mapped = unsafe { Component::deserialize_file(engine, &path) };
        if let Ok(component) = mapped {
            return Some(component);
        }
        // A file cannot be mapped as code where its folder is mounted `noexec`.
        let code = fs::read(&path).ok()?;
        // SAFETY: these are the contents of the same checked entry.
        unsafe { Component::deserialize(engine, code) }.ok()
    }

    pub fn store(&self, digest: &blake3::Hash, code: &[u8]) {
        let (path, mut checksum) = self.entry(digest);
        let mut write = || -> io::Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            file.write_all(code)?;
            file.write_all(checksum.update(code).finalize().as_bytes())?;
            file.persist(&path)?;
            Ok(())
        };
        if let Err(error) = write() {
            self.warning.call_once(|| warn_unusable(&self.folder, &error));
        }
    }

    /// Removes old entries, and the least recently used ones if the cache is too large. Each rebuild of a Python or
    /// JavaScript bean adds tens of megabytes.
    pub fn remove_unused(&self) {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut entries: Vec<_> = entries.filter_map(|entry| Some((age(&entry.path())?, entry))).collect();
        entries.sort_by_key(|(age, _)| *age);
        let mut size = 0;
        for (age, entry) in entries {
            let is_abandoned = entry.file_name().as_encoded_bytes().starts_with(b".tmp");
            let is_entry = entry
                .path()
                .extension()
                .is_some_and(|extension| extension == "cwasm" || extension == INSPECTED_EXTENSION);
            size += entry.metadata().map_or(0, |metadata| metadata.len());
            if (is_abandoned && age > DAY) || (is_entry && (age > MAX_UNUSED_AGE || size > MAX_TOTAL_BYTES)) {
                _ = fs::remove_file(entry.path());
            }
        }
    }
}

fn marker_path(digest: &blake3::Hash) -> Option<PathBuf> {
    let folder = cache_folder()?.join("components");
    make_private_folder(&folder).ok()?;
    Some(folder.join(format!("{digest}-{}.{INSPECTED_EXTENSION}", env!("CARGO_PKG_VERSION"))))
}

pub(super) fn is_inspected(digest: &blake3::Hash) -> bool {
    let age = marker_path(digest).and_then(|path| age(&path));
    if age.is_some_and(|age| age > DAY) {
        mark_inspected(digest);
    }
    age.is_some()
}

/// A failure is ignored, since the component is then only inspected again.
pub(super) fn mark_inspected(digest: &blake3::Hash) {
    _ = marker_path(digest).map(File::create);
}

fn has_valid_checksum(mut file: &File, mut checksum: blake3::Hasher) -> io::Result<bool> {
    let mut stored = [0; blake3::OUT_LEN];
    let length = file.metadata()?.len().saturating_sub(stored.len() as u64);
    checksum.update_reader(file.take(length))?;
    file.read_exact(&mut stored)?;
    Ok(checksum.finalize() == stored)
}

/// A modification time in the future, as after the clock was set back, counts as zero.
fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}

fn warn_unusable(folder: &Path, error: &io::Error) {
    let fix = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "make room there, or set WASMBOOT_CACHE_DIR to another folder"
        }
        _ => "set WASMBOOT_CACHE_DIR to a folder of your own",
    };
    tracing::warn!(
        "cannot keep compiled components in {}: {}; {fix}",
        display_path(folder),
        io_reason(error)
    );
}
