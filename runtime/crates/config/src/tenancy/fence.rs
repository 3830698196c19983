//! The files that a tenant may name.
//!
//! Its paths are checked by their text. That is enough because the host made every folder here: a version is a copy
//! without links, and a guest cannot make one.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use crate::diagnostics::{Place, Problem, Problems, without_dots};

/// Nothing can be, or be made, below a device.
const NOWHERE: &str = "/dev/null/outside";

/// The files of a version, or of the template.
#[derive(Clone)]
pub struct Tree {
    pub root: PathBuf,
    /// The folder of its manifest.
    pub home: PathBuf,
    /// What messages call that folder.
    pub shown: String,
    pub is_template: bool,
    /// That of its package or its deployment.
    pub format: u32,
}

/// All its folders are absolute.
pub struct Fence {
    trees: Vec<Tree>,
    /// Where its writes go.
    files: PathBuf,
    /// What else it may read.
    granted: Mutex<Vec<PathBuf>>,
    breaches: Mutex<Problems>,
}

impl Fence {
    pub fn new(trees: Vec<Tree>, files: PathBuf, granted: Vec<PathBuf>) -> Self {
        Self {
            trees,
            files,
            granted: Mutex::new(granted),
            breaches: Mutex::default(),
        }
    }

    /// Lets it read a file that the host has fetched for it.
    pub fn admit(&self, path: PathBuf) {
        self.granted.lock().unwrap_or_else(PoisonError::into_inner).push(path);
    }

    pub fn may_read(&self, path: &Path) -> bool {
        let (path, granted) = (
            without_dots(path),
            self.granted.lock().unwrap_or_else(PoisonError::into_inner),
        );
        let mut roots = self
            .trees
            .iter()
            .map(|tree| &tree.root)
            .chain([&self.files])
            .chain(&*granted);
        roots.any(|root| path.starts_with(root))
    }

    /// The path without dots, if it is in a version or the template. Those have no links, so a file there has no other name.
    pub fn in_a_copy(&self, path: &Path) -> Option<PathBuf> {
        Some(without_dots(path)).filter(|plain| self.trees.iter().any(|tree| plain.starts_with(&tree.root)))
    }

    /// The format of the version or the template that holds a file.
    pub fn format_of(&self, path: &Path) -> Option<u32> {
        let plain = without_dots(path);
        let tree = self.trees.iter().find(|tree| plain.starts_with(&tree.root))?;
        Some(tree.format)
    }

    /// Whether the host wrote what stands there.
    pub fn is_of_the_template(&self, place: &Place) -> bool {
        self.trees
            .iter()
            .any(|tree| tree.is_template && without_dots(place.folder()).starts_with(&tree.root))
    }

    /// Where a path leads: to the version's file, or else to one that the tenant has written there.
    pub fn locate(&self, path: &Path, place: Option<&Place>) -> PathBuf {
        let plain = without_dots(path);
        if !self.may_read(&plain) {
            return self.breach(path, place);
        }
        self.in_files(&plain)
            .filter(|written| !plain.exists() && written.exists())
            .unwrap_or(plain)
    }

    pub fn locate_for_writing(&self, path: &Path, place: Option<&Place>) -> PathBuf {
        self.in_files(&without_dots(path))
            .unwrap_or_else(|| self.breach(path, place))
    }

    fn in_files(&self, plain: &Path) -> Option<PathBuf> {
        let way = self.trees.iter().find_map(|tree| plain.strip_prefix(&tree.home).ok())?;
        Some(self.files.join(way))
    }

    /// A message with the paths as the tenant wrote them, in place of the host's folders.
    pub fn reword(&self, text: &str) -> String {
        let of_trees = self
            .trees
            .iter()
            .flat_map(|tree| [(&tree.home, &*tree.shown), (&tree.root, &*tree.shown)]);
        of_trees
            .chain([(&self.files, "files")])
            .fold(text.to_owned(), |text, (folder, shown)| {
                text.replace(&*folder.to_string_lossy(), shown)
            })
    }

    pub fn refusal(&self, path: &Path) -> Problem {
        Problem::error("refused", format!("{} is outside the tenant's folder", path.display()))
            .fix("use a path below its manifest; the host can lend a folder for reading, in `tenants.allow.files`")
    }

    fn breach(&self, path: &Path, place: Option<&Place>) -> PathBuf {
        let problem = self.refusal(path).at(place);
        self.breaches
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(problem);
        NOWHERE.into()
    }

    /// Whether a problem only follows from a breach.
    pub fn is_sequel(problem: &Problem) -> bool {
        problem.message.contains(NOWHERE)
    }

    /// Resolving a path cannot fail, so one that leads out leads nowhere, and is reported from here.
    pub fn take_breaches(&self) -> Problems {
        std::mem::take(&mut self.breaches.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
