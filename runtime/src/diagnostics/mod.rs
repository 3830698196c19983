//! A problem, its place and its fix, and how they are shown to a person.

mod error;
#[cfg(test)]
mod fuzz;
mod lookalikes;
mod packaged;
mod place;
mod problem;
mod render;
mod secrets;
mod trace;
mod url_secrets;
mod wording;

pub use error::{BoxError, Error};
pub(crate) use lookalikes::Lookalike;
pub(crate) use packaged::{Unpacked, without_dots};
pub(crate) use place::{Place, TextFile};
pub(crate) use problem::{Problem, Problems, Severity};
pub(crate) use render::stderr_has_colour;
pub(crate) use secrets::{MASK, Secrets, is_secret_key};
pub(crate) use trace::Trace;
pub(crate) use wording::{counted, display_path, escape_controls, io_reason, nearest, quoted_list};
