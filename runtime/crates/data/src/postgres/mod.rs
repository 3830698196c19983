//! A connection to PostgreSQL, and what each statement runs in.
//!
//! `stream`, `wire` and `client` talk to the server. A `plan` is what all connections know of a statement. A statement
//! runs in its caller's `transaction`, or alone, or if it is a quick read beside others in a `pipeline`.

mod arrays;
mod assumption;
mod client;
mod effects;
mod errors;
mod execution;
mod pace;
mod pipeline;
mod plan;
mod preparer;
mod server;
mod session;
mod statement;
mod stores;
mod stream;
mod temporary;
mod tls;
mod transaction;
mod types;
mod typing;
mod url;
mod wire;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
pub(super) use pipeline::Route;
pub(super) use server::Server;

use super::connection::{BackendPid, Connection, Description, Request};
use super::table::Table;
use super::value::{Column, ErrorKind, SqlError};
use crate::transaction::Isolation;
use client::Client;
use errors::{Cause, Failed};
use plan::Plan;
use session::{Reset, Session};
use transaction::Transaction;

/// How long to wait for a server that may have disappeared without closing the connection.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

struct Postgres {
    server: Arc<Server>,
    client: Client,
    session: Session,
    transaction: Option<Transaction>,
    /// The reset that the statements so far require.
    needed_reset: Reset,
    is_broken: bool,
    is_in_doubt: bool,
}

impl Postgres {
    fn new(server: Arc<Server>, client: Client, session: Session) -> Self {
        Self {
            server,
            client,
            session,
            transaction: None,
            needed_reset: Reset::None,
            is_broken: false,
            is_in_doubt: false,
        }
    }

    fn report<T>(&mut self, outcome: Result<T, Failed>) -> Result<T, SqlError> {
        outcome.map_err(|failed| {
            self.is_broken |= failed.error.kind == ErrorKind::Unavailable || failed.cause == Cause::Lost;
            failed.error
        })
    }

    /// Returns the text to send in place of a statement that would reach beyond a temporary database.
    fn confine(&self, text: &str) -> Result<Option<String>, SqlError> {
        (self.server.temporary.as_ref()).map_or(Ok(None), |database| temporary::confine(text, database.name()))
    }

    /// Replaces a connection that has turned out to be dead when its transaction was to begin, and returns whether that
    /// has worked. The server went away a moment ago, and may be back.
    async fn reconnect(&mut self) -> bool {
        let Ok(mut next) = self.server.establish().await else {
            return false;
        };
        // The search for deadlocks holds the ID already.
        let process = self.session.process.clone();
        process.store(next.session.process.load(Ordering::Relaxed), Ordering::Relaxed);
        next.session.process = process;
        next.transaction = self.transaction.take().map(Transaction::renewed);
        *self = next;
        true
    }

    async fn run_host_statements(&mut self, mut statements: String) -> Result<(), Failed> {
        self.catch_up().await?;
        if let Some(transaction) = &mut self.transaction {
            statements = transaction.before_control(statements);
        }
        let outcome = self.client.execute(&statements).await;
        // The server has aborted the transaction, and a COMMIT would roll it back without any error.
        self.is_broken |= outcome.is_err() && self.transaction.is_some();
        outcome
    }
}

#[async_trait]
impl Connection for Postgres {
    async fn run(&mut self, mut request: Request) -> Result<Table, SqlError> {
        if let Some(text) = self.confine(&request.text)? {
            request.text = text.into();
        }
        let mut may_reconnect = true;
        let outcome = loop {
            let outcome = self.run_with_current_plan(&request).await;
            let is_lost = outcome.as_ref().is_err_and(|failed| failed.cause == Cause::Lost);
            let may_move = self.transaction.as_ref().is_some_and(Transaction::may_move);
            if !(is_lost && may_move && std::mem::take(&mut may_reconnect) && Box::pin(self.reconnect()).await) {
                break outcome;
            }
        };
        let is_refused_write = outcome.as_ref().is_err_and(|failed| failed.cause == Cause::ReadOnly);
        if is_refused_write && !self.transaction.as_ref().is_some_and(|open| open.is_read_only) {
            self.session.is_read_only = true;
            self.is_broken = true;
        }
        self.report(outcome)
    }

    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError> {
        let outcome = self.inspect(async |preparer| preparer.prepare(&text, &[]).await).await;
        Ok(self.report(outcome)?.columns.iter().map(types::describe).collect())
    }

    async fn check(&mut self, request: Request) -> Result<Description, SqlError> {
        let outcome = self
            .inspect(async |preparer| Plan::check(preparer, &request).await)
            .await;
        let (plan, description) = self.report(outcome)?;
        self.server.plans.add(plan, &self.server.policy);
        Ok(description)
    }

    async fn control(&mut self, text: String) -> Result<(), SqlError> {
        let outcome = self.run_host_statements(text).await;
        self.report(outcome)
    }

    async fn migrate(&mut self, text: String) -> Result<(), SqlError> {
        self.needed_reset = Reset::Thorough;
        self.client.forget_commands();
        self.control(self.confine(&text)?.unwrap_or(text)).await
    }

    async fn reset_settings(&mut self) -> Result<(), SqlError> {
        self.control(self.session.reset_settings()).await
    }

    /// The server learns of the transaction with its first statement.
    async fn begin(&mut self, isolation: Isolation, is_read_only: bool) -> Result<(), SqlError> {
        self.transaction = Some(Transaction::new(isolation, is_read_only));
        Ok(())
    }

    async fn end(&mut self, commits: bool) -> Result<(), SqlError> {
        let outcome = self.close_transaction(commits).await;
        self.report(outcome)
    }

    fn is_in_transaction(&self) -> bool {
        self.transaction.is_some() && !self.is_broken()
    }

    fn is_broken(&self) -> bool {
        let is_stranded = self.transaction.is_none() && self.client.is_in_transaction();
        self.is_broken || self.client.is_lost() || self.client.is_busy() || is_stranded
    }

    fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    fn is_read_only(&self) -> bool {
        self.session.is_read_only
    }

    fn has_hung_up(&mut self) -> bool {
        self.client.check_for_hangup();
        self.is_broken()
    }

    async fn is_alive(&mut self) -> bool {
        matches!(
            tokio::time::timeout(RESPONSE_TIMEOUT, self.client.ping()).await,
            Ok(Ok(()))
        )
    }

    fn process(&self) -> Option<BackendPid> {
        Some(self.session.process.clone())
    }

    /// The server notices a closed socket only when it next uses it, so a statement is cancelled first.
    async fn close(mut self: Box<Self>) {
        let closing = async {
            if self.client.is_busy() {
                _ = self.cancel().await;
            }
            self.client.close().await;
        };
        _ = tokio::time::timeout(RESPONSE_TIMEOUT, closing).await;
    }
}
