//! Tells the compiler once that the large types may be shared between threads.
//!
//! It would otherwise work that out anew for each async function that holds one, through every type that they lead to
//! (rust-lang/rust#87012), which took most of the time of a build.

/// Takes a struct with all its fields.
#[macro_export]
macro_rules! send_and_sync {
    ($type:ident: $($field:ident)*) => {
        // SAFETY: this compiles only if the pattern names every field, and each is `Send` and `Sync`. That is the
        // compiler's own rule.
        unsafe impl Send for $type {}
        // SAFETY: as above.
        unsafe impl Sync for $type {}
        const _: fn(&$type) = |$type { $($field),* }| {
            fn check<T: Send + Sync>(_: &T) {}
            $(check($field);)*
        };
    };
}

pub use crate::send_and_sync;
