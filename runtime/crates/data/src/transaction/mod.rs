//! Transactions that span beans.
//!
//! Each transactional call has a `Scope`, which travels inward with it and ends with the interceptor that began it. Its
//! propagation says whether it has a `Transaction` of its own, has a savepoint in its caller's, joins its caller's, or
//! has none.
//!
//! A transaction acquires its connection when it begins. If it did so at the first statement, calls would acquire
//! connections and instances in either order, and could deadlock.

mod advice;
mod physical;
mod scope;
mod settings;
mod uninterrupted;

pub(super) use advice::Transactional;
pub(super) use physical::Transaction;
pub(super) use scope::{Options, Scope, ScopeGuard};
pub(super) use settings::{Isolation, Propagation, TransactionSettings, settings_of};

/// The innermost of the built-in advice, so that each attempt of `retry` gets a new transaction.
pub(super) const ADVICE_ORDER: i32 = 600;
