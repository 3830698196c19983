//! Argon2's working memory, in a mapping that goes back to the system after each hash.

use std::ptr::NonNull;

use argon2::Block;

/// glibc's allocator would keep this much memory for each thread that has ever computed a hash.
pub(super) struct MappedBlocks {
    start: NonNull<Block>,
    count: usize,
}

impl MappedBlocks {
    pub fn new(count: usize) -> std::io::Result<Self> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let size = count.saturating_mul(size_of::<Block>());
        // SAFETY: a new anonymous mapping, at an address that the system chooses, touches no memory that is in use.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), size, protection, flags, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(first) if start != libc::MAP_FAILED => Ok(Self { start: first, count }),
            _ => Err(std::io::Error::last_os_error()),
        }
    }
}

impl AsMut<[Block]> for MappedBlocks {
    fn as_mut(&mut self) -> &mut [Block] {
        // SAFETY: the mapping is this value's alone, has room for `count` blocks, and is aligned to a page. It begins as
        // zeros, and a block is an array of integers.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.count) }
    }
}

impl Drop for MappedBlocks {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping that `new` made, and no borrow of it is left.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.count * size_of::<Block>()) };
    }
}
