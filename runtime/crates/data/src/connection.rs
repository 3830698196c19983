//! What the two databases have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use async_trait::async_trait;

use super::destination::Destination;
use super::value::{Column, ParameterType, SqlError, Table, Value};
use wasmboot_core::plan::advice::Isolation;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

/// A statement in a database's own form, with a value for each of its placeholders.
pub(super) struct Request {
    pub text: Arc<str>,
    pub values: Vec<Value>,
    /// For each value, if they are known beforehand. Otherwise each has its own.
    pub types: Option<Arc<[ParameterType]>>,
    pub may_write: bool,
    /// It asks what its connection did last, which outside a transaction is another caller's work.
    pub needs_transaction: bool,
    /// The most that its rows may take. `None` only counts them.
    pub most_bytes: Option<usize>,
}

/// What a database says of a statement without running it.
pub(super) struct Description {
    pub columns: Vec<Column>,
    pub destinations: Vec<Destination>,
    /// Also through a function that it calls.
    pub may_write: bool,
    /// What it would fail with whatever its arguments are, though it can be prepared.
    pub refusal: Option<SqlError>,
}

/// The number of a connection's process on a server that has locks on rows. Behind a pooler, each transaction has another.
pub(super) type Process = Arc<AtomicI64>;

impl Request {
    pub fn parameter_type(&self, at: usize) -> ParameterType {
        match &self.types {
            Some(types) => types[at],
            None => self.values[at].parameter_type(),
        }
    }

    /// About what it takes in memory.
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

    /// Its connections have been closed.
    async fn close(&self) {}
}

/// If one of these futures is dropped before its end, the connection is good only for `close`.
#[async_trait]
pub(super) trait Connection: Send {
    /// A failure undoes the statement alone, unless `is_in_transaction` then says otherwise.
    async fn run(&mut self, request: Request) -> Result<Table, SqlError>;

    /// Prepares a statement without running it.
    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError>;

    /// Finds out as much as can be known of a statement without running it. Its values are all null.
    async fn check(&mut self, request: Request) -> Result<Description, SqlError>;

    /// Runs statements of the host's, which may do what a bean's may not.
    async fn control(&mut self, text: String) -> Result<(), SqlError>;

    /// Runs a statement of a migration.
    async fn migrate(&mut self, text: String) -> Result<(), SqlError>;

    /// Takes back the settings that a migration has changed, and leaves its transaction open.
    async fn reset_settings(&mut self) -> Result<(), SqlError> {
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

    /// For one that has been idle.
    async fn is_alive(&mut self) -> bool {
        true
    }

    fn process(&self) -> Option<Process> {
        None
    }

    /// Ends what it is running, and rolls back.
    async fn close(self: Box<Self>);
}
