//! The bytes of an image. Small buffers are reused, since most calls pass little.

use std::ops::{Deref, DerefMut};

use crate::Spares;

const MIN_CAPACITY: usize = 256;
const MAX_SPARE_CAPACITY: usize = 1024;

thread_local! {
    static SPARE_BUFFERS: Spares<Vec<u8>> = const { Spares::empty() };
}

/// The default has no allocation.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    /// Returns an empty buffer with room for at least `capacity` bytes.
    #[inline]
    pub fn with_capacity(capacity: usize) -> Self {
        if !(1..=MIN_CAPACITY).contains(&capacity) {
            return Self(Vec::with_capacity(capacity));
        }
        Self(Spares::take(&SPARE_BUFFERS).unwrap_or_else(|| Vec::with_capacity(MIN_CAPACITY)))
    }

    #[inline]
    pub fn zeroed(size: usize) -> Self {
        let mut buffer = Self::with_capacity(size);
        buffer.resize(size, 0);
        buffer
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        if (MIN_CAPACITY..=MAX_SPARE_CAPACITY).contains(&self.0.capacity()) {
            self.0.clear();
            Spares::put(&SPARE_BUFFERS, std::mem::take(&mut self.0));
        }
    }
}
