//! What a transaction sends before each statement, and how it undoes one that fails.
//!
//! PostgreSQL aborts a whole transaction at its first error, while SQLite lets it continue. Any bean may catch an error,
//! so each statement needs a point to return to. For the first that is the transaction's start, and for the others a
//! savepoint, or the `journal` since one. `begin` and the savepoints share their statement's batch.

use std::sync::Arc;

use super::client::Client;
use super::effects::Effects;
use super::errors::Failed;
use super::journal::Journal;
use super::plan::Plan;
use super::session::Session;
use crate::connection::Request;
use crate::table::Table;
use crate::transaction::Isolation;
use wasmboot_config::policy::Policy;

const SAVEPOINT: &str = "savepoint wasmboot_statement";
const RELEASE: &str = "release savepoint wasmboot_statement";
const ROLLBACK: &str = "rollback to savepoint wasmboot_statement";
/// This leaves half of the server's 64 for what cannot be journalled.
const MAX_SUBTRANSACTIONS_BEFORE_JOURNALLING: usize = 32;

pub(super) struct Transaction {
    begin: &'static str,
    pub is_read_only: bool,
    /// Whether the server has acknowledged its `begin`.
    pub has_begun: bool,
    /// Whether it has done nothing, and so would lose nothing by beginning again.
    may_restart: bool,
    /// Whether the savepoint of the latest statement is still to be released.
    has_savepoint: bool,
    subtransactions: usize,
    journal: Journal,
    /// Whether the journal's statements have been rolled back.
    needs_replay: bool,
}

/// What has been queued before a statement.
pub(super) struct Preamble {
    begins: bool,
    savepoint_commands: usize,
}

impl Transaction {
    pub fn new(isolation: Isolation, is_read_only: bool) -> Self {
        let [writing, reading] = match isolation {
            Isolation::Default => ["begin", "begin read only"],
            Isolation::ReadUncommitted => [
                "begin isolation level read uncommitted",
                "begin isolation level read uncommitted read only",
            ],
            Isolation::ReadCommitted => [
                "begin isolation level read committed",
                "begin isolation level read committed read only",
            ],
            Isolation::RepeatableRead => [
                "begin isolation level repeatable read",
                "begin isolation level repeatable read read only",
            ],
            Isolation::Serializable => [
                "begin isolation level serializable",
                "begin isolation level serializable read only",
            ],
        };
        Self {
            begin: if is_read_only { reading } else { writing },
            is_read_only,
            has_begun: false,
            // At the stricter levels, the snapshot that a failed statement has seen must stay in force.
            may_restart: !matches!(isolation, Isolation::RepeatableRead | Isolation::Serializable),
            has_savepoint: false,
            subtransactions: 0,
            journal: Journal::default(),
            needs_replay: false,
        }
    }

    /// Returns the same transaction for another connection. It must not have begun.
    pub fn renewed(self) -> Self {
        Self {
            has_savepoint: false,
            ..self
        }
    }

    pub fn is_journalling(&self) -> bool {
        self.subtransactions >= MAX_SUBTRANSACTIONS_BEFORE_JOURNALLING
    }

    /// Queues `begin` unless it has been sent.
    pub fn queue_begin(&self, client: &mut Client, session: &Session) -> Result<Preamble, Failed> {
        if !self.has_begun {
            client.queue_command(self.begin)?;
            session.queue_settings(client)?;
        }
        Ok(Preamble {
            begins: !self.has_begun,
            savepoint_commands: 0,
        })
    }

    /// Queues what makes it possible to undo the next statement.
    pub fn queue_preamble(&mut self, client: &mut Client, session: &Session) -> Result<Preamble, Failed> {
        let mut preamble = self.queue_begin(client, session)?;
        if !self.may_restart && self.journal.is_empty() {
            if std::mem::replace(&mut self.has_savepoint, true) {
                client.queue_command(RELEASE)?;
                preamble.savepoint_commands += 1;
            }
            client.queue_command(SAVEPOINT)?;
            preamble.savepoint_commands += 1;
        }
        Ok(preamble)
    }

    pub async fn read_preamble(
        &mut self,
        preamble: Preamble,
        client: &mut Client,
        session: &Session,
    ) -> Result<(), Failed> {
        if preamble.begins {
            client.read_command().await?;
            self.has_begun = true;
            session.read_settings(client).await?;
        }
        for _ in 0..preamble.savepoint_commands {
            client.read_command().await?;
        }
        Ok(())
    }

    /// Records a statement that has succeeded.
    pub fn note(&mut self, plan: &Arc<Plan>, request: &Request, table: &Table, policy: &Policy) {
        self.may_restart = false;
        // A savepoint costs the server nothing lasting until something is written after it.
        if self.journal.is_empty() && plan.effects == Effects::None {
            return;
        }
        if !(self.is_journalling() && self.journal.add(plan, request, table, policy)) {
            self.subtransactions += 1;
            self.journal = Journal::default();
        }
    }

    /// Rolls back a statement that has failed. What else that undoes is made up for only if the transaction goes on.
    pub async fn undo(&mut self, client: &mut Client, session: &Session) -> Result<(), Failed> {
        if self.may_restart {
            // After an error, `rollback and chain` would forget the isolation level, and `read only`.
            return client.execute(&session.restart(self.begin)).await;
        }
        self.needs_replay = !self.journal.is_empty();
        client.execute(ROLLBACK).await
    }

    /// Returns the statements that must run again before anything else does. A savepoint then follows them, so none
    /// runs a third time.
    pub fn take_undone(&mut self) -> Option<Journal> {
        std::mem::take(&mut self.needs_replay).then(|| std::mem::take(&mut self.journal))
    }

    /// Returns the text to send for statements of the host's, which are not undone one by one.
    pub fn before_control(&mut self, statements: String) -> String {
        self.may_restart = false;
        self.journal = Journal::default();
        if std::mem::take(&mut self.has_savepoint) {
            format!("{RELEASE}; {statements}")
        } else {
            statements
        }
    }
}
