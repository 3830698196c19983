//! What a transaction sends before each statement, and how it undoes one that fails.
//!
//! PostgreSQL aborts a whole transaction at its first error, while SQLite lets it continue. Any bean may catch an error,
//! so each statement needs a point to return to. For the first that is the transaction's start, and for the others a
//! savepoint. `begin` and the savepoints share their statement's batch.
//!
//! A repository function with no room for an error needs one too. Its failure traps its caller, but an aspect or a bean
//! further out may catch that and commit. And any statement is run again if its plan turns out to be stale.

use super::client::Client;
use super::effects::Effects;
use super::errors::Failed;
use super::session::Session;
use crate::transaction::Isolation;

const SAVEPOINT: &str = "savepoint wasmboot_statement";
const RELEASE: &str = "release savepoint wasmboot_statement";
const ROLLBACK: &str = "rollback to savepoint wasmboot_statement";

pub(super) struct Transaction {
    begin: &'static str,
    pub is_read_only: bool,
    /// Whether the server has acknowledged its `begin`.
    pub has_begun: bool,
    /// Whether it has done nothing, and so would lose nothing by beginning again.
    may_restart: bool,
    /// Whether the savepoint of the latest statement is still to be released.
    has_savepoint: bool,
    /// Whether a statement has been sent that may do what no rollback undoes, such as a write to another database.
    may_have_effects: bool,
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
            may_have_effects: false,
        }
    }

    /// Returns the same transaction for another connection. It must not have begun.
    pub fn renewed(self) -> Self {
        Self {
            has_savepoint: false,
            ..self
        }
    }

    /// Whether it may begin on another connection if its own is lost. `begin` is answered together with the first
    /// statement, so that may have run although nothing was acknowledged.
    pub fn may_move(&self) -> bool {
        !self.has_begun && !self.may_have_effects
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

    /// Queues what makes it possible to undo the next statement, which has these effects.
    pub fn queue_preamble(
        &mut self,
        effects: Effects,
        client: &mut Client,
        session: &Session,
    ) -> Result<Preamble, Failed> {
        self.may_have_effects |= !matches!(effects, Effects::None | Effects::RowLocks);
        let mut preamble = self.queue_begin(client, session)?;
        if !self.may_restart {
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
    pub fn note_success(&mut self) {
        self.may_restart = false;
    }

    /// Rolls back a statement that has failed.
    pub async fn undo(&self, client: &mut Client, session: &Session) -> Result<(), Failed> {
        if self.may_restart {
            // After an error, `rollback and chain` would forget the isolation level, and `read only`.
            return client.execute(&session.restart(self.begin)).await;
        }
        client.execute(ROLLBACK).await
    }

    /// Returns the text to send for statements of the host's, which are not undone one by one.
    pub fn before_control(&mut self, statements: String) -> String {
        self.may_restart = false;
        if std::mem::take(&mut self.has_savepoint) {
            format!("{RELEASE}; {statements}")
        } else {
            statements
        }
    }
}
