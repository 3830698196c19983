//! Compiled components on disk.
//!
//! wasmtime runs precompiled code without checking it. So an entry is loaded only from a folder
//! that nobody else can write to, and only if it ends in the checksum of its name and contents.
//! Entries are written under another name and then renamed, so a reader never sees half of one.

use std::fs::{self, File};
use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, SystemTime};

use wasmtime::Engine;
use wasmtime::component::Component;

use wasmboot_config::diagnostics::{display_path, io_reason};
use wasmboot_config::files::{cache_folder, make_private_folder};

const DAY: Duration = Duration::from_secs(24 * 3600);
const KEPT_UNUSED: Duration = DAY.saturating_mul(30);

const MOST_BYTES: u64 = 4 << 30;

/// The ending of an empty file which says that a component is safe to read.
const INSPECTED: &str = "inspected";

pub(super) struct Cache {
    folder: PathBuf,
    /// Differs between engines whose code is not interchangeable.
    engine: u64,
    /// What keeps one entry from being written keeps them all.
    warning: Once,
}

impl Cache {
    /// Without a cache everything still works, only more slowly.
    pub fn open(folder: Option<PathBuf>, engine: &Engine) -> Option<Self> {
        let Some(folder) = folder.map(|folder| folder.join("components")) else {
            tracing::warn!(
                "cannot keep compiled components, since this user has no home folder; set WASMBOOT_CACHE_DIR to a folder of your own"
            );
            return None;
        };
        if let Err(error) = make_private_folder(&folder) {
            warn(&folder, &error);
            return None;
        }
        let mut hasher = std::hash::DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Some(Self {
            folder,
            engine: hasher.finish(),
            warning: Once::new(),
        })
    }

    fn entry(&self, digest: &blake3::Hash) -> (PathBuf, blake3::Hasher) {
        let name = format!("{digest}-{:016x}.cwasm", self.engine);
        let mut checksum = blake3::Hasher::new();
        checksum.update(name.as_bytes());
        (self.folder.join(name), checksum)
    }

    pub fn load(&self, engine: &Engine, digest: &blake3::Hash) -> Option<Component> {
        let (path, checksum) = self.entry(digest);
        let file = File::open(&path).ok()?;
        if !is_whole(&file, checksum).unwrap_or(false) {
            tracing::warn!("{} is damaged, so its component is compiled again", display_path(&path));
            return None;
        }
        if age(&path).is_some_and(|age| age > DAY) {
            _ = file.set_modified(SystemTime::now());
        }
        // SAFETY: the checksum shows that this is what `store` wrote for this component and engine,
        // and an entry is only ever replaced, never changed in place.
        let mapped = unsafe { Component::deserialize_file(engine, &path) };
        // A file cannot be mapped as code where its folder is mounted `noexec`.
        // SAFETY: as above.
        let read = || unsafe { Component::deserialize(engine, fs::read(&path).ok()?) }.ok();
        mapped.ok().or_else(read)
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
            self.warning.call_once(|| warn(&self.folder, &error));
        }
    }

    /// Those that were used longest ago also go once all take too much room. Each rebuild of a Python or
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
                .is_some_and(|ending| ending == "cwasm" || ending == INSPECTED);
            size += entry.metadata().map_or(0, |metadata| metadata.len());
            if (is_abandoned && age > DAY) || (is_entry && (age > KEPT_UNUSED || size > MOST_BYTES)) {
                _ = fs::remove_file(entry.path());
            }
        }
    }
}

fn mark(digest: &blake3::Hash) -> Option<PathBuf> {
    let folder = cache_folder()?.join("components");
    make_private_folder(&folder).ok()?;
    Some(folder.join(format!("{digest}-{}.{INSPECTED}", env!("CARGO_PKG_VERSION"))))
}

pub(super) fn is_inspected(digest: &blake3::Hash) -> bool {
    let age = mark(digest).and_then(|path| age(&path));
    if age.is_some_and(|age| age > DAY) {
        note_inspected(digest);
    }
    age.is_some()
}

/// Without the mark, it is only inspected again.
pub(super) fn note_inspected(digest: &blake3::Hash) {
    _ = mark(digest).map(File::create);
}

fn is_whole(mut file: &File, mut checksum: blake3::Hasher) -> io::Result<bool> {
    let mut stored = [0; blake3::OUT_LEN];
    let length = file.metadata()?.len().saturating_sub(stored.len() as u64);
    checksum.update_reader(file.take(length))?;
    file.read_exact(&mut stored)?;
    Ok(checksum.finalize() == stored)
}

/// A file from the future, as a clock that was set back leaves them, is new.
fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}

fn warn(folder: &Path, error: &io::Error) {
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
