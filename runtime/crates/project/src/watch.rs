//! Detects changes to an application's files.
//!
//! It compares times and sizes a few times a second. Unlike the system's notifications, that works
//! across container mounts, and misses nothing that is saved during a build.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use wasmboot_config::policy::Policy;

use super::Projects;
use super::source_files::{self, FileState};

const POLL_INTERVAL: Duration = Duration::from_millis(150);
/// In the manifest's own folder only these are watched. Other files there are likely to be output, such as this process's.
const INPUT_EXTENSIONS: [&str; 14] = [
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
/// Builds, editors and running applications write such files, so they are never watched.
const OUTPUT_EXTENSIONS: [&str; 9] = [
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

type Snapshot = BTreeMap<PathBuf, FileState>;

#[derive(Clone)]
pub struct Watcher {
    folder: PathBuf,
    /// Paths that are outside the folder, or that the rules for the folder would skip.
    extra: BTreeSet<PathBuf>,
    ignored: BTreeSet<PathBuf>,
}

/// The time at which a start began, and the files that existed then.
pub struct Baseline {
    time: SystemTime,
    files: Snapshot,
}

fn absolute(path: &Path) -> PathBuf {
    Policy::process()
        .canonicalize(path)
        .unwrap_or_else(|| std::path::absolute(path).unwrap_or_default())
}

impl Watcher {
    pub fn new(projects: &Projects) -> Self {
        let folder = absolute(&projects.folder);
        // Static files are read at each request, and tests not at all.
        let ignored = ["tests", "static", "data"].map(|name| folder.join(name)).into();
        Self {
            extra: [".env", "banner.txt"].map(|name| folder.join(name)).into(),
            ignored,
            folder,
        }
    }

    /// Watches the files that a start has read, and ignores those that the application writes.
    pub fn update(&mut self, projects: &Projects, read: Vec<PathBuf>, written: Vec<PathBuf>) {
        let built_from = std::mem::take(&mut *projects.inputs.lock());
        for path in built_from.iter().chain(&read).map(|path| absolute(path)) {
            if !self.is_watched_in_folder(&path) && !is_generated(&path) && !self.folder.starts_with(&path) {
                self.extra.insert(path);
            }
        }
        for path in written.iter().map(|path| absolute(path)) {
            if !self.folder.starts_with(&path) {
                self.ignored.insert(path);
            }
        }
    }

    fn is_watched_in_folder(&self, path: &Path) -> bool {
        path.starts_with(&self.folder)
            && path.parent() != Some(&self.folder)
            && !self.ignored.iter().any(|ignored| path.starts_with(ignored))
    }

    fn skips(&self, path: &Path) -> bool {
        let extension = path.extension().unwrap_or_default();
        let is_one_of = |extensions: &[&str]| extensions.iter().any(|known| extension == *known);
        let name = path.as_os_str().as_encoded_bytes();
        let is_beside_manifest = path.parent() == Some(&self.folder);
        (is_beside_manifest && !is_one_of(&INPUT_EXTENSIONS) && !path.is_dir())
            || is_one_of(&OUTPUT_EXTENSIONS)
            || name.ends_with(b"~")
            || name.ends_with(b"package-lock.json")
            || self.ignored.contains(path)
    }

    fn scan(&self) -> Snapshot {
        let mut snapshot = Snapshot::new();
        for root in self.extra.iter().chain([&self.folder]) {
            if root.is_dir() {
                snapshot.extend(source_files::list(root, &|path| self.skips(path)));
            } else if let Some(state) = source_files::state(root) {
                snapshot.insert(root.clone(), state);
            }
        }
        snapshot
    }

    async fn snapshot(&self) -> Snapshot {
        let watcher = self.clone();
        Policy::process().run_blocking(move || watcher.scan()).await
    }

    pub async fn baseline(&self) -> Baseline {
        Baseline {
            time: SystemTime::now(),
            files: self.snapshot().await,
        }
    }

    /// Waits until a file has changed or been removed since the baseline, and until no more are changing. Returns the
    /// first such file.
    pub async fn wait_for_change(&self, baseline: Baseline) -> PathBuf {
        let mut before = self.snapshot().await;
        let since_baseline = baseline.time..=SystemTime::now();
        let saved = before.iter().filter(|(_, (time, _))| since_baseline.contains(time));
        let removed = baseline
            .files
            .into_keys()
            .filter(|path| !before.contains_key(path) && !path.exists());
        let mut changed = saved.map(|(path, _)| path.clone()).chain(removed).next();
        loop {
            tokio::time::sleep(if changed.is_some() {
                POLL_INTERVAL / 3
            } else {
                POLL_INTERVAL
            })
            .await;
            let after = self.snapshot().await;
            let mut paths = after.keys().chain(before.keys());
            let differing = paths.find(|path| after.get(*path) != before.get(*path)).cloned();
            if differing.is_none()
                && let Some(path) = &changed
            {
                return path.strip_prefix(&self.folder).unwrap_or(path).to_owned();
            }
            changed = changed.or(differing);
            before = after;
        }
    }
}

fn is_generated(path: &Path) -> bool {
    let is_build_folder = |folder: &Path| folder.ends_with("target") || folder.ends_with(super::WORK_FOLDER);
    path.ends_with("Cargo.lock") || path.ancestors().any(is_build_folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_is_removed_during_a_start_is_a_change() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("application.toml"), "").unwrap();
        let watcher = Watcher::new(&Projects::new(folder.path()));
        let baseline = watcher.baseline().await;
        std::fs::remove_file(folder.path().join("application.toml")).unwrap();
        let changed = tokio::time::timeout(Duration::from_secs(60), watcher.wait_for_change(baseline)).await;
        assert_eq!(changed.unwrap(), Path::new("application.toml"));
    }
}
