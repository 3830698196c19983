//! `wasi:filesystem/types` 0.2 in place of wasmtime's own, to which it leaves all but links, and a tenant's changes
//! and slow calls.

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
use super::streams::{Reader, Writer};
use crate::host::may_link_to;
use crate::state::State;
use wasmboot_config::tenancy::run_blocking;

type Fd = Resource<Descriptor>;

pub(crate) fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    types::add_to_linker::<State, HasSelf<State>>(linker, |state| state)
}

impl State {
    fn ledger(&self) -> Option<Arc<Ledger>> {
        self.tenancy().map(|tenancy| Ledger::of(&tenancy.account))
    }

    fn file_to_change(&self, fd: &Fd) -> FsResult<Arc<File>> {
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
        let writer: DynOutputStream = Box::new(Writer::new(ledger, self.file_to_change(fd)?, offset));
        Ok(self.table().push(writer)?)
    }

    /// Prepares a call of wasmtime's own for another thread, with a table of its own. For a tenant such a call blocks
    /// where it is made, so it is over when it is first polled.
    fn apart<T, F>(&mut self, fd: &Fd, call: F) -> FsResult<impl FnOnce() -> FsResult<T> + use<T, F>>
    where
        F: FnOnce(&mut WasiFilesystemCtxView<'_>, Fd) -> Option<FsResult<T>>,
    {
        let (mut ctx, descriptor) = (self.filesystem().ctx.clone(), self.table.get(fd)?.clone());
        Ok(move || {
            let (ctx, table) = (&mut ctx, &mut ResourceTable::new());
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

/// Methods that are wasmtime's own for everybody.
macro_rules! unchanged {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        async fn $name(&mut self, $($argument: $type),*) -> $result {
            self.filesystem().$name($($argument),*).await
        }
    )*};
}

impl HostDescriptor for State {
    unchanged! {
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
        self.ledger().inspect(|ledger| ledger.note_closed());
        Ok(())
    }

    async fn advise(&mut self, fd: Fd, offset: u64, length: u64, advice: Advice) -> FsResult<()> {
        match self.tenancy() {
            // Advice may be ignored, and a tenant's could fill or empty the system's cache.
            Some(_) => Ok(()),
            None => self.filesystem().advise(fd, offset, length, advice).await,
        }
    }

    async fn sync(&mut self, fd: Fd) -> FsResult<()> {
        match self.tenancy() {
            Some(_) => run_blocking(self.apart(&fd, |view, fd| view.sync(fd).now_or_never())?).await,
            None => self.filesystem().sync(fd).await,
        }
    }

    async fn sync_data(&mut self, fd: Fd) -> FsResult<()> {
        match self.tenancy() {
            Some(_) => run_blocking(self.apart(&fd, |view, fd| view.sync_data(fd).now_or_never())?).await,
            None => self.filesystem().sync_data(fd).await,
        }
    }

    async fn open_at(
        &mut self,
        fd: Fd,
        links: PathFlags,
        path: String,
        how: OpenFlags,
        flags: DescriptorFlags,
    ) -> FsResult<Fd> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().open_at(fd, links, path, how, flags).await;
        };
        let effects = (how.contains(OpenFlags::CREATE), how.contains(OpenFlags::TRUNCATE));
        let (folder, place) = (self.folder(&fd, effects.0 || effects.1)?, short(path.clone())?);
        let open = self.apart(&fd, move |view, fd| {
            let opened = view.open_at(fd, links, path, how, flags).now_or_never()?;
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
        let descriptor = run_blocking(move || ledger.open((&folder, &place), effects, open)).await?;
        Ok(self.table().push(descriptor)?)
    }

    async fn set_size(&mut self, fd: Fd, size: u64) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().set_size(fd, size).await;
        };
        let file = self.file_to_change(&fd)?;
        Ok(run_blocking(move || ledger.set_size(&file, size)).await?)
    }

    async fn write(&mut self, fd: Fd, bytes: Vec<u8>, offset: u64) -> FsResult<u64> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().write(fd, bytes, offset).await;
        };
        let (file, count) = (self.file_to_change(&fd)?, bytes.len() as u64);
        let _charge = wasmboot_config::tenancy::charge_memory(bytes.len()).map_err(FsError::trap)?;
        run_blocking(move || ledger.write(&file, Some(offset), &bytes)).await?;
        Ok(count)
    }

    fn read_via_stream(&mut self, fd: Fd, offset: u64) -> FsResult<Resource<DynInputStream>> {
        let (Some(_), Descriptor::File(file)) = (self.tenancy(), self.table.get(&fd)?) else {
            return self.filesystem().read_via_stream(fd, offset);
        };
        let file = file.file.clone();
        let reader: DynInputStream = Box::new(Reader { file, offset });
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
        let (folder, path) = (self.folder(&fd, true)?, short(path)?);
        Ok(run_blocking(move || ledger.create_folder(&folder, &path)).await?)
    }

    async fn remove_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().remove_directory_at(fd, path).await;
        };
        let (folder, path) = (self.folder(&fd, true)?, short(path)?);
        Ok(run_blocking(move || ledger.remove(&folder, &path, |folder, path| folder.remove_dir(path))).await?)
    }

    async fn unlink_file_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().unlink_file_at(fd, path).await;
        };
        let (folder, path) = (self.folder(&fd, true)?, short(path)?);
        Ok(run_blocking(move || ledger.remove(&folder, &path, |folder, path| folder.remove_file(path))).await?)
    }

    async fn rename_at(&mut self, fd: Fd, old: String, new_fd: Fd, new: String) -> FsResult<()> {
        let Some(ledger) = self.ledger() else {
            return self.filesystem().rename_at(fd, old, new_fd, new).await;
        };
        let (from, to, old, new) = (
            self.folder(&fd, true)?,
            self.folder(&new_fd, true)?,
            short(old)?,
            short(new)?,
        );
        let renamed = run_blocking(move || ledger.rename((&from, &old), (&to, &new))).await;
        renamed.map_err(|error| match error.kind() {
            // wasmtime has no code for it.
            io::ErrorKind::CrossesDevices => ErrorCode::CrossDevice.into(),
            _ => error.into(),
        })
    }

    /// The fence checks a tenant's paths by their text, and the ledger counts a file by its one name.
    async fn symlink_at(&mut self, fd: Fd, target: String, path: String) -> FsResult<()> {
        match self.tenancy().is_none() && may_link_to(&self.bean, &target) {
            true => self.filesystem().symlink_at(fd, target, path).await,
            false => Err(ErrorCode::NotPermitted.into()),
        }
    }

    async fn link_at(&mut self, fd: Fd, flags: PathFlags, old: String, new_fd: Fd, new: String) -> FsResult<()> {
        match self.tenancy() {
            Some(_) => Err(ErrorCode::NotPermitted.into()),
            None => self.filesystem().link_at(fd, flags, old, new_fd, new).await,
        }
    }

    /// wasmtime reads the whole of a folder into each stream. A tenant's handle stands for a `ReadDir` instead.
    async fn read_directory(&mut self, fd: Fd) -> FsResult<Resource<DirectoryEntryStream>> {
        if self.tenancy().is_none() {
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
        if self.tenancy().is_none() {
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
        match self.tenancy() {
            Some(_) => Ok(self
                .table
                .delete(Resource::<ReadDir>::new_own(stream.rep()))
                .map(drop)?),
            None => HostDirectoryEntryStream::drop(&mut self.filesystem(), stream),
        }
    }
}

/// The system takes no longer path, and this one would wait for a thread with nothing charged for it.
fn short(path: String) -> io::Result<String> {
    if path.len() < 4096 {
        Ok(path)
    } else {
        Err(rustix::io::Errno::NAMETOOLONG.into())
    }
}
