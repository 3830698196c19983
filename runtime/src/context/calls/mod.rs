//! The call path: from an import, through the interceptors, to the instance that a scope lends.

mod call;
mod context_imports;
mod failure;
mod frame;
mod invocation;

pub(super) use call::unless_err;
pub use call::{Call, Interceptor, Reply};
pub(super) use context_imports::Advised;
pub use failure::Failure;
pub(crate) use failure::FailureKind;
pub(crate) use frame::Diverted;
pub(super) use frame::Frame;
pub(crate) use invocation::{Caller, until};
pub(super) use invocation::{Creating, Invocation, deadline_after};
