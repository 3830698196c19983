//! Arguments and results on their way from one store to another.

mod boundary;
mod builder;
mod copy;
mod decode;
mod encode;
mod error;
mod handles;
mod json;
mod selector;
mod shape;
#[cfg(test)]
mod tests;
mod view;
mod wave;

use std::sync::Arc;

pub(super) use boundary::{Lifted, Lowered, callable};
pub use builder::{Builder, Flaw, TooLarge, Trail};
pub use error::ValueError;
pub(super) use handles::{Handle, Lent, attach, detach};
pub use handles::{Owner, Proxy, Released};
pub use json::JsonError;
pub use selector::{Selector, SelectorError};
pub(super) use shape::Shapes;
pub use shape::{Part, Shape, camel_case, is_same_name};
pub use view::ValueRef;
pub use wasmtime::component::Val;

use super::state::State;
use wasmboot_config::tenancy::{Charge, Exceeded};

/// JSON repeats a name for each item, so a small value with long names could stand for gigabytes.
const SPELLING_PER_BYTE: u64 = 8;

/// A tuple of values as the canonical ABI lays it out in memory, starting at offset 0, with UTF-8
/// strings and zeroes for padding. A handle is an index into `handles`.
pub(super) struct Image<H> {
    bytes: Vec<u8>,
    handles: Vec<H>,
    /// What the names of its fields, cases and flags would add to it as text, if it came from a guest.
    spelling: usize,
    /// Of a tenant's memory, if it came from a tenant's guest.
    charge: Charge,
}

impl<H> Default for Image<H> {
    fn default() -> Self {
        Self {
            bytes: Vec::new(),
            handles: Vec::new(),
            spelling: 0,
            charge: Charge::default(),
        }
    }
}

impl<H> Image<H> {
    /// Counts what a guest gave against its tenant's memory, until it is dropped.
    fn charged(mut self, state: &State) -> Result<Self, Exceeded> {
        if let Some(tenancy) = state.tenancy() {
            if self.spelling as u64 > tenancy.bounds().value_size.saturating_mul(SPELLING_PER_BYTE) {
                return Err(Exceeded("value-size"));
            }
            self.charge = tenancy.memory.charge(self.bytes.capacity() as u64)?;
        }
        Ok(self)
    }

    fn map_handles<T>(self, convert: impl FnMut(H) -> wasmtime::Result<T>) -> wasmtime::Result<Image<T>> {
        Ok(Image {
            bytes: self.bytes,
            handles: match self.handles.is_empty() {
                true => Vec::new(),
                false => self.handles.into_iter().map(convert).collect::<Result<_, _>>()?,
            },
            spelling: self.spelling,
            charge: self.charge,
        })
    }
}

/// The arguments or the results of one call, belonging to no store. The default is none at all.
#[derive(Default)]
pub struct Values(Image<Handle>);

impl Values {
    /// Arguments that are all handles.
    pub(super) fn of_handles(handles: Vec<Handle>) -> Self {
        let bytes = (0..handles.len() as u32).flat_map(u32::to_le_bytes).collect();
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

    /// Values whose one handle is a resource of the host's.
    pub fn holding(mut self, resource: Arc<dyn Owner>) -> Self {
        self.0.handles.push(Handle::Owned(Proxy::of_host(resource)));
        self
    }

    /// All but the handles, for keeping or for looking at.
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// `bytes` are what that gave.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(Image {
            bytes: bytes.to_vec(),
            ..Image::default()
        })
    }

    pub fn size(&self) -> usize {
        self.0.bytes.len()
    }

    /// For the results of a function that returns a `result`.
    pub fn is_err(&self) -> bool {
        self.0.bytes.first() == Some(&1)
    }

    /// A second copy, unless there are handles, which can be passed only once.
    pub fn duplicate(&self) -> Option<Self> {
        self.0.handles.is_empty().then(|| {
            Self(Image {
                bytes: self.0.bytes.clone(),
                ..Image::default()
            })
        })
    }

    /// The beans' resources among the values.
    pub fn proxies(&self) -> impl Iterator<Item = &Proxy> {
        self.0.handles.iter().filter_map(Handle::proxy)
    }
}
