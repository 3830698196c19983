//! The call path: from an import, through the interceptors, to the instance that a scope provides.
//!
//! ```text
//! import → Frame → Call → interceptors → Slot → Instance → export
//! ```
//!
//! Each instance has a store of its own. An import is a host function that knows only its own number, and asks the
//! running call's `Frame` where it leads. So one linked program serves all beans that are made from a component.
//!
//! A function's chain of interceptors is fixed when its bean is wired. A bean without a component (a stub, a host bean,
//! a factory's proxy) is a chain whose last interceptor does not proceed. A [`Caller`] travels beside each call with
//! its deadline, its invocation and its [`CallLocal`] values.

mod call;
mod caller;
mod confidential;
mod context_imports;
mod deadline;
mod failure;
mod frame;
mod history;
mod identity;
mod invocation;
mod join_point;
mod json;
mod late;
mod locals;
mod lookup;
mod observer;
mod reply;
mod timing;
mod transaction;

pub use call::{Call, CallFuture, Interceptor};
pub use caller::Caller;
pub use confidential::ConfidentialTexts;
pub(super) use deadline::until_lazy;
pub use deadline::{deadline_after, until};
pub use failure::{Failure, FailureKind};
pub use frame::OutgoingHttpOverride;
pub(super) use frame::{Frame, RunningCall};
pub use history::{CallEvent, CallHistory};
pub use identity::{Identity, Principal};
pub(super) use invocation::{CreationGuard, Invocation};
pub(super) use join_point::JoinPoint;
pub(super) use json::charge_json;
pub(super) use late::LateCalls;
pub use locals::{CallLocal, PushLocalsError};
pub use observer::{Access, Observer};
pub use reply::Reply;
pub(super) use reply::ok_value;
pub use timing::{CallOutcome, CallTimer};
pub use transaction::{ActiveTransactions, AfterCompletion, RegisterError, TransactionSynchronization};
