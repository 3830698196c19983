//! A box that hides its content's type from the compiler's check for `Send` and `Sync`.
//!
//! That check is repeated for each async function that holds a bean or a caller, through every type that they lead to
//! (rust-lang/rust#87012). With the types of wasmtime, minijinja and Redis in reach, it takes four fifths of the time
//! of `cargo check`. A trait object ends the search, so the content is checked once, where it is boxed. Each access
//! costs an indirect call.

use std::borrow::Borrow;
use std::ops::Deref;

pub struct Opaque<T>(Box<dyn Borrow<T> + Send + Sync>);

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

impl<T: Default + Send + Sync + 'static> Default for Opaque<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}
