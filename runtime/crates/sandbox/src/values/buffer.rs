//! The bytes of an image, or of its JSON. Small buffers are reused, since most calls pass little, and so are large ones.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

use super::large_spares::{self, LARGE_SPARES};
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
            let mut buffer = Self::default();
            buffer.make_room(capacity);
            return buffer;
        }
        Self(Spares::take(&SPARE_BUFFERS).unwrap_or_else(|| Vec::with_capacity(MIN_CAPACITY)))
    }

    #[inline]
    pub fn zeroed(size: usize) -> Self {
        let mut buffer = Self::with_capacity(size);
        buffer.resize(size, 0);
        buffer
    }

    /// Like [`Vec::reserve`], but it prefers a large spare to new memory.
    #[inline]
    pub fn make_room(&mut self, additional: usize) {
        if additional > self.capacity() - self.len() {
            self.grow(additional);
        }
    }

    fn grow(&mut self, additional: usize) {
        let needed = self.len().saturating_add(additional);
        let doubled = needed.max(2 * self.capacity());
        if large_spares::CAPACITIES.contains(&doubled)
            && let Some(mut spare) = LARGE_SPARES.take(doubled..=2 * needed)
        {
            spare.extend_from_slice(self);
            *self = Self(spare);
        } else {
            self.reserve(additional);
        }
    }

    /// A buffer that is small or mostly unused is copied, so that the result holds little more memory than its length.
    #[inline]
    pub fn into_bytes(self) -> Bytes {
        if self.capacity() <= MAX_SPARE_CAPACITY || self.len() < self.capacity() / 4 {
            Bytes::copy_from_slice(&self)
        } else {
            Bytes::from_owner(self)
        }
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

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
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
        } else if large_spares::CAPACITIES.contains(&self.0.capacity()) {
            LARGE_SPARES.put(std::mem::take(&mut self.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_keeps_its_contents_and_at_most_doubles_as_it_grows_through_spares() {
        for round in 0..3 {
            let mut buffer = Buffer::default();
            let mut expected = Vec::new();
            for step in 0..100 {
                let piece = [round + step; 10_000];
                buffer.make_room(piece.len());
                buffer.extend_from_slice(&piece);
                expected.extend_from_slice(&piece);
                assert!(buffer.capacity() <= 2 * buffer.len());
            }
            assert!(buffer.into_bytes() == expected);
        }
    }
}
