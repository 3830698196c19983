//! A physical transaction: a connection, with savepoints.
//!
//! The connection is taken out of its transaction while it is used. So whatever cancels a call drops the connection,
//! which is then interrupted and closed, and is never reused in an unknown state.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::Options;
use crate::connection::Dialect;
use crate::pool::Lease;
use crate::source::{DataSource, run_detecting_deadlock};
use crate::statement::host_request;
use crate::value::{ErrorKind, SqlError, Value};
use wasmboot_config::environment::Duration;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Caller, TransactionSynchronization, deadline_after, until};

pub(crate) struct Transaction {
    /// The function that began it, as `bean.function`.
    pub name: Arc<str>,
    pub is_read_only: bool,
    /// It is taken out while it is used, so that a cancelled statement drops the connection.
    lease: Mutex<Option<Lease>>,
    /// Why it has lost its connection.
    abort_reason: OnceLock<SqlError>,
    /// How many savepoints are open.
    depth: AtomicU32,
    timeout: Duration,
    deadline: Option<Instant>,
    /// The synchronization of its outermost level.
    unit: Arc<TransactionSynchronization>,
    policy: Arc<Policy>,
}

/// The whole of a transaction, or what follows one of its savepoints.
#[derive(Clone)]
pub(crate) struct Level {
    pub transaction: Arc<Transaction>,
    pub(super) unit: Arc<TransactionSynchronization>,
    depth: u32,
}

/// Exclusive use of a transaction's connection, for one statement.
pub(crate) struct ConnectionGuard<'a> {
    pub lease: Lease,
    slot: MutexGuard<'a, Option<Lease>>,
    level: &'a Level,
}

impl Transaction {
    pub(super) fn timeout_message(&self) -> String {
        format!(
            "the transaction {} took longer than its `timeout` of {}",
            self.name, self.timeout
        )
    }

    /// Starts a rollback by dropping the connection, and does not wait for it.
    pub(super) fn abandon(self: &Arc<Self>, why: SqlError) {
        _ = self.abort_reason.set(why);
        if let Ok(mut lease) = self.lease.try_lock() {
            *lease = None;
        } else {
            let transaction = self.clone();
            self.policy
                .try_spawn(async move { *transaction.lease.lock().await = None });
        }
    }

    pub fn is_lost(&self) -> bool {
        self.abort_reason.get().is_some()
    }

    /// Whether another PostgreSQL process waits for one of this transaction's locks, directly or behind other
    /// processes.
    pub async fn blocks(&self, process: i64) -> bool {
        let mut slot = self.lease.lock().await;
        let Some(mut lease) = slot.take() else { return false };
        let answer = lease
            .run(host_request(
                "with recursive blockers (pid) as (select unnest(pg_blocking_pids(?)) union select unnest(pg_blocking_pids(pid)) from blockers) \
                 select exists (select from blockers where pid = pg_backend_pid())",
                Dialect::Postgres,
                vec![Value::Integer(process)],
            ))
            .await;
        *slot = Some(lease).filter(Lease::is_in_transaction);
        answer.is_ok_and(|table| table.into_first() == Some(Value::Boolean(true)))
    }
}

impl Level {
    pub(super) async fn begin(
        source: &DataSource,
        caller: &Caller,
        name: &Arc<str>,
        options: &Options,
    ) -> Result<Self, SqlError> {
        let began = Instant::now();
        let mut lease = source.acquire(caller, !options.is_read_only).await?;
        let begun = until(caller.deadline(), lease.begin(options.isolation, options.is_read_only)).await;
        begun.ok_or_else(|| ErrorKind::Unavailable.because("the transaction did not begin in time"))??;
        let unit = TransactionSynchronization::begin(began, &source.policy);
        let transaction = Transaction {
            name: name.clone(),
            is_read_only: options.is_read_only,
            lease: Mutex::new(Some(lease)),
            abort_reason: OnceLock::new(),
            depth: AtomicU32::new(0),
            timeout: options.timeout,
            deadline: deadline_after(options.timeout),
            unit: unit.clone(),
            policy: source.policy.clone(),
        };
        Ok(Self {
            transaction: Arc::new(transaction),
            unit,
            depth: 0,
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.transaction.deadline
    }

    /// A call in a stateful instance is exempt from the deadlines around it, and so are its statements. They are still
    /// never committed after the transaction's deadline, because `end` enforces that.
    pub fn deadline_for(&self, caller: &Caller) -> Option<Instant> {
        let is_held_to = |deadline: &Instant| caller.deadline().is_some_and(|own| own <= *deadline);
        self.deadline().filter(is_held_to)
    }

    /// Abandons the transaction because it has timed out.
    pub fn expire(&self) -> SqlError {
        let error = ErrorKind::RolledBack.because(self.transaction.timeout_message());
        self.transaction.abandon(error.clone());
        error
    }

    pub async fn lock_connection(&self, deadline: Option<Instant>) -> Result<ConnectionGuard<'_>, SqlError> {
        let transaction = &self.transaction;
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            // Calls that have outlived their callers still need the connection.
            if transaction.unit.late_calls.any() {
                transaction.unit.set_rollback_only(transaction.timeout_message());
                return Err(ErrorKind::RolledBack.because(transaction.timeout_message()));
            }
            return Err(self.expire());
        }
        let mut slot = transaction.lease.lock().await;
        if slot.is_some() && transaction.depth.load(Ordering::Relaxed) != self.depth {
            return Err(ErrorKind::Invalid.because(format!(
                "a call beside this one has a savepoint in the transaction {}",
                transaction.name
            )));
        }
        let lease = slot.take().ok_or_else(|| {
            let abort = || {
                ErrorKind::RolledBack.because(format!(
                    "the transaction {} was rolled back when one of its statements was cut short",
                    transaction.name
                ))
            };
            transaction.abort_reason.get_or_init(abort).clone()
        })?;
        Ok(ConnectionGuard {
            lease,
            slot,
            level: self,
        })
    }

    pub(super) async fn begin_nested(&self, caller: &Caller) -> Result<Self, SqlError> {
        let mut guard = self.lock_connection(self.deadline_for(caller)).await?;
        let depth = self.depth + 1;
        let outcome = guard.lease.control(format!("savepoint wasmboot_{depth}")).await;
        self.transaction
            .depth
            .fetch_add(outcome.is_ok().into(), Ordering::Relaxed);
        guard.end(outcome)?;
        Ok(Self {
            transaction: self.transaction.clone(),
            unit: self.unit.new_nested(),
            depth,
        })
    }

    pub(super) async fn end_nested(&self, caller: &Caller, wants_commit: bool) -> Result<(), SqlError> {
        let mut guard = self.lock_connection(self.deadline_for(caller)).await?;
        let name = format!("savepoint wasmboot_{}", self.depth);
        let outcome = guard
            .lease
            .control(if wants_commit {
                format!("release {name}")
            } else {
                format!("rollback to {name}; release {name}")
            })
            .await;
        self.transaction.depth.store(self.depth - 1, Ordering::Relaxed);
        guard.end(outcome)
    }

    /// Commits or rolls back. The error says whether the outcome is known, which it is unless the connection broke
    /// during a commit.
    pub(super) async fn end(&self, commits: bool, suspended: Vec<&Arc<Transaction>>) -> Result<(), (SqlError, bool)> {
        let ended = ErrorKind::Invalid.because(format!("the transaction {} has ended", self.transaction.name));
        let guard = self.lock_connection(self.deadline()).await;
        let outcome = match guard {
            Ok(mut guard) => {
                let process = guard.lease.connection().process();
                let outcome = run_detecting_deadlock(process, suspended, guard.lease.end(commits)).await;
                let is_known = guard.lease.is_sound();
                // SQLite keeps a transaction open when a deferred constraint stops its commit.
                if guard.lease.is_in_transaction() {
                    _ = guard.lease.end(false).await;
                }
                outcome.map_err(|error| (error, is_known))
            }
            Err(error) => Err((error, true)),
        };
        self.transaction.abandon(ended);
        outcome
    }
}

impl ConnectionGuard<'_> {
    /// Returns the connection to the transaction, unless the database has aborted that.
    pub fn end<T>(mut self, outcome: Result<T, SqlError>) -> Result<T, SqlError> {
        if self.lease.is_in_transaction() {
            *self.slot = Some(self.lease);
            return outcome;
        }
        // The connection may have broken while a statement's ordinary error was being undone.
        let is_sound = self.lease.is_sound();
        let error = outcome.as_ref().err();
        let cause = error
            .filter(|error| is_sound || matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Contention))
            .map_or("its connection broke", |error| &error.message);
        let transaction = &self.level.transaction;
        let reason = format!("the transaction {} was rolled back, since {cause}", transaction.name);
        self.level.unit.set_rollback_only(reason.clone());
        let abort_reason = transaction
            .abort_reason
            .get_or_init(|| ErrorKind::RolledBack.because(reason));
        outcome.and(Err(abort_reason.clone()))
    }
}
