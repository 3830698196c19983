//! Walks a tenant's own folder. It may be hostile, and may change meanwhile, so all goes through cap-std.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::unreadable;

pub(super) const MOST_ENTRIES: usize = 20_000;
const MOST_DEPTH: usize = 32;
const GENERATED: [&str; 3] = ["node_modules", "__pycache__", "venv"];
const HIDDEN_BUT_KEPT: [&str; 2] = [".env", ".well-known"];

/// Differs if anything in a folder may have changed. It tells nothing across releases, and need not.
pub(super) type Fingerprint = u64;

pub(super) struct Folder {
    root: Dir,
    pub path: PathBuf,
}

/// A file or a folder, by its way from the root.
pub(super) struct Item {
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

    /// In order, without what tools have made, and without what is in the folders that `is_whole` names.
    pub fn items(&self, is_whole: &dyn Fn(&str) -> bool) -> Result<Vec<Item>, Problem> {
        let mut items = Vec::new();
        self.walk("", is_whole, &mut items, &mut 0)?;
        items.sort_by(|first, second| first.name.cmp(&second.name));
        Ok(items)
    }

    fn walk(
        &self,
        folder: &str,
        is_whole: &dyn Fn(&str) -> bool,
        items: &mut Vec<Item>,
        seen: &mut usize,
    ) -> Result<(), Problem> {
        for entry in self
            .root
            .read_dir(format!("./{folder}"))
            .map_err(|error| self.explain(folder, &error))?
        {
            let own = entry.map_err(|error| self.explain(folder, &error))?.file_name();
            let name = format!("{folder}{}", own.to_string_lossy());
            *seen += 1;
            if *seen > MOST_ENTRIES || name.matches('/').count() > MOST_DEPTH {
                let message = format!(
                    "{} has more than {MOST_ENTRIES} files, or is more than {MOST_DEPTH} folders deep",
                    display_path(&self.path)
                );
                return Err(Problem::error("too-large", message)
                    .fix("leave out what the application does not need, and links that form a loop"));
            }
            if self.is_left_out(&own.to_string_lossy(), &name) {
                continue;
            }
            let metadata = self.root.metadata(&name).map_err(|error| self.explain(&name, &error))?;
            if metadata.is_dir() && !is_whole(&name) {
                self.walk(&format!("{name}/"), is_whole, items, seen)?;
            }
            if metadata.is_dir() || metadata.is_file() {
                items.push(Item { name, metadata });
            }
        }
        Ok(())
    }

    /// The databases are those that `wasmboot run` has made there.
    fn is_left_out(&self, own: &str, name: &str) -> bool {
        (own.starts_with('.') && !HIDDEN_BUT_KEPT.contains(&own))
            || GENERATED.contains(&own)
            || (own == "target" && self.root.exists(format!("{name}/CACHEDIR.TAG")))
            || (name.strip_prefix("data/") == Some(own)
                && [".db", ".db-wal", ".db-shm"].iter().any(|ending| own.ends_with(ending)))
    }

    /// At most `most` bytes and one more.
    pub fn read(&self, name: &str, most: u64) -> Result<Vec<u8>, Problem> {
        let reading = || {
            // It may have become a pipe, which would wait for a writer.
            let nonblocking = rustix::fs::OFlags::NONBLOCK.bits() as i32;
            let file = self
                .root
                .open_with(name, OpenOptions::new().read(true).custom_flags(nonblocking))?;
            if !file.metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut bytes = Vec::new();
            file.take(most.saturating_add(1)).read_to_end(&mut bytes).map(|_| bytes)
        };
        reading().map_err(|error| self.explain(name, &error))
    }

    fn explain(&self, name: &str, error: &io::Error) -> Problem {
        let path = self.path.join(name);
        // cap-std's own refusal is the one without a number from the system.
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

/// Of a folder or a package. `None` if there is neither.
pub(super) fn fingerprint(path: &Path) -> Option<Fingerprint> {
    let (own, mut hasher) = (
        Metadata::from_just_metadata(path.metadata().ok()?),
        DefaultHasher::new(),
    );
    let items = match own.is_dir() {
        true => Folder::open(path).and_then(|folder| folder.items(&|_| false)),
        false => Ok(vec![Item {
            name: String::new(),
            metadata: own,
        }]),
    };
    match items {
        // A folder's own times change with what is left out.
        Ok(items) => items.iter().for_each(|Item { name, metadata }| {
            let stamp = (
                metadata.len(),
                metadata.ino(),
                metadata.mtime(),
                metadata.mtime_nsec(),
                metadata.ctime(),
                metadata.ctime_nsec(),
            );
            (name, metadata.is_file().then_some(stamp)).hash(&mut hasher);
        }),
        Err(problem) => problem.message.hash(&mut hasher),
    }
    Some(hasher.finish())
}
