//! Transactions around a part of a function. For a whole one, there is `#[transactional]`.
//!
//! ```no_run
//! use wasmboot_sdk::sql;
//! use wasmboot_sdk::transaction::{Propagation, Transaction};
//!
//! fn import(names: &[String]) -> usize {
//!     let each = Transaction::new().propagation(Propagation::Nested);
//!     let insert = |name| each.run(|| sql::execute("insert into names values (?)", &[name]));
//!     names.iter().map(|name| insert(name)).filter(Result::is_ok).count()
//! }
//! ```

use std::time::Duration;

use crate::host::wasmboot::data::transaction as host;
pub use crate::host::wasmboot::data::transaction::{Isolation, Propagation, Status};
use crate::sql::Error;

/// How to run something in a transaction. Its options are those of `#[transactional]`.
#[derive(Debug, Clone)]
pub struct Transaction(host::Options);

impl Default for Transaction {
    fn default() -> Self {
        Self(host::Options {
            propagation: Propagation::Required,
            isolation: Isolation::Default,
            read_only: false,
            timeout_ms: None,
            datasource: None,
        })
    }
}

impl Transaction {
    /// It joins the caller's transaction, or else begins one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how it relates to the caller's transaction.
    pub fn propagation(self, propagation: Propagation) -> Self {
        Self(host::Options { propagation, ..self.0 })
    }

    /// Sets the isolation level of a new transaction.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self(host::Options { isolation, ..self.0 })
    }

    /// A new transaction refuses writes.
    pub fn read_only(self) -> Self {
        Self(host::Options {
            read_only: true,
            ..self.0
        })
    }

    /// After this time, a new transaction's statements and its commit fail.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(host::Options {
            timeout_ms: timeout.as_millis().try_into().ok(),
            ..self.0
        })
    }

    /// A data source in the bean's `allow.datasources`.
    pub fn datasource(self, name: &str) -> Self {
        Self(host::Options {
            datasource: Some(name.to_owned()),
            ..self.0
        })
    }

    /// Commits if `work` returns `Ok`, and otherwise rolls back. The other beans that it calls take part.
    pub fn run<T, E: From<Error>>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        host::begin(&self.0).map_err(Error::from_host)?;
        let value = work().inspect_err(|_| _ = host::rollback())?;
        host::commit().map_err(Error::from_host)?;
        Ok(value)
    }
}

/// As [`Transaction::run`], without options.
pub fn run<T, E: From<Error>>(work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    Transaction::new().run(work)
}

/// `None` outside a transaction.
pub fn current() -> Option<Status> {
    host::current()
}

/// Makes the innermost transactional call roll back, even if it returns normally.
pub fn set_rollback_only() -> Result<(), Error> {
    host::set_rollback_only().map_err(Error::from_host)
}
