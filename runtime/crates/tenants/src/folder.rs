//! Walks a tenant's own folder. It may be hostile, and may change meanwhile, so all access goes through cap-std.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::unreadable;

pub(crate) const MAX_ENTRIES: usize = 20_000;
const MAX_DEPTH: usize = 32;
const GENERATED_FOLDERS: [&str; 3] = ["node_modules", "__pycache__", "venv"];
const INCLUDED_HIDDEN_NAMES: [&str; 2] = [".env", ".well-known"];

/// A hash that differs if anything in a folder may have changed. It need not be stable across releases.
pub(crate) type Fingerprint = u64;

pub(crate) struct Folder {
    root: Dir,
    pub path: PathBuf,
}

/// A file or a folder, named by its path from the root.
pub(crate) struct Item {
    pub name: String,
    pub metadata: Metadata,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, Problem> {
        let root = Dir::open_ambient_dir(wasmboot_config::files::or_current(path), cap_std::ambient_authority());
        Ok(Self {
            root: root.map_err(|error| unreadable(path, &error))?,
            path: path.to_owned(),
        })
    }

    /// Lists everything in order, without what tools generate. It does not descend into a folder that `is_opaque`
    /// accepts.
    pub fn items(&self, is_opaque: &dyn Fn(&str) -> bool) -> Result<Vec<Item>, Problem> {
        let mut items = Vec::new();
        self.walk("", is_opaque, &mut items, &mut 0)?;
        items.sort_by(|first, second| first.name.cmp(&second.name));
        Ok(items)
    }

    fn walk(
        &self,
        folder: &str,
        is_opaque: &dyn Fn(&str) -> bool,
        items: &mut Vec<Item>,
        visited: &mut usize,
    ) -> Result<(), Problem> {
        let entries = self.root.read_dir(format!("./{folder}"));
        for entry in entries.map_err(|error| self.read_problem(folder, &error))? {
            let file_name = entry.map_err(|error| self.read_problem(folder, &error))?.file_name();
            let name = format!("{folder}{}", file_name.to_string_lossy());
            *visited += 1;
            if *visited > MAX_ENTRIES || name.matches('/').count() > MAX_DEPTH {
                let message = format!(
                    "{} has more than {MAX_ENTRIES} files, or is more than {MAX_DEPTH} folders deep",
                    display_path(&self.path)
                );
                return Err(Problem::error("too-large", message)
                    .fix("leave out what the application does not need, and links that form a loop"));
            }
            if self.is_excluded(&file_name.to_string_lossy(), &name) {
                continue;
            }
            let metadata = self
                .root
                .metadata(&name)
                .map_err(|error| self.read_problem(&name, &error))?;
            if metadata.is_dir() && !is_opaque(&name) {
                self.walk(&format!("{name}/"), is_opaque, items, visited)?;
            }
            if metadata.is_dir() || metadata.is_file() {
                items.push(Item { name, metadata });
            }
        }
        Ok(())
    }

    /// The excluded databases are those that `wasmboot run` creates in the folder.
    fn is_excluded(&self, file_name: &str, name: &str) -> bool {
        (file_name.starts_with('.') && !INCLUDED_HIDDEN_NAMES.contains(&file_name))
            || GENERATED_FOLDERS.contains(&file_name)
            || (file_name == "target" && self.root.exists(format!("{name}/CACHEDIR.TAG")))
            || (name.strip_prefix("data/") == Some(file_name)
                && [".db", ".db-wal", ".db-shm"]
                    .iter()
                    .any(|ending| file_name.ends_with(ending)))
    }

    /// Reads at most `max_bytes` and one more, so that the caller can tell that a file is too large.
    pub fn read(&self, name: &str, max_bytes: u64) -> Result<Vec<u8>, Problem> {
        let read = || {
            // It may have become a pipe, which would wait for a writer.
            let nonblocking = rustix::fs::OFlags::NONBLOCK.bits() as i32;
            let file = self
                .root
                .open_with(name, OpenOptions::new().read(true).custom_flags(nonblocking))?;
            if !file.metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut bytes = Vec::new();
            file.take(max_bytes.saturating_add(1))
                .read_to_end(&mut bytes)
                .map(|_| bytes)
        };
        read().map_err(|error| self.read_problem(name, &error))
    }

    fn read_problem(&self, name: &str, error: &io::Error) -> Problem {
        let path = self.path.join(name);
        // cap-std's own refusal is the one without an error number from the system.
        if error.kind() == io::ErrorKind::PermissionDenied && error.raw_os_error().is_none() {
            let message = format!(
                "{} is a link that leads outside the tenant's folder",
                display_path(&path)
            );
            return Problem::error("refused", message).fix("put a copy in its place");
        }
        Problem::error(
            "unreadable",
            format!(
                "cannot read {}: {}",
                display_path(&path),
                wasmboot_config::diagnostics::io_reason(error)
            ),
        )
        .fix("check the file and its permissions")
    }
}

/// The fingerprint of a folder or a package, or `None` if there is neither.
pub(crate) fn fingerprint(path: &Path) -> Option<Fingerprint> {
    let metadata = Metadata::from_just_metadata(path.metadata().ok()?);
    let items = if metadata.is_dir() {
        Folder::open(path).and_then(|folder| folder.items(&|_| false))
    } else {
        Ok(vec![Item {
            name: String::new(),
            metadata,
        }])
    };
    let mut hasher = DefaultHasher::new();
    match items {
        Ok(items) => {
            for item in &items {
                item.hash_into(&mut hasher);
            }
        }
        Err(problem) => problem.message.hash(&mut hasher),
    }
    Some(hasher.finish())
}

impl Item {
    fn hash_into(&self, hasher: &mut DefaultHasher) {
        let metadata = &self.metadata;
        let stamp = (
            metadata.len(),
            metadata.ino(),
            metadata.mtime(),
            metadata.mtime_nsec(),
            metadata.ctime(),
            metadata.ctime_nsec(),
        );
        // A folder's own times are left out, since they also change with excluded files.
        (&self.name, metadata.is_file().then_some(stamp)).hash(hasher);
    }
}
