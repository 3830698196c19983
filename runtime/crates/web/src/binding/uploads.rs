//! The files of a multipart form: in memory while they are small, and then in one temporary file.
//!
//! An upload stays with the host, and the bean gets a record with its number. Interceptors and JSON can carry that record,
//! as they could not carry a resource.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::settings::MultipartSettings;
use wasmboot_config::policy::{Charge, Policy};
use wasmboot_sandbox::{Shape, TooLarge, Type, ValuesBuilder};

/// The record `upload` of `wasmboot:web`.
pub(super) struct Upload {
    pub id: usize,
    pub filename: String,
    pub content_type: String,
    pub size: u64,
}

/// Whether a type is the record `upload`, which is recognised by its fields.
pub(crate) fn is_upload(ty: &Type) -> bool {
    let Type::Record(fields) = ty else {
        return false;
    };
    let expected = [
        ("upload-id", &Type::U32),
        ("filename", &Type::String),
        ("content-type", &Type::String),
        ("size", &Type::U64),
    ];
    fields.iter().map(|(name, ty)| (name.as_str(), ty)).eq(expected)
}

impl Upload {
    pub fn put(&self, builder: &mut ValuesBuilder, shape: &Shape, offset: usize) -> Result<(), TooLarge> {
        let texts = [
            &self.id.to_string(),
            &self.filename,
            &self.content_type,
            &self.size.to_string(),
        ];
        for ((part, field), text) in shape.fields().zip(texts) {
            builder.put_text(field, offset + part.offset, text)?;
        }
        Ok(())
    }
}

/// All the files of one request, one after the other. The temporary file has no name, so the system removes it whatever
/// happens to the process.
pub(crate) struct UploadSpool {
    policy: Arc<Policy>,
    /// The offset at which each file ends.
    file_ends: Vec<u64>,
    length: u64,
    /// The bytes that follow those on disk.
    buffer: Vec<u8>,
    file: Option<Arc<Mutex<File>>>,
    /// Counts the bytes on disk against the application's storage.
    storage: Charge,
}

impl UploadSpool {
    pub(super) fn new(policy: Arc<Policy>) -> Self {
        Self {
            storage: policy.account.storage.empty_charge(),
            policy,
            file_ends: Vec::new(),
            length: 0,
            buffer: Vec::new(),
            file: None,
        }
    }

    pub(super) async fn write(&mut self, bytes: &[u8], settings: &MultipartSettings) -> io::Result<()> {
        self.buffer.extend_from_slice(bytes);
        self.length += bytes.len() as u64;
        if self.buffer.len() as u64 <= settings.file_size_threshold.0 {
            return Ok(());
        }
        let charged = self.storage.grow(self.buffer.len() as u64);
        charged.map_err(|error| io::Error::new(io::ErrorKind::QuotaExceeded, error))?;
        let folder = self.folder(settings)?;
        let file = self.file.take();
        let mut buffer = std::mem::take(&mut self.buffer);
        let flush = move || {
            let file = match file {
                Some(file) => file,
                None => Arc::new(Mutex::new(tempfile::tempfile_in(folder)?)),
            };
            file.lock().write_all(&buffer)?;
            buffer.clear();
            io::Result::Ok((file, buffer))
        };
        let (file, buffer) = self.policy.run_blocking(flush).await?;
        self.file = Some(file);
        self.buffer = buffer;
        Ok(())
    }

    fn folder(&self, settings: &MultipartSettings) -> io::Result<PathBuf> {
        if let Some(account) = self.policy.metered_storage() {
            std::fs::create_dir_all(&account.folder)?;
            return Ok(account.folder.clone());
        }
        let configured = settings.location.as_ref().map(|folder| folder.resolve(&self.policy));
        Ok(configured.unwrap_or_else(std::env::temp_dir))
    }

    /// Ends the current file, and returns its id and its size.
    pub(super) fn end_file(&mut self) -> (usize, u64) {
        let start = self.file_ends.last().copied().unwrap_or(0);
        self.file_ends.push(self.length);
        (self.file_ends.len() - 1, self.length - start)
    }

    pub(super) fn memory_size(&self) -> usize {
        self.buffer.capacity()
    }

    /// May return fewer bytes than `max_length`, but returns none only at the end of the file.
    pub async fn read(&self, id: usize, offset: u64, max_length: usize) -> io::Result<Vec<u8>> {
        let Some(&file_end) = self.file_ends.get(id) else {
            return Err(io::Error::other("this request has no such upload"));
        };
        let file_start = id.checked_sub(1).map_or(0, |previous| self.file_ends[previous]);
        let start = file_start.saturating_add(offset).min(file_end);
        let length = (file_end - start).min(max_length as u64);
        let on_disk = self.length - self.buffer.len() as u64;
        let Some(file) = self.file.clone().filter(|_| start < on_disk) else {
            return Ok(self.buffer[(start - on_disk) as usize..][..length as usize].to_vec());
        };
        let read = move || {
            let mut bytes = vec![0; length.min(on_disk - start) as usize];
            let mut file = file.lock();
            file.seek(SeekFrom::Start(start))?;
            file.read_exact(&mut bytes)?;
            Ok(bytes)
        };
        self.policy.run_blocking(read).await
    }
}
