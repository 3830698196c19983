//! Arguments and results that are passed from one store to another.
//!
//! wasmtime's dynamic `Val` costs tens of nanoseconds for each byte of a list. So values are passed as an *image*: their
//! canonical-ABI layout in a host buffer. One traversal of the type (`copy`) copies in both directions and validates
//! everything, and `boundary` plugs it into wasmtime.
//!
//! WASI 0.2 has no second path through `Val`. For a handle, or a string that is not UTF-8, the traversal calls wasmtime's
//! own code for just that part, and handles are kept in a list next to the image. So interceptors see one form of
//! arguments, and a large list stays fast even if the call also passes a resource. `Val` is used for WAVE, for WASI 0.3,
//! and as the reference that the tests compare random types and values against.

mod boundary;
mod buffer;
mod builder;
mod copy;
mod decode;
mod encode;
mod error;
mod handles;
mod item_plan;
mod json;
mod large_spares;
mod selector;
mod shape;
#[cfg(test)]
mod tests;
mod view;
mod wave;

use std::sync::Arc;

pub(super) use boundary::{Lifted, Lowered, callable};
pub use builder::{FieldError, FieldPath, TooLarge, ValuesBuilder};
pub use error::ValueError;
pub(super) use handles::{BorrowedProxies, Handle, attach, detach, without_handles};
pub use handles::{ReleasedResource, ResourceOwner, ResourceProxy};
pub use json::JsonError;
pub use selector::{Selector, SelectorError};
pub(super) use shape::Shapes;
pub use shape::{Part, Shape, camel_case, is_same_name};
pub use view::ValueRef;
pub use wasmtime::component::Val;

use super::state::State;
use buffer::Buffer;
use wasmboot_config::policy::{Charge, QuotaExceeded};

/// JSON repeats a name for each item, so a small value with long names could expand to gigabytes.
const MAX_NAME_BYTES_PER_VALUE_BYTE: u64 = 8;

/// A tuple of values as the canonical ABI lays it out in memory, starting at offset 0, with UTF-8
/// strings and zeroes for padding. A handle is an index into `handles`.
pub(super) struct Image<H> {
    bytes: Buffer,
    handles: Vec<H>,
    /// The bytes that the names of fields, cases and flags would add in JSON. Only counted for values from a guest.
    name_bytes: usize,
    /// Its charge against the memory quota of the guest that it came from.
    charge: Charge,
}

impl<H> Default for Image<H> {
    fn default() -> Self {
        Self {
            bytes: Buffer::default(),
            handles: Vec::new(),
            name_bytes: 0,
            charge: Charge::default(),
        }
    }
}

impl<H> Image<H> {
    /// Charges values from a guest to its memory quota, until they are dropped.
    #[inline]
    fn charged(mut self, state: &State) -> Result<Self, QuotaExceeded> {
        let policy = &state.policy;
        if self.name_bytes as u64 > policy.limits.value_size.saturating_mul(MAX_NAME_BYTES_PER_VALUE_BYTE) {
            return Err(QuotaExceeded("value-size"));
        }
        self.charge = policy.charge_memory(self.bytes.capacity())?;
        Ok(self)
    }

    #[inline(always)]
    fn map_handles<T>(self, convert: impl FnMut(H) -> wasmtime::Result<T>) -> wasmtime::Result<Image<T>> {
        // Most calls have no handles, and skip the cost of collecting.
        let handles = if self.handles.is_empty() {
            Vec::new()
        } else {
            convert_all(self.handles, convert)?
        };
        Ok(Image {
            bytes: self.bytes,
            handles,
            name_bytes: self.name_bytes,
            charge: self.charge,
        })
    }
}

#[inline(never)]
fn convert_all<H, T>(handles: Vec<H>, convert: impl FnMut(H) -> wasmtime::Result<T>) -> wasmtime::Result<Vec<T>> {
    handles.into_iter().map(convert).collect()
}

/// The arguments or the results of one call, independent of any store. The default is the empty tuple.
#[derive(Default)]
pub struct Values(Image<Handle>);

impl Values {
    /// Creates arguments that consist only of handles.
    pub(super) fn from_handles(handles: Vec<Handle>) -> Self {
        let mut bytes = Buffer::with_capacity(4 * handles.len());
        bytes.extend((0..handles.len() as u32).flat_map(u32::to_le_bytes));
        Self(Image {
            bytes,
            handles,
            ..Image::default()
        })
    }

    pub(super) fn padded(mut self, size: usize) -> Self {
        self.0.bytes.resize(size, 0);
        self
    }

    pub(super) fn into_moved(mut self) -> Option<Box<dyn super::host::Movable>> {
        if let Handle::Moved(moved) = self.0.handles.pop()? {
            Some(moved)
        } else {
            None
        }
    }

    /// Adds a host resource as the only handle of these values.
    pub fn with_host_resource(mut self, resource: Arc<dyn ResourceOwner>) -> Self {
        self.0
            .handles
            .push(Handle::Owned(ResourceProxy::for_host_resource(resource)));
        self
    }

    /// Returns the image without its handles.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Restores values from the result of [`Self::bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(Image {
            bytes: bytes.into(),
            ..Image::default()
        })
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.0.bytes.len()
    }

    /// Whether this is the `err` case. It is only meaningful for the results of a function that returns a `result`.
    #[inline]
    pub fn is_err(&self) -> bool {
        self.0.bytes.first() == Some(&1)
    }

    /// Returns a copy, unless there are handles, which can be passed only once.
    pub fn duplicate(&self) -> Option<Self> {
        self.0.handles.is_empty().then(|| Self::from_bytes(self.bytes()))
    }

    /// Returns the beans' resources among the values.
    #[inline]
    pub fn proxies(&self) -> impl Iterator<Item = &ResourceProxy> {
        self.0.handles.iter().filter_map(Handle::proxy)
    }
}
