//! The files that a confined application may name.
//!
//! A tenant never runs from its own folder, but from a copy without links, and a guest cannot make a link. So paths can
//! be checked by their text alone.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::diagnostics::{Place, Problem, Problems, normalize_path};

/// What a refused path resolves to. Nothing can exist, or be created, below a device.
const REFUSED_PATH: &str = "/dev/null/outside";

/// The files of a version, or of the template.
#[derive(Clone)]
pub struct Tree {
    pub root: PathBuf,
    /// The folder of its manifest.
    pub home: PathBuf,
    /// What messages call that folder.
    pub display_name: String,
    pub is_template: bool,
    /// The format of the package or the deployment that it came from.
    pub format: u32,
}

/// All its paths are absolute.
pub struct Confinement {
    trees: Vec<Tree>,
    /// The folder that all writes go to.
    writable: PathBuf,
    /// The other files and folders that may be read.
    readable: Mutex<Vec<PathBuf>>,
    violations: Mutex<Problems>,
}

impl Confinement {
    pub fn new(trees: Vec<Tree>, writable: PathBuf, readable: Vec<PathBuf>) -> Self {
        Self {
            trees,
            writable,
            readable: Mutex::new(readable),
            violations: Mutex::default(),
        }
    }

    /// Allows reading a file that the host has fetched or named for the application.
    pub fn allow_reading(&self, path: PathBuf) {
        self.readable.lock().push(path);
    }

    pub fn may_read(&self, path: &Path) -> bool {
        let path = normalize_path(path);
        self.tree_of(&path).is_some()
            || path.starts_with(&self.writable)
            || self.readable.lock().iter().any(|root| path.starts_with(root))
    }

    /// The path without dots, if it is in a tree. A tree has no links, so a file in it has no other name.
    pub(crate) fn canonical_in_tree(&self, path: &Path) -> Option<PathBuf> {
        let path = normalize_path(path);
        self.tree_of(&path).is_some().then_some(path)
    }

    /// The format of the tree that holds a file.
    pub(crate) fn format_of(&self, path: &Path) -> Option<u32> {
        Some(self.tree_of(&normalize_path(path))?.format)
    }

    /// `path` must have no dots.
    fn tree_of(&self, path: &Path) -> Option<&Tree> {
        self.trees.iter().find(|tree| path.starts_with(&tree.root))
    }

    /// Whether the host wrote what is at this place, in the template.
    pub fn is_in_template(&self, place: &Place) -> bool {
        let folder = normalize_path(place.folder());
        let mut templates = self.trees.iter().filter(|tree| tree.is_template);
        templates.any(|tree| folder.starts_with(&tree.root))
    }

    /// Resolves a path to the version's file, or else to one that the application has written in its place.
    pub(crate) fn locate(&self, path: &Path, place: Option<&Place>) -> PathBuf {
        let normalized = normalize_path(path);
        if !self.may_read(&normalized) {
            return self.record_violation(path, place);
        }
        self.writable_counterpart(&normalized)
            .filter(|written| !normalized.exists() && written.exists())
            .unwrap_or(normalized)
    }

    pub(crate) fn locate_for_writing(&self, path: &Path, place: Option<&Place>) -> PathBuf {
        self.writable_counterpart(&normalize_path(path))
            .unwrap_or_else(|| self.record_violation(path, place))
    }

    fn writable_counterpart(&self, path: &Path) -> Option<PathBuf> {
        let relative = self.trees.iter().find_map(|tree| path.strip_prefix(&tree.home).ok())?;
        Some(self.writable.join(relative))
    }

    /// Replaces the host's folders in a message, so that paths appear as the tenant wrote them.
    pub fn hide_host_paths(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for tree in &self.trees {
            for folder in [&tree.home, &tree.root] {
                text = text.replace(&*folder.to_string_lossy(), &tree.display_name);
            }
        }
        text.replace(&*self.writable.to_string_lossy(), "files")
    }

    pub fn refusal(&self, path: &Path) -> Problem {
        Problem::error("refused", format!("{} is outside the tenant's folder", path.display()))
            .fix("use a path below its manifest; the host can grant a folder for reading, in `tenants.allow.files`")
    }

    fn record_violation(&self, path: &Path, place: Option<&Place>) -> PathBuf {
        self.violations.lock().push(self.refusal(path).at(place));
        REFUSED_PATH.into()
    }

    /// Whether a problem is only the consequence of a violation, which is reported by itself.
    pub fn follows_from_violation(problem: &Problem) -> bool {
        problem.message.contains(REFUSED_PATH)
    }

    /// Resolving a path cannot fail. One that leads outside resolves to a path that cannot exist, and is reported here.
    pub fn take_violations(&self) -> Problems {
        std::mem::take(&mut self.violations.lock())
    }
}
