//! A file in a multipart form.

use std::io::{self, Read};

use super::request::Chunks;
use crate::Result;
use crate::host::wasmboot::web::request;

/// The `upload` of `wasmboot:web/types`. Its bytes stay with the host until the request ends.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Upload {
    /// Its number within the request, which the bindings fill in.
    #[doc(hidden)]
    pub upload_id: u32,
    /// The name that the client sent, without folders. It is not safe as a path.
    pub filename: String,
    /// The media type that the client sent.
    pub content_type: String,
    /// In bytes.
    pub size: u64,
}

impl Upload {
    /// Reads it from its start, a piece at a time.
    pub fn reader(&self) -> impl Read + use<> {
        let id = self.upload_id;
        let mut offset = 0;
        Chunks::new(move || request::read_upload(id, offset, 256 << 10).inspect(|bytes| offset += bytes.len() as u64))
    }

    /// All of it, in memory.
    pub fn bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        io::copy(&mut self.reader(), &mut bytes)?;
        Ok(bytes)
    }
}
