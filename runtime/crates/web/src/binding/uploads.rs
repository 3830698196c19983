//! The files of a multipart form: in memory while they are small, and then in one temporary file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use crate::settings::MultipartSettings;
use wasmboot_config::tenancy::{self, Charge};
use wasmboot_core::context::lock;
use wasmboot_sandbox::{Builder, Shape, TooLarge, Type};

/// A file's description, as the record `upload` has it.
pub(super) struct Upload {
    pub id: usize,
    pub filename: String,
    pub content_type: String,
    pub size: u64,
}

pub(crate) fn is_upload(ty: &Type) -> bool {
    let expected = [
        ("upload-id", Type::U32),
        ("filename", Type::String),
        ("content-type", Type::String),
        ("size", Type::U64),
    ];
    matches!(ty, Type::Record(fields) if fields.iter().map(|(name, ty)| (name.as_str(), ty)).eq(expected.iter().map(|(name, ty)| (*name, ty))))
}

impl Upload {
    pub fn put(&self, builder: &mut Builder, shape: &Shape, at: usize) -> Result<(), TooLarge> {
        let texts = [
            &self.id.to_string(),
            &self.filename,
            &self.content_type,
            &self.size.to_string(),
        ];
        shape
            .fields()
            .zip(texts)
            .try_for_each(|((part, field), text)| builder.put_text(field, at + part.offset, text).map(drop))
    }
}

/// All the files of one request, one after the other. The temporary file has no name, so the system
/// removes it whatever becomes of the process.
#[derive(Default)]
pub(crate) struct UploadSpool {
    /// Where each file ends.
    ends: Vec<u64>,
    length: u64,
    /// What is not on disk.
    recent: Vec<u8>,
    file: Option<Arc<Mutex<File>>>,
    /// What is on disk, if it is a tenant's.
    stored: Option<Charge>,
}

impl UploadSpool {
    pub(super) async fn write(&mut self, bytes: &Bytes, settings: &MultipartSettings) -> io::Result<()> {
        self.recent.extend_from_slice(bytes);
        self.length += bytes.len() as u64;
        if self.recent.len() as u64 <= settings.file_size_threshold.0 {
            return Ok(());
        }
        let (file, mut recent) = (self.file.take(), std::mem::take(&mut self.recent));
        let folder: PathBuf = match (tenancy::current(), &settings.location) {
            (Some(tenancy), _) => {
                let stored = self
                    .stored
                    .get_or_insert_with(|| tenancy.account.storage.empty_charge());
                stored
                    .grow(recent.len() as u64)
                    .map_err(|exceeded| io::Error::new(io::ErrorKind::QuotaExceeded, exceeded))?;
                std::fs::create_dir_all(&tenancy.account.folder)?;
                tenancy.account.folder.clone()
            }
            (None, Some(folder)) => folder.resolved(),
            (None, None) => std::env::temp_dir(),
        };
        let written = tenancy::run_blocking(move || {
            let file = file.map_or_else(
                || tempfile::tempfile_in(folder).map(|file| Arc::new(Mutex::new(file))),
                Ok,
            )?;
            lock(&file).write_all(&recent)?;
            recent.clear();
            io::Result::Ok((Some(file), recent))
        });
        (self.file, self.recent) = written.await?;
        Ok(())
    }

    /// Ends a file, and gives its id and its size.
    pub(super) fn end_file(&mut self) -> (usize, u64) {
        let start = self.ends.last().copied().unwrap_or(0);
        self.ends.push(self.length);
        (self.ends.len() - 1, self.length - start)
    }

    pub(super) fn in_memory(&self) -> usize {
        self.recent.capacity()
    }

    /// It may give less than is asked for, but nothing only past the file's end.
    pub async fn read(&self, id: usize, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let end = *self
            .ends
            .get(id)
            .ok_or_else(|| io::Error::other("this request has no such upload"))?;
        let start = id
            .checked_sub(1)
            .map_or(0, |before| self.ends[before])
            .saturating_add(offset)
            .min(end);
        let (length, on_disk) = ((end - start).min(length as u64), self.length - self.recent.len() as u64);
        let Some(file) = self.file.clone().filter(|_| start < on_disk) else {
            return Ok(self.recent[(start - on_disk) as usize..][..length as usize].to_vec());
        };
        tenancy::run_blocking(move || {
            let (mut file, mut bytes) = (lock(&file), vec![0; length.min(on_disk - start) as usize]);
            file.seek(SeekFrom::Start(start))?;
            file.read_exact(&mut bytes).map(|()| bytes)
        })
        .await
    }
}
