//! Responses: from a function's result, from a view, or from a failure.

mod fault;
mod handling;
mod json;
mod page;
mod returns;
pub(super) mod status;
mod templates;
mod withholding;

pub(super) use fault::{Cause, Fault};
pub(super) use handling::{explain, log, plain_page};
pub(super) use json::to_json;
pub(super) use page::Page;
pub(super) use returns::{Returns, content_type, write};
pub(super) use templates::Templates;
pub use templates::VIEWS;
pub(super) use withholding::Withholding;
