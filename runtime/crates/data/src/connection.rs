//! The traits that the SQLite and PostgreSQL drivers implement, and the requests that they run.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use async_trait::async_trait;

use super::destination::Destination;
use super::table::Table;
use super::value::{Column, ParameterType, SqlError, Value};
use crate::transaction::Isolation;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

/// A statement in a database's own form, with a value for each of its placeholders.
pub(super) struct Request {
    pub text: Arc<str>,
    pub values: Vec<Value>,
    /// The declared type of each value. Without these, each value has the type of its variant.
    pub types: Option<Arc<[ParameterType]>>,
    pub may_write: bool,
    /// Whether the statement reads its connection's state, which outside a transaction is the result of another
    /// caller's work.
    pub needs_transaction: bool,
    /// The limit on the size of the returned rows. With `None`, the rows are only counted.
    pub max_bytes: Option<usize>,
}

/// What a database says of a statement without running it.
pub(super) struct Description {
    pub columns: Vec<Column>,
    pub destinations: Vec<Destination>,
    /// Whether the statement can write, including through a function that it calls.
    pub may_write: bool,
    /// The error that the statement would fail with for any arguments, although it can be prepared.
    pub refusal: Option<SqlError>,
}

/// The ID of a connection's backend process on PostgreSQL. Behind a pooler it changes with each transaction.
pub(super) type BackendPid = Arc<AtomicI64>;

impl Request {
    pub fn parameter_type(&self, at: usize) -> ParameterType {
        match &self.types {
            Some(types) => types[at],
            None => self.values[at].parameter_type(),
        }
    }

    /// Returns its approximate size in memory.
    pub fn size(&self) -> usize {
        self.text.len()
            + self
                .values
                .iter()
                .map(|value| size_of::<Value>() + value.bytes().len())
                .sum::<usize>()
    }
}

#[async_trait]
pub(super) trait Connector: Send + Sync {
    async fn connect(&self) -> Result<Box<dyn Connection>, SqlError>;

    /// Whether a new connection may lead to another server than an earlier one did.
    fn has_several_servers(&self) -> bool {
        false
    }

    /// Checks that the database answers, with a connection that is not the pool's.
    async fn probe(&self) -> Result<(), SqlError> {
        self.connect().await?.close().await;
        Ok(())
    }

    /// Cleans up after all its connections have been closed.
    async fn close(&self) {}
}

/// If one of these futures is dropped before it completes, the connection may only be closed.
#[async_trait]
pub(super) trait Connection: Any + Send {
    /// Runs a read at once on this thread, if it is known to need no wait. Otherwise nothing has happened.
    fn try_inline(&mut self, _: &Request) -> Option<Table> {
        None
    }

    /// Runs a statement. A failure undoes only that statement, unless `is_in_transaction` then returns `false`.
    async fn run(&mut self, request: Request) -> Result<Table, SqlError>;

    /// Prepares a statement without running it.
    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError>;

    /// Finds out as much as can be known about a statement without running it. The request's values are all null.
    async fn check(&mut self, request: Request) -> Result<Description, SqlError>;

    /// Runs the host's own statements, which may do things that are refused for a bean.
    async fn control(&mut self, text: String) -> Result<(), SqlError>;

    /// Runs a statement of a migration.
    async fn migrate(&mut self, text: String) -> Result<(), SqlError>;

    /// Restores the settings that a migration has changed, and leaves its transaction open.
    async fn reset_settings(&mut self) -> Result<(), SqlError> {
        Ok(())
    }

    /// Adds what wasmboot itself needs beside the application's tables.
    async fn complete_schema(&mut self) -> Result<(), SqlError> {
        Ok(())
    }

    async fn begin(&mut self, isolation: Isolation, is_read_only: bool) -> Result<(), SqlError>;

    async fn end(&mut self, commits: bool) -> Result<(), SqlError>;

    fn is_in_transaction(&self) -> bool;

    fn is_broken(&self) -> bool {
        false
    }

    /// Whether its latest statement, which had no transaction and has not succeeded, may have been committed.
    fn is_in_doubt(&self) -> bool;

    /// Whether its server was a standby when it was opened, or has refused a write as one does.
    fn is_read_only(&self) -> bool {
        false
    }

    /// Whether an idle connection is known to be dead, without asking its server.
    fn has_hung_up(&mut self) -> bool {
        false
    }

    /// Checks that a connection still works after it has been idle.
    async fn is_alive(&mut self) -> bool {
        true
    }

    fn process(&self) -> Option<BackendPid> {
        None
    }

    /// Cancels the running statement, rolls back and disconnects.
    async fn close(self: Box<Self>);
}
