//! Changes files, and keeps the storage quota in step with them.
//!
//! Each change measures, charges and acts under one lock and on a blocking thread, so neither another instance nor a
//! timeout can interrupt it. A file is charged by its length, holes included, so overwriting a part of it is free.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use cap_std::fs::{Dir, Metadata};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use wasmboot_config::policy::{Account, Quota};
use wasmtime_wasi::p2::bindings::filesystem::types::OpenFlags;

use super::measure::{ENTRY_BYTES, MAX_DEPTH};

/// A device and an inode.
type FileId = (u64, u64);

/// All versions of a tenant share one ledger, since two versions run side by side during a deployment.
pub(crate) struct Ledger {
    root: PathBuf,
    storage: Arc<Quota>,
    changing: Mutex<()>,
    /// This lock is never held across a system call.
    open: Mutex<HashMap<FileId, OpenFile>>,
}

/// A file that guests have open. Removing it frees nothing until they have closed it.
#[derive(Default)]
struct OpenFile {
    handles: Vec<Weak<File>>,
    /// Its charge, once it has been unlinked.
    removed: Option<u64>,
}

fn file_id(metadata: &Metadata) -> FileId {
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
        account.state.get_or_insert_with(|| Self {
            root: account.files(),
            storage: account.storage.clone(),
            changing: Mutex::default(),
            open: Mutex::default(),
        })
    }

    /// Releases the charges of unlinked files that the last guest has closed.
    pub fn release_closed_files(&self) {
        let mut open = self.open.lock();
        open.retain(|_, file| {
            file.handles.retain(|holder| holder.strong_count() > 0);
            if file.handles.is_empty() {
                self.storage.release(file.removed.unwrap_or(0));
            }
            !file.handles.is_empty()
        });
        if open.is_empty() {
            open.shrink_to_fit();
        }
    }

    fn charge(&self, amount: u64) -> io::Result<()> {
        let taken = self.storage.acquire(amount).or_else(|_| {
            self.release_closed_files();
            self.storage.acquire(amount)
        });
        taken.map_err(|exceeded| {
            tracing::warn!("Denied a write to a file: {exceeded}");
            Errno::NOSPC.into()
        })
    }

    fn create_entry<T, E: From<io::Error>>(&self, make: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.charge(ENTRY_BYTES)?;
        make().inspect_err(|_| self.storage.release(ENTRY_BYTES))
    }

    /// Creates the folder of a writable grant. It usually exists already, in which case this takes no lock.
    pub fn create_granted_folder(&self, folder: &Path) -> io::Result<()> {
        let relative = folder
            .strip_prefix(&self.root)
            .map_err(|_| io::Error::other("it is not among the tenant's files"))?;
        if relative.components().count() > MAX_DEPTH {
            return Err(Errno::NAMETOOLONG.into());
        }
        if folder.is_dir() {
            return Ok(());
        }
        std::fs::create_dir_all(&self.root)?;
        let mut path = self.root.clone();
        for name in relative {
            path.push(name);
            if !path.is_dir() {
                let made = self.create_entry(|| std::fs::create_dir(&path));
                made.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })?;
            }
        }
        Ok(())
    }

    /// Runs `open`, which may create or truncate a file, and which also returns the file unless it is a folder.
    pub fn open<T, E: From<io::Error>>(
        &self,
        folder: &File,
        path: &str,
        flags: OpenFlags,
        open: impl FnOnce() -> Result<(T, Option<Arc<File>>), E>,
    ) -> Result<T, E> {
        let _changing = self.changing.lock();
        // Closed files are forgotten first, since the new file may reuse an inode number.
        self.release_closed_files();
        let before = confined(folder)?.metadata(path).ok();
        let (opened, file) = if before.is_none() && flags.contains(OpenFlags::CREATE) {
            self.create_entry(open)
        } else {
            open()
        }?;
        if let Some(file) = file {
            let metadata = file.metadata()?;
            let mut open = self.open.lock();
            open.entry((metadata.dev(), metadata.ino()))
                .or_default()
                .handles
                .push(Arc::downgrade(&file));
            if let Some(before) = before
                && flags.contains(OpenFlags::TRUNCATE)
            {
                self.storage.release(before.len());
            }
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

    /// Both closures get the file's current length. `end` returns the offset up to which `change` writes.
    fn resize(
        &self,
        file: &File,
        end: impl FnOnce(u64) -> u64,
        change: impl FnOnce(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let _changing = self.changing.lock();
        let before = file.metadata()?;
        let max_length = end(before.len()).max(before.len());
        self.charge(max_length - before.len())?;
        let changed = change(before.len());
        let after = file.metadata().map_or(max_length, |after| after.len().min(max_length));
        self.storage.release(max_length - after);
        if let Some(OpenFile {
            removed: Some(size), ..
        }) = self.open.lock().get_mut(&(before.dev(), before.ino()))
        {
            *size = ENTRY_BYTES + after;
        }
        changed
    }

    pub fn create_folder(&self, folder: &File, path: &str) -> io::Result<()> {
        let _changing = self.changing.lock();
        let folder = confined(folder)?;
        if self.depth(folder.open_dir(parent(path))?)? >= MAX_DEPTH {
            return Err(Errno::NAMETOOLONG.into());
        }
        // A guest that ensures a folder exists must get `EEXIST`, even when the quota is used up.
        if folder.exists(path) {
            return Err(Errno::EXIST.into());
        }
        self.create_entry(|| folder.create_dir(path))
    }

    pub fn remove(&self, folder: &File, path: &str, remove: fn(&Dir, &str) -> io::Result<()>) -> io::Result<()> {
        let _changing = self.changing.lock();
        let folder = confined(folder)?;
        let removed = folder.symlink_metadata(path)?;
        remove(&folder, path)?;
        self.release_removed(&removed);
        Ok(())
    }

    pub fn rename(&self, from: &File, old: &str, to: &File, new: &str) -> io::Result<()> {
        let _changing = self.changing.lock();
        let from = confined(from)?;
        let to = confined(to)?;
        let moved = from.symlink_metadata(old)?;
        let replaced = to.symlink_metadata(new).ok();
        // A folder cannot move deeper, since the depth of its contents is unknown. On this error, programs copy instead.
        if moved.is_dir() && self.depth(to.open_dir(parent(new))?)? >= self.depth(from.open_dir(old)?)? {
            return Err(Errno::XDEV.into());
        }
        from.rename(old, &to, new)?;
        if let Some(replaced) = replaced
            && file_id(&replaced) != file_id(&moved)
        {
            self.release_removed(&replaced);
        }
        Ok(())
    }

    fn release_removed(&self, entry: &Metadata) {
        let size = ENTRY_BYTES + if entry.is_file() { entry.len() } else { 0 };
        match self.open.lock().get_mut(&file_id(entry)).filter(|_| entry.is_file()) {
            Some(open) => open.removed = Some(size),
            None => self.storage.release(size),
        }
        self.release_closed_files();
    }

    /// Returns how far a folder is below the root, up to `MAX_DEPTH`.
    fn depth(&self, folder: Dir) -> io::Result<usize> {
        let root = self.root.metadata()?;
        let mut folder = folder.into_std_file();
        for depth in 0..MAX_DEPTH {
            let here = folder.metadata()?;
            if (here.dev(), here.ino()) == (root.dev(), root.ino()) {
                return Ok(depth);
            }
            folder = rustix::fs::openat(&folder, "..", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into();
        }
        Ok(MAX_DEPTH)
    }
}
