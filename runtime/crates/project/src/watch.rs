//! Notices changes to an application's files.
//!
//! It compares times and sizes a few times a second. Unlike the system's notifications, that works
//! across container mounts, and misses nothing that is saved during a build.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::Projects;
use super::tree::{self, State};
use wasmboot_config::files;
use wasmboot_core::context::lock;

const PERIOD: Duration = Duration::from_millis(150);
/// Beside the manifest, other files are likely to be output, such as this process's own.
const READ: [&str; 14] = [
    "toml",
    "yaml",
    "yml",
    "properties",
    "xml",
    "json",
    "wit",
    "wasm",
    "wapp",
    "pem",
    "rs",
    "js",
    "ts",
    "py",
];
/// What builds, editors and running applications write.
const WRITTEN: [&str; 9] = [
    "lock",
    "log",
    "tmp",
    "swp",
    "pid",
    "db",
    "db-wal",
    "db-shm",
    "db-journal",
];

type Snapshot = BTreeMap<PathBuf, State>;

#[derive(Clone)]
pub struct Watch {
    folder: PathBuf,
    /// What lies elsewhere, or would be passed over.
    more: BTreeSet<PathBuf>,
    ignored: BTreeSet<PathBuf>,
}

/// When a start began, and the files that there were then.
pub struct Moment(SystemTime, Snapshot);

fn absolute(path: &Path) -> PathBuf {
    files::identity(path).unwrap_or_else(|| std::path::absolute(path).unwrap_or_default())
}

impl Watch {
    pub fn new(projects: &Projects) -> Self {
        let folder = absolute(&projects.folder);
        // Static files are read at each request, and tests not at all.
        let ignored = ["tests", "static", "data"].map(|name| folder.join(name)).into();
        Self {
            more: [".env", "banner.txt"].map(|name| folder.join(name)).into(),
            ignored,
            folder,
        }
    }

    /// Adds what a start has shown the application to read, and to write.
    pub fn learn(&mut self, projects: &Projects, read: Vec<PathBuf>, written: Vec<PathBuf>) {
        let read = lock(&projects.inputs)
            .drain(..)
            .chain(read)
            .map(|path| absolute(&path))
            .collect::<Vec<_>>();
        let is_covered = |path: &PathBuf| {
            path.starts_with(&self.folder)
                && !self.ignored.iter().any(|ignored| path.starts_with(ignored))
                && path.parent() != Some(&self.folder)
        };
        let is_made = |path: &PathBuf| {
            path.ancestors()
                .any(|folder| folder.ends_with("target") || folder.ends_with(super::OWN_FOLDER))
                || path.ends_with("Cargo.lock")
        };
        let more: Vec<_> = read
            .into_iter()
            .filter(|path| !is_covered(path) && !is_made(path) && !self.folder.starts_with(path))
            .collect();
        self.more.extend(more);
        self.ignored.extend(
            written
                .iter()
                .map(|path| absolute(path))
                .filter(|path| !self.folder.starts_with(path)),
        );
    }

    fn snapshot(&self) -> Snapshot {
        let skips = |path: &Path| {
            let (ending, name) = (
                path.extension().unwrap_or_default(),
                path.as_os_str().as_encoded_bytes(),
            );
            let is_unread =
                path.parent() == Some(&self.folder) && !READ.iter().any(|known| ending == *known) && !path.is_dir();
            is_unread
                || WRITTEN.iter().any(|known| ending == *known)
                || name.ends_with(b"~")
                || name.ends_with(b"package-lock.json")
                || self.ignored.contains(path)
        };
        let all = self
            .more
            .iter()
            .chain([&self.folder])
            .flat_map(|root| match root.is_dir() {
                true => tree::sources(root, &skips),
                false => Vec::from_iter(tree::state(root).map(|state| (root.clone(), state))),
            });
        all.collect()
    }

    async fn look(&self) -> Snapshot {
        let watch = self.clone();
        tokio::task::spawn_blocking(move || watch.snapshot())
            .await
            .unwrap_or_default()
    }

    pub async fn now(&self) -> Moment {
        Moment(SystemTime::now(), self.look().await)
    }

    /// Waits until a file has changed or gone since then, and all have been still for a while. Gives that file.
    pub async fn change(&self, Moment(since, earlier): Moment) -> PathBuf {
        let (mut before, now) = (self.look().await, SystemTime::now());
        let saved = before.iter().filter(|(_, (time, _))| (since..=now).contains(time));
        let gone = earlier
            .into_keys()
            .filter(|path| !before.contains_key(path) && !path.exists());
        let mut changed = saved.map(|(path, _)| path.clone()).chain(gone).next();
        loop {
            tokio::time::sleep(if changed.is_some() { PERIOD / 3 } else { PERIOD }).await;
            let after = self.look().await;
            let differing = after
                .keys()
                .chain(before.keys())
                .find(|path| after.get(*path) != before.get(*path))
                .cloned();
            match (differing, changed.take()) {
                (None, Some(path)) => return path.strip_prefix(&self.folder).map_or(path.clone(), Path::to_owned),
                (differing, earlier) => changed = earlier.or(differing),
            }
            before = after;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_is_removed_during_a_start_is_a_change() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("application.toml"), "").unwrap();
        let watch = Watch::new(&Projects::new(folder.path()));
        let began = watch.now().await;
        std::fs::remove_file(folder.path().join("application.toml")).unwrap();
        let changed = tokio::time::timeout(Duration::from_secs(60), watch.change(began)).await;
        assert_eq!(changed.unwrap(), Path::new("application.toml"));
    }
}
