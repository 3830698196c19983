//! The call path: from an import, through the interceptors, to the instance that a scope lends.

mod call;
mod carried;
mod context_imports;
mod course;
mod database_messages;
mod deadline;
mod failure;
mod frame;
mod identity;
mod invocation;
mod json;
mod late;
mod observer;
mod unit;

pub(super) use call::unless_err;
pub use call::{Call, Interceptor, Reply};
pub(super) use context_imports::Advised;
pub(crate) use course::Happening;
pub(crate) use deadline::{deadline_after, until};
pub use failure::Failure;
pub(crate) use failure::FailureKind;
pub(crate) use frame::Diverted;
pub(super) use frame::Frame;
pub(crate) use identity::{Identity, Principal};
pub(crate) use invocation::Caller;
pub(super) use invocation::{Creating, Invocation};
pub(super) use json::charge_json;
pub(super) use late::LateCalls;
pub(crate) use observer::{Access, Observer};
pub(crate) use unit::{Aftermath, Unit, Within};
