//! What the two databases have in common.

use std::sync::Arc;

use async_trait::async_trait;

use super::value::{Column, SqlError, Table, Value};
use crate::plan::advice::Isolation;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

/// A statement in a database's own form, with a value for each of its placeholders.
pub(super) struct Request {
    pub text: Arc<str>,
    pub values: Vec<Value>,
    pub may_write: bool,
    /// It may leave something on its connection, such as a setting or a temporary table.
    pub may_linger: bool,
    /// The most that its rows may take. `None` only counts them.
    pub most_bytes: Option<usize>,
}

impl Request {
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

    /// Runs statements of the host's, which may do what a bean's may not.
    async fn control(&mut self, text: String) -> Result<(), SqlError>;

    /// Runs a statement of a migration.
    async fn migrate(&mut self, text: String) -> Result<(), SqlError> {
        self.control(text).await
    }

    async fn begin(&mut self, isolation: Isolation, is_read_only: bool) -> Result<(), SqlError>;

    async fn end(&mut self, commits: bool) -> Result<(), SqlError>;

    fn is_in_transaction(&self) -> bool;

    fn is_broken(&self) -> bool {
        false
    }

    /// For one that has been idle.
    async fn is_alive(&mut self) -> bool {
        true
    }

    /// The number of its process on a server that has locks on rows.
    fn process(&self) -> Option<i64> {
        None
    }

    /// Ends what it is running, and rolls back.
    async fn close(self: Box<Self>);
}
