//! The packages that this process has unpacked, so that a path in one is shown by the package's name, and one that the
//! package lacks can be looked for outside.

use std::path::{Component, Path, PathBuf};
use std::sync::{PoisonError, RwLock};

static UNPACKED: RwLock<Vec<Unpacked>> = RwLock::new(Vec::new());

#[derive(Clone, PartialEq)]
pub struct Unpacked {
    pub root: PathBuf,
    /// The folder of its manifest.
    pub home: PathBuf,
    pub name: String,
    pub format: u32,
}

impl Unpacked {
    pub fn register(self) {
        let mut all = UNPACKED.write().unwrap_or_else(PoisonError::into_inner);
        all.retain(|known| known.root != self.root);
        all.push(self);
    }

    pub fn holding(path: &Path) -> Option<Self> {
        let all = UNPACKED.read().unwrap_or_else(PoisonError::into_inner);
        all.iter().find(|package| path.starts_with(&package.root)).cloned()
    }

    /// The way to a path from the manifest's folder.
    pub fn way_to(&self, path: &Path) -> PathBuf {
        let path = without_dots(path);
        let common = self
            .home
            .components()
            .zip(path.components())
            .take_while(|(own, theirs)| own == theirs)
            .count();
        let up = self.home.components().skip(common).map(|_| Component::ParentDir);
        up.chain(path.components().skip(common)).collect()
    }
}

/// Resolves `.` and `..` by the text alone. A relative path keeps those that lead out of it.
pub fn without_dots(path: &Path) -> PathBuf {
    let mut parts = Vec::new();
    for part in path.components().filter(|part| *part != Component::CurDir) {
        match (part, parts.last()) {
            (Component::ParentDir, Some(Component::Normal(_))) => _ = parts.pop(),
            (Component::ParentDir, Some(Component::RootDir)) => {}
            _ => parts.push(part),
        }
    }
    parts.into_iter().collect()
}
