//! A problem, its place and its fix, and how they are shown to a person.

mod error;
#[cfg(test)]
mod fuzz;
mod lookalikes;
mod place;
mod problem;
mod render;
mod secrets;
mod trace;
mod unpacked;
mod url_secrets;
mod wording;

pub use error::{BoxError, Error};
pub use lookalikes::Lookalike;
pub use place::{Place, TextFile};
pub use problem::{Problem, Problems, Severity};
pub use render::stderr_has_colour;
pub use secrets::{MASK, Secrets, is_secret_key};
pub use trace::Trace;
pub use unpacked::{Unpacked, normalize_path};
pub use wording::{counted, display_path, escape_controls, io_reason, nearest, quoted_list};
