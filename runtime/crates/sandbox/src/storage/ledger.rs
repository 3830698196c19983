//! Changes a tenant's files, and keeps `tenants.limits.storage` in step with them.
//!
//! Each change measures, takes and acts under one lock and on a thread that may block, so neither another instance nor a
//! time-out can come between. A file counts by its length, holes included, so a write inside it needs no more.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use cap_std::fs::{Dir, Metadata};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::measure::{ENTRY, MOST_DEPTH};
use wasmboot_config::tenancy::{Account, Quota};

/// A device and an inode.
type Identity = (u64, u64);

/// One for each account, since two versions run side by side during a deployment.
pub(crate) struct Ledger {
    root: PathBuf,
    storage: Arc<Quota>,
    changing: Mutex<()>,
    /// Never held across a call to the system.
    open: Mutex<HashMap<Identity, Open>>,
}

/// A file that guests have open. Removing it frees nothing until they have closed it.
#[derive(Default)]
struct Open {
    holders: Vec<Weak<File>>,
    /// What it counts for, once it has no name.
    removed: Option<u64>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn identity(metadata: &Metadata) -> Identity {
    (
        cap_std::fs::MetadataExt::dev(metadata),
        cap_std::fs::MetadataExt::ino(metadata),
    )
}

fn confined(folder: &File) -> io::Result<Dir> {
    folder.try_clone().map(Dir::from_std_file)
}

fn parent(path: &str) -> &Path {
    wasmboot_config::files::or_current(Path::new(path).parent().unwrap_or(Path::new("")))
}

impl Ledger {
    pub fn of(account: &Account) -> Arc<Self> {
        account.parts.get_or(|| Self {
            root: account.files(),
            storage: account.storage.clone(),
            changing: Mutex::default(),
            open: Mutex::default(),
        })
    }

    /// Gives back what removed files took, if the last guest has closed them.
    pub fn note_closed(&self) {
        let mut open = lock(&self.open);
        open.retain(|_, file| {
            file.holders.retain(|holder| holder.strong_count() > 0);
            if file.holders.is_empty() {
                self.storage.give_back(file.removed.unwrap_or(0));
            }
            !file.holders.is_empty()
        });
        if open.is_empty() {
            open.shrink_to_fit();
        }
    }

    fn take(&self, amount: u64) -> io::Result<()> {
        let taken = self.storage.take(amount).or_else(|_| {
            self.note_closed();
            self.storage.take(amount)
        });
        taken.map_err(|exceeded| {
            tracing::warn!("Denied a write to a file: {exceeded}");
            Errno::NOSPC.into()
        })
    }

    fn make_entry<T, E: From<io::Error>>(&self, make: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.take(ENTRY)?;
        make().inspect_err(|_| self.storage.give_back(ENTRY))
    }

    /// A writable grant's folder. It is mostly there already, and then this waits for nothing.
    pub fn make_granted(&self, folder: &Path) -> io::Result<()> {
        let way = folder
            .strip_prefix(&self.root)
            .map_err(|_| io::Error::other("it is not among the tenant's files"))?;
        if way.components().count() > MOST_DEPTH {
            return Err(Errno::NAMETOOLONG.into());
        }
        if folder.is_dir() {
            return Ok(());
        }
        std::fs::create_dir_all(&self.root)?;
        let mut path = self.root.clone();
        for name in way {
            path.push(name);
            if !path.is_dir() {
                let made = self.make_entry(|| std::fs::create_dir(&path));
                made.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })?;
            }
        }
        Ok(())
    }

    /// `open` may create the file or empty it, and gives it unless it is a folder.
    pub fn open<T, E: From<io::Error>>(
        &self,
        (folder, path): (&File, &str),
        (may_create, truncates): (bool, bool),
        open: impl FnOnce() -> Result<(T, Option<Arc<File>>), E>,
    ) -> Result<T, E> {
        let _changing = lock(&self.changing);
        // Before the inode's number can come round again.
        self.note_closed();
        let before = confined(folder)?.metadata(path).ok();
        let (opened, file) = if before.is_none() && may_create {
            self.make_entry(open)
        } else {
            open()
        }?;
        if let Some(file) = file {
            let metadata = file.metadata()?;
            let mut open = lock(&self.open);
            open.entry((metadata.dev(), metadata.ino()))
                .or_default()
                .holders
                .push(Arc::downgrade(&file));
            self.storage
                .give_back(before.filter(|_| truncates).map_or(0, |before| before.len()));
        }
        Ok(opened)
    }

    /// Without an offset, it appends.
    pub fn write(&self, file: &File, offset: Option<u64>, bytes: &[u8]) -> io::Result<()> {
        let end = |length: u64| offset.unwrap_or(length).saturating_add(bytes.len() as u64);
        match bytes {
            [] => Ok(()),
            _ => self.resize(file, end, |length| file.write_all_at(bytes, offset.unwrap_or(length))),
        }
    }

    pub fn set_size(&self, file: &File, size: u64) -> io::Result<()> {
        self.resize(file, |_| size, |_| file.set_len(size))
    }

    /// Both are given the file's length. `end` says how far `change` reaches.
    fn resize(
        &self,
        file: &File,
        end: impl FnOnce(u64) -> u64,
        change: impl FnOnce(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let _changing = lock(&self.changing);
        let before = file.metadata()?;
        let most = end(before.len()).max(before.len());
        self.take(most - before.len())?;
        let changed = change(before.len());
        let after = file.metadata().map_or(most, |after| after.len().min(most));
        self.storage.give_back(most - after);
        if let Some(Open {
            removed: Some(size), ..
        }) = lock(&self.open).get_mut(&(before.dev(), before.ino()))
        {
            *size = ENTRY + after;
        }
        changed
    }

    pub fn create_folder(&self, folder: &File, path: &str) -> io::Result<()> {
        let (_changing, folder) = (lock(&self.changing), confined(folder)?);
        if self.depth(folder.open_dir(parent(path))?)? >= MOST_DEPTH {
            return Err(Errno::NAMETOOLONG.into());
        }
        // A guest that makes sure of a folder must hear that it exists, also when there is no room.
        if folder.exists(path) {
            return Err(Errno::EXIST.into());
        }
        self.make_entry(|| folder.create_dir(path))
    }

    pub fn remove(&self, folder: &File, path: &str, remove: fn(&Dir, &str) -> io::Result<()>) -> io::Result<()> {
        let (_changing, folder) = (lock(&self.changing), confined(folder)?);
        let removed = folder.symlink_metadata(path)?;
        remove(&folder, path).map(|()| self.note_removed(&removed))
    }

    pub fn rename(&self, (from, old): (&File, &str), (to, new): (&File, &str)) -> io::Result<()> {
        let (_changing, from, to) = (lock(&self.changing), confined(from)?, confined(to)?);
        let (moved, replaced) = (from.symlink_metadata(old)?, to.symlink_metadata(new).ok());
        // Nobody knows how deep it is inside. With this error, programs copy instead.
        if moved.is_dir() && self.depth(to.open_dir(parent(new))?)? >= self.depth(from.open_dir(old)?)? {
            return Err(Errno::XDEV.into());
        }
        from.rename(old, &to, new)?;
        let replaced = replaced.filter(|replaced| identity(replaced) != identity(&moved));
        replaced.iter().for_each(|replaced| self.note_removed(replaced));
        Ok(())
    }

    fn note_removed(&self, entry: &Metadata) {
        let size = ENTRY + if entry.is_file() { entry.len() } else { 0 };
        match lock(&self.open).get_mut(&identity(entry)).filter(|_| entry.is_file()) {
            Some(open) => open.removed = Some(size),
            None => self.storage.give_back(size),
        }
        self.note_closed();
    }

    /// Below the root of the tenant's files, and at most the deepest allowed.
    fn depth(&self, folder: Dir) -> io::Result<usize> {
        let (root, mut folder) = (self.root.metadata()?, folder.into_std_file());
        for depth in 0..MOST_DEPTH {
            let here = folder.metadata()?;
            if (here.dev(), here.ino()) == (root.dev(), root.ino()) {
                return Ok(depth);
            }
            folder = rustix::fs::openat(&folder, "..", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into();
        }
        Ok(MOST_DEPTH)
    }
}
