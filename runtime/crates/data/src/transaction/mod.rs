//! Transactions that span beans.
//!
//! Each transactional call has a `Scope`, which is carried inward with it. Its propagation says whether it has a
//! `Transaction` of its own, a savepoint in its caller's, a plain share in that, or none.

mod advice;
mod physical;
mod scope;

pub(super) use advice::Transactional;
pub(super) use physical::Transaction;
pub(super) use scope::{Open, Options, Scope};
