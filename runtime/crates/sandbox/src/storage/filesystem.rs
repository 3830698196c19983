//! Wraps wasmtime's `wasi:filesystem/types` 0.2.
//!
//! It checks the links that any guest creates. For a guest with a storage quota it also sends every change through the
//! ledger, and moves slow calls to a blocking thread. Everything else is left to wasmtime.

use std::fs::File;
use std::io;
use std::sync::Arc;

use cap_std::fs::{Dir, ReadDir};
use futures_util::FutureExt;
use wasmtime::Result;
use wasmtime::component::{HasSelf, Linker, Resource, ResourceTable};
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystemCtxView, WasiFilesystemView};
use wasmtime_wasi::p2::bindings::filesystem::types::{
    self, Advice, DescriptorFlags, DescriptorStat, DescriptorType, DirectoryEntry, DirectoryEntryStream, ErrorCode,
    Host, HostDescriptor, HostDirectoryEntryStream, MetadataHashValue, NewTimestamp, OpenFlags, PathFlags,
};
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream, FsError, FsResult};

use super::Ledger;
use super::streams::{FileReader, FileWriter};
use crate::host::check_link_target;
use crate::state::State;

const PATH_MAX: usize = 4096;

type Fd = Resource<Descriptor>;

pub(crate) fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    types::add_to_linker::<State, HasSelf<State>>(linker, |state| state)
}

impl State {
    fn ledger(&self) -> Option<Arc<Ledger>> {
        self.policy.metered_storage().map(|account| Ledger::of(account))
    }

    fn has_storage_quota(&self) -> bool {
        self.policy.metered_storage().is_some()
    }

    /// Path confinement checks paths by their text, and the ledger assumes that a file has one name.
    fn may_create_links(&self) -> bool {
        self.policy.confinement().is_none() && !self.has_storage_quota()
    }

    fn writable_file(&self, fd: &Fd) -> FsResult<Arc<File>> {
        match self.table.get(fd)? {
            Descriptor::File(file) if file.perms.write_not_permitted() => Err(ErrorCode::NotPermitted.into()),
            Descriptor::File(file) => Ok(file.file.clone()),
            Descriptor::Dir(_) => Err(ErrorCode::BadDescriptor.into()),
        }
    }

    fn folder(&self, fd: &Fd, will_change: bool) -> FsResult<Arc<File>> {
        match self.table.get(fd)? {
            Descriptor::Dir(dir) if will_change && dir.perms.write_not_permitted() => {
                Err(ErrorCode::NotPermitted.into())
            }
            Descriptor::Dir(dir) => Ok(dir.dir.clone()),
            Descriptor::File(_) => Err(ErrorCode::NotDirectory.into()),
        }
    }

    fn writer(&mut self, ledger: Arc<Ledger>, fd: &Fd, offset: Option<u64>) -> FsResult<Resource<DynOutputStream>> {
        let writer: DynOutputStream = Box::new(FileWriter::new(
            self.policy.clone(),
            ledger,
            self.writable_file(fd)?,
            offset,
        ));
        Ok(self.table().push(writer)?)
    }

    /// Prepares one of wasmtime's own calls to run on another thread, with a table of its own. In a store with quotas
    /// wasmtime blocks the current thread, so the call is complete after its first poll.
    fn detach_call<T, F>(&mut self, fd: &Fd, call: F) -> FsResult<impl FnOnce() -> FsResult<T> + use<T, F>>
    where
        F: FnOnce(&mut WasiFilesystemCtxView<'_>, Fd) -> Option<FsResult<T>>,
    {
        let mut ctx = self.filesystem().ctx.clone();
        let descriptor = self.table.get(fd)?.clone();
        Ok(move || {
            let ctx = &mut ctx;
            let table = &mut ResourceTable::new();
            let fd = table.push(descriptor)?;
            call(&mut WasiFilesystemCtxView { ctx, table }, fd).unwrap_or_else(|| Err(ErrorCode::Io.into()))
        })
    }
}

impl Host for State {
    fn convert_error_code(&mut self, error: FsError) -> Result<ErrorCode> {
        error.downcast()
    }

    fn filesystem_error_code(&mut self, error: Resource<wasmtime::Error>) -> Result<Option<ErrorCode>> {
        self.filesystem().filesystem_error_code(error)
    }
}

/// Defines methods that only call wasmtime's own.
macro_rules! delegate {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        async fn $name(&mut self, $($argument: $type),*) -> $result {
            self.filesystem().$name($($argument),*).await
        }
    )*};
}

impl HostDescriptor for State {
    delegate! {
        get_flags(fd: Fd) -> FsResult<DescriptorFlags>;
        get_type(fd: Fd) -> FsResult<DescriptorType>;
        set_times(fd: Fd, accessed: NewTimestamp, changed: NewTimestamp) -> FsResult<()>;
        set_times_at(fd: Fd, flags: PathFlags, path: String, accessed: NewTimestamp, changed: NewTimestamp) -> FsResult<()>;
        read(fd: Fd, length: u64, offset: u64) -> FsResult<(Vec<u8>, bool)>;
        stat(fd: Fd) -> FsResult<DescriptorStat>;
        stat_at(fd: Fd, flags: PathFlags, path: String) -> FsResult<DescriptorStat>;
        readlink_at(fd: Fd, path: String) -> FsResult<String>;
        is_same_object(fd: Fd, other: Fd) -> Result<bool>;
        metadata_hash(fd: Fd) -> FsResult<MetadataHashValue>;
        metadata_hash_at(fd: Fd, flags: PathFlags, path: String) -> FsResult<MetadataHashValue>;
    }

    fn drop(&mut self, fd: Fd) -> Result<()> {
        HostDescriptor::drop(&mut self.filesystem(), fd)?;
        if let Some(ledger) = self.ledger() {
            ledger.release_closed_files();
        }
        Ok(())
    }

    async fn advise(&mut self, fd: Fd, offset: u64, length: u64, advice: Advice) -> FsResult<()> {
        // Advice may be ignored, and an untrusted guest could use it to fill or empty the system's page cache.
        if self.has_storage_quota() {
            return Ok(());
        }
        self.filesystem().advise(fd, offset, length, advice).await
    }

    async fn sync(&mut self, fd: Fd) -> FsResult<()> {
        if !self.has_storage_quota() {
            return self.filesystem().sync(fd).await;
        }
        let sync = self.detach_call(&fd, |view, fd| view.sync(fd).now_or_never())?;
        self.policy.run_blocking(sync).await
    }

    async fn sync_data(&mut self, fd: Fd) -> FsResult<()> {
        if !self.has_storage_quota() {
            return self.filesystem().sync_data(fd).await;
        }
        let sync = self.detach_call(&fd, |view, fd| view.sync_data(fd).now_or_never())?;
        self.policy.run_blocking(sync).await
    }

    async fn open_at(
        &mut self,
        fd: Fd,
        path_flags: PathFlags,
        path: String,
        open_flags: OpenFlags,
        flags: DescriptorFlags,
    ) -> FsResult<Fd> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().open_at(fd, path_flags, path, open_flags, flags).await;
        };
        let folder = self.folder(&fd, open_flags.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE))?;
        let ledger_path = check_path_length(path.clone())?;
        let open = self.detach_call(&fd, move |view, fd| {
            let opened = view.open_at(fd, path_flags, path, open_flags, flags).now_or_never()?;
            Some(opened.and_then(|fd| {
                let descriptor = view.table.delete(fd)?;
                let file = if let Descriptor::File(file) = &descriptor {
                    Some(file.file.clone())
                } else {
                    None
                };
                Ok((descriptor, file))
            }))
        })?;
        let descriptor = self
            .policy
            .run_blocking(move || ledger.open(&folder, &ledger_path, open_flags, open))
            .await?;
        Ok(self.table().push(descriptor)?)
    }

    async fn set_size(&mut self, fd: Fd, size: u64) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().set_size(fd, size).await;
        };
        let file = self.writable_file(&fd)?;
        Ok(self.policy.run_blocking(move || ledger.set_size(&file, size)).await?)
    }

    async fn write(&mut self, fd: Fd, bytes: Vec<u8>, offset: u64) -> FsResult<u64> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().write(fd, bytes, offset).await;
        };
        let file = self.writable_file(&fd)?;
        let count = bytes.len() as u64;
        let _charge = self.policy.charge_memory(bytes.len()).map_err(FsError::trap)?;
        self.policy
            .run_blocking(move || ledger.write(&file, Some(offset), &bytes))
            .await?;
        Ok(count)
    }

    fn read_via_stream(&mut self, fd: Fd, offset: u64) -> FsResult<Resource<DynInputStream>> {
        let file = match self.table.get(&fd)? {
            Descriptor::File(file) if self.has_storage_quota() => file.file.clone(),
            _ => return self.filesystem().read_via_stream(fd, offset),
        };
        let reader: DynInputStream = Box::new(FileReader { file, offset });
        Ok(self.table().push(reader)?)
    }

    fn write_via_stream(&mut self, fd: Fd, offset: u64) -> FsResult<Resource<DynOutputStream>> {
        match self.ledger() {
            Some(ledger) => self.writer(ledger, &fd, Some(offset)),
            None => self.filesystem().write_via_stream(fd, offset),
        }
    }

    fn append_via_stream(&mut self, fd: Fd) -> FsResult<Resource<DynOutputStream>> {
        match self.ledger() {
            Some(ledger) => self.writer(ledger, &fd, None),
            None => self.filesystem().append_via_stream(fd),
        }
    }

    async fn create_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().create_directory_at(fd, path).await;
        };
        let folder = self.folder(&fd, true)?;
        let path = check_path_length(path)?;
        Ok(self
            .policy
            .run_blocking(move || ledger.create_folder(&folder, &path))
            .await?)
    }

    async fn remove_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().remove_directory_at(fd, path).await;
        };
        let folder = self.folder(&fd, true)?;
        let path = check_path_length(path)?;
        Ok(self
            .policy
            .run_blocking(move || ledger.remove(&folder, &path, |folder, path| folder.remove_dir(path)))
            .await?)
    }

    async fn unlink_file_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().unlink_file_at(fd, path).await;
        };
        let folder = self.folder(&fd, true)?;
        let path = check_path_length(path)?;
        Ok(self
            .policy
            .run_blocking(move || ledger.remove(&folder, &path, |folder, path| folder.remove_file(path)))
            .await?)
    }

    async fn rename_at(&mut self, fd: Fd, old: String, new_fd: Fd, new: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().rename_at(fd, old, new_fd, new).await;
        };
        let from = self.folder(&fd, true)?;
        let to = self.folder(&new_fd, true)?;
        let old = check_path_length(old)?;
        let new = check_path_length(new)?;
        let renamed = self
            .policy
            .run_blocking(move || ledger.rename(&from, &old, &to, &new))
            .await;
        renamed.map_err(|error| match error.kind() {
            // wasmtime has no code for it.
            io::ErrorKind::CrossesDevices => ErrorCode::CrossDevice.into(),
            _ => error.into(),
        })
    }

    async fn symlink_at(&mut self, fd: Fd, target: String, path: String) -> FsResult<()> {
        if !self.may_create_links() || !check_link_target(&self.bean, &target) {
            return Err(ErrorCode::NotPermitted.into());
        }
        self.filesystem().symlink_at(fd, target, path).await
    }

    async fn link_at(&mut self, fd: Fd, flags: PathFlags, old: String, new_fd: Fd, new: String) -> FsResult<()> {
        if !self.may_create_links() {
            return Err(ErrorCode::NotPermitted.into());
        }
        self.filesystem().link_at(fd, flags, old, new_fd, new).await
    }

    /// wasmtime reads the whole of a folder into each stream. With quotas, the handle refers to a lazy `ReadDir` instead.
    async fn read_directory(&mut self, fd: Fd) -> FsResult<Resource<DirectoryEntryStream>> {
        if !self.has_storage_quota() {
            return self.filesystem().read_directory(fd).await;
        }
        let entries = Dir::from_std_file(self.folder(&fd, false)?.try_clone()?).entries()?;
        Ok(Resource::new_own(self.table().push(entries)?.rep()))
    }
}

impl HostDirectoryEntryStream for State {
    async fn read_directory_entry(
        &mut self,
        stream: Resource<DirectoryEntryStream>,
    ) -> FsResult<Option<DirectoryEntry>> {
        if !self.has_storage_quota() {
            return self.filesystem().read_directory_entry(stream).await;
        }
        let entries = self.table.get_mut(&Resource::<ReadDir>::new_borrow(stream.rep()))?;
        let Some(entry) = entries.next().transpose()? else {
            return Ok(None);
        };
        let type_ = match entry.metadata()?.file_type() {
            kind if kind.is_dir() => DescriptorType::Directory,
            kind if kind.is_file() => DescriptorType::RegularFile,
            kind if kind.is_symlink() => DescriptorType::SymbolicLink,
            _ => DescriptorType::Unknown,
        };
        let name = entry
            .file_name()
            .into_string()
            .map_err(|_| ErrorCode::IllegalByteSequence)?;
        Ok(Some(DirectoryEntry { type_, name }))
    }

    fn drop(&mut self, stream: Resource<DirectoryEntryStream>) -> Result<()> {
        if !self.has_storage_quota() {
            return HostDirectoryEntryStream::drop(&mut self.filesystem(), stream);
        }
        self.table.delete(Resource::<ReadDir>::new_own(stream.rep()))?;
        Ok(())
    }
}

/// The system accepts no longer path, and this one would be held without any charge while it waits for a thread.
fn check_path_length(path: String) -> io::Result<String> {
    if path.len() < PATH_MAX {
        Ok(path)
    } else {
        Err(rustix::io::Errno::NAMETOOLONG.into())
    }
}
