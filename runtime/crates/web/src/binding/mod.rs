//! Binds a request to a function's arguments, with no `Val` and no JSON tree in between.
//!
//! `parameters` plans where each parameter comes from. For each request, `content` reads the body, `arguments` writes the
//! values, and `validation` checks them.

mod arguments;
pub(crate) mod charset;
mod content;
mod fields;
#[cfg(test)]
mod fuzz;
mod multipart;
mod parameters;
mod rules;
mod uploads;
mod validation;

pub use content::{Content, Form, collect};
pub(crate) use parameters::{Parameter, Parameters, suggest_name};
pub(crate) use rules::{Bound, Rule};
pub(crate) use uploads::{UploadSpool, is_upload};

/// A response lists at most this many invalid fields.
pub(crate) const MAX_FIELD_ERRORS: usize = 100;
