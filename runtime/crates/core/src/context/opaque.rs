//! A box that hides its content's type from the compiler's check for `Send` and `Sync`.
//!
//! That check is repeated for each async function that holds a bean or a caller, through every type that they lead to
//! (rust-lang/rust#87012). Wasmtime's types are nested so deep that it would slow down each starter's build, and exceed
//! the default recursion limit. A trait object ends the search, so the content is checked once, where it is boxed.

use std::borrow::Borrow;
use std::ops::Deref;

pub(super) struct Opaque<T>(Box<dyn Borrow<T> + Send + Sync>);

impl<T: Send + Sync + 'static> Opaque<T> {
    pub fn new(value: T) -> Self {
        Self(Box::new(value))
    }
}

impl<T> Deref for Opaque<T> {
    type Target = T;

    fn deref(&self) -> &T {
        (*self.0).borrow()
    }
}
