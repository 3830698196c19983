//! The call path: from an import, through the interceptors, to the instance that a scope lends.

mod call;
mod caller;
mod context_imports;
mod database_messages;
mod deadline;
mod failure;
mod frame;
mod history;
mod identity;
mod invocation;
mod json;
mod late;
mod locals;
mod observer;
mod transaction;

pub(super) use call::unless_err;
pub use call::{Call, Interceptor, Reply};
pub use caller::Caller;
pub(super) use context_imports::Advised;
pub use deadline::{deadline_after, until};
pub use failure::Failure;
pub use failure::FailureKind;
pub use frame::Diverted;
pub(super) use frame::Frame;
pub use history::{CallHistory, Happening};
pub use identity::{Identity, Principal};
pub(super) use invocation::{CreationGuard, Invocation};
pub(super) use json::charge_json;
pub(super) use late::LateCalls;
pub use locals::{CallLocal, PushLocalsError};
pub use observer::{Access, Observer};
pub use transaction::{Aftermath, RegisterError, Unit, Within};
