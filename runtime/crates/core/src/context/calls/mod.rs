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
pub use course::Happening;
pub use deadline::{deadline_after, until};
pub use failure::Failure;
pub use failure::FailureKind;
pub use frame::Diverted;
pub(super) use frame::Frame;
pub use identity::{Identity, Principal};
pub use invocation::Caller;
pub(super) use invocation::{Creating, Invocation};
pub(super) use json::charge_json;
pub(super) use late::LateCalls;
pub use observer::{Access, Observer};
pub use unit::{Aftermath, Unit, Within};
