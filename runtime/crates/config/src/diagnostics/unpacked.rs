//! The packages that this process has unpacked. A path in one is displayed under the package's name, and a file that
//! the package lacks is looked for outside it.

use std::path::{Component, Path, PathBuf};

use parking_lot::RwLock;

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
        let mut all = UNPACKED.write();
        all.retain(|known| known.root != self.root);
        all.push(self);
    }

    pub fn containing(path: &Path) -> Option<Self> {
        let all = UNPACKED.read();
        all.iter().find(|package| path.starts_with(&package.root)).cloned()
    }

    /// A path relative to the manifest's folder.
    pub fn relative_path(&self, path: &Path) -> PathBuf {
        let path = normalize_path(path);
        let common = self
            .home
            .components()
            .zip(path.components())
            .take_while(|(in_home, in_path)| in_home == in_path)
            .count();
        let up = self.home.components().skip(common).map(|_| Component::ParentDir);
        up.chain(path.components().skip(common)).collect()
    }
}

/// Resolves `.` and `..` without looking at the file system. A relative path keeps the `..` that lead out of it.
pub fn normalize_path(path: &Path) -> PathBuf {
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
