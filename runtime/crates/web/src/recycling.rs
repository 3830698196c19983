//! The memory that each thread passes on from one request to the next, so that a small response allocates none.
//!
//! None of these functions is inlined, because a guest's stack may have moved to another thread since the previous call.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::request::Parts;
use http::{HeaderMap, Uri};

/// Small values share blocks of this size. A value keeps its whole block in memory until it has been sent.
const BLOCK_SIZE: usize = 4 << 10;
const MAX_SHARED_VALUE: usize = 1 << 10;
/// A larger map is not kept, since hyper holds on to a response's map for as long as its connection lasts.
const MAX_HEADER_CAPACITY: usize = 48;

#[derive(Default)]
struct Spare {
    /// The unused rest of the current block.
    block: BytesMut,
    /// Nothing else points to it, and it has nothing of its last request but the method and the version.
    head: Option<Arc<Parts>>,
    /// It is empty.
    headers: HeaderMap,
}

thread_local! {
    static SPARE: RefCell<Spare> = RefCell::default();
}

/// Returns a copy of bytes that are about to be sent.
#[inline(never)]
pub(crate) fn copy(bytes: &[u8]) -> Bytes {
    if bytes.len() > MAX_SHARED_VALUE {
        return Bytes::copy_from_slice(bytes);
    }
    SPARE.with_borrow_mut(|Spare { block, .. }| {
        if block.capacity() < bytes.len() {
            // This takes the same block again if all its values have been dropped.
            block.reserve(BLOCK_SIZE);
        }
        block.extend_from_slice(bytes);
        block.split().freeze()
    })
}

/// Returns an empty map for a response.
#[inline(never)]
pub(crate) fn header_map() -> HeaderMap {
    SPARE.with_borrow_mut(|spare| std::mem::take(&mut spare.headers))
}

/// Moves a request's head to the heap.
#[inline(never)]
pub(crate) fn share_head(head: Parts) -> Arc<Parts> {
    let Some(mut shared) = SPARE.with_borrow_mut(|spare| spare.head.take()) else {
        return Arc::new(head);
    };
    *Arc::make_mut(&mut shared) = head;
    shared
}

/// Keeps the memory of a request's head, unless something else still reads that.
#[inline(never)]
pub(crate) fn recycle_head(mut shared: Arc<Parts>) {
    let Some(head) = Arc::get_mut(&mut shared) else {
        return;
    };
    // The target and the headers point into the connection's buffer.
    head.uri = Uri::default();
    head.extensions.clear();
    let mut headers = std::mem::take(&mut head.headers);
    headers.clear();
    SPARE.with_borrow_mut(|spare| {
        spare.head = Some(shared);
        if headers.capacity() <= MAX_HEADER_CAPACITY {
            spare.headers = headers;
        }
    });
}
