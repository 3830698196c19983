//! Transaction synchronization: callbacks that wait for the end of a transaction, whatever resource it is in.
//!
//! This is all that the core knows of transactions. Listeners and the cache register callbacks here, and the starter
//! that began the transaction runs them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{CallLocal, Caller, Failure, LateCalls};
use crate::plan::advice::TransactionPhase;
use wasmboot_config::policy::{Policy, QuotaExceeded};
use wasmboot_sandbox::BoxFuture;

const MAX_BYTES: usize = 64 << 20;
/// The bytes that a callback counts as, beside its values.
const CALLBACK_OVERHEAD: usize = 512;

type Callback = Box<dyn FnOnce(Caller) -> BoxFuture<'static, Result<(), Failure>> + Send>;

/// The callbacks and the rollback-only mark of one transaction, or of one nested transaction.
pub struct TransactionSynchronization {
    /// The transaction may see the data as they were at this time.
    pub began: Instant,
    rollback_reason: OnceLock<String>,
    callbacks: Mutex<Callbacks>,
    /// The calls that go on in this transaction, or in a nested one, after their callers have given up.
    pub late_calls: LateCalls,
    /// The transaction that this one is nested in.
    pub(super) parent: Option<Arc<Self>>,
    policy: Arc<Policy>,
}

#[derive(Default)]
struct Callbacks {
    before_commit: VecDeque<Callback>,
    after_completion: VecDeque<(TransactionPhase, Callback)>,
    /// Includes the callbacks that have run, since each may register more.
    bytes: usize,
    is_completed: bool,
}

/// The transactions that a call takes part in, innermost first.
pub struct ActiveTransactions(pub Vec<Arc<TransactionSynchronization>>);

impl CallLocal for ActiveTransactions {}

/// The callbacks that are due after a transaction has ended. If this is dropped, they run in the background.
pub struct AfterCompletion {
    callbacks: VecDeque<Callback>,
    policy: Arc<Policy>,
}

/// Why a callback could not be registered with a transaction.
#[derive(Debug, thiserror::Error)]
pub enum RegisterError {
    #[error("the transaction has ended")]
    Completed,
    #[error("the events and evictions that wait for the transaction's end take 64 MiB already")]
    Full,
    #[error("{0}")]
    Quota(QuotaExceeded),
}

impl Caller {
    /// Returns the transactions that this caller's calls take part in, innermost first.
    pub fn transactions(&self) -> &[Arc<TransactionSynchronization>] {
        self.get::<ActiveTransactions>().map_or(&[], |active| &active.0)
    }
}

impl TransactionSynchronization {
    /// Begins an outermost transaction. Its callbacks count against the policy's memory.
    pub fn begin(began: Instant, policy: &Arc<Policy>) -> Arc<Self> {
        Self::with_parent(began, policy, None)
    }

    /// Begins a nested transaction, which can be rolled back alone.
    pub fn new_nested(self: &Arc<Self>) -> Arc<Self> {
        Self::with_parent(self.began, &self.policy, Some(self.clone()))
    }

    fn with_parent(began: Instant, policy: &Arc<Policy>, parent: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {
            began,
            rollback_reason: OnceLock::new(),
            callbacks: Mutex::default(),
            late_calls: LateCalls::default(),
            parent,
            policy: policy.clone(),
        })
    }

    /// Marks the transaction so that it can only roll back. The first reason stays.
    pub fn set_rollback_only(&self, reason: String) {
        _ = self.rollback_reason.set(reason);
    }

    /// Returns why the transaction can only roll back, if it has been marked so.
    pub fn rollback_reason(&self) -> Option<&str> {
        self.rollback_reason.get().map(String::as_str)
    }

    /// Registers a callback for a phase. `bytes` is the size of the values that it holds.
    pub fn register<F>(
        &self,
        phase: TransactionPhase,
        bytes: usize,
        callback: impl FnOnce(Caller) -> F + Send + 'static,
    ) -> Result<(), RegisterError>
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let charge = self
            .policy
            .charge_memory(bytes + CALLBACK_OVERHEAD)
            .map_err(RegisterError::Quota)?;
        let callback: Callback = Box::new(|caller| {
            drop(charge);
            Box::pin(callback(caller))
        });
        let mut callbacks = self.callbacks.lock();
        if callbacks.is_completed {
            return Err(RegisterError::Completed);
        }
        if callbacks.bytes + bytes > MAX_BYTES {
            return Err(RegisterError::Full);
        }
        match phase {
            TransactionPhase::BeforeCommit => callbacks.before_commit.push_back(callback),
            _ => callbacks.after_completion.push_back((phase, callback)),
        }
        callbacks.bytes += bytes + CALLBACK_OVERHEAD;
        Ok(())
    }

    /// Runs the callbacks that precede a commit, until one fails or marks the transaction rollback-only.
    pub async fn before_commit(&self, caller: &Caller) -> Result<(), Failure> {
        let next = || self.callbacks.lock().before_commit.pop_front();
        while let Some(callback) = next()
            && self.rollback_reason().is_none()
        {
            callback(caller.clone()).await?;
        }
        Ok(())
    }

    /// Takes all callbacks, and refuses any more.
    fn take_callbacks(&self) -> Callbacks {
        let completed = Callbacks {
            is_completed: true,
            ..Callbacks::default()
        };
        std::mem::replace(&mut self.callbacks.lock(), completed)
    }

    /// Returns the callbacks that are due for `outcome`, which is `TransactionPhase::AfterCompletion` if it is not known.
    pub fn complete(&self, outcome: TransactionPhase) -> AfterCompletion {
        let registered = self.take_callbacks().after_completion.into_iter();
        let due = registered.filter(|(phase, _)| [outcome, TransactionPhase::AfterCompletion].contains(phase));
        AfterCompletion {
            callbacks: due.map(|(_, callback)| callback).collect(),
            policy: self.policy.clone(),
        }
    }

    /// Hands a nested transaction's callbacks to its parent. If it was rolled back, those that wait for a rollback run
    /// however the parent ends.
    pub fn merge_into(&self, parent: &Self, is_rolled_back: bool) {
        let nested = if is_rolled_back {
            self.take_rollback_callbacks()
        } else {
            self.take_callbacks()
        };
        let mut callbacks = parent.callbacks.lock();
        callbacks.before_commit.extend(nested.before_commit);
        callbacks.after_completion.extend(nested.after_completion);
        callbacks.bytes += nested.bytes;
    }

    fn take_rollback_callbacks(&self) -> Callbacks {
        let bytes = self.callbacks.lock().bytes;
        let due = self.complete(TransactionPhase::AfterRollback).take();
        Callbacks {
            bytes: if due.is_empty() { 0 } else { bytes },
            after_completion: due
                .into_iter()
                .map(|callback| (TransactionPhase::AfterCompletion, callback))
                .collect(),
            ..Callbacks::default()
        }
    }
}

impl AfterCompletion {
    fn take(&mut self) -> VecDeque<Callback> {
        std::mem::take(&mut self.callbacks)
    }

    /// Runs the callbacks. The transaction's outcome is settled, so a failure is only logged.
    pub async fn run(mut self, caller: Caller) {
        while let Some(callback) = self.callbacks.pop_front() {
            run_and_log(callback, &caller).await;
        }
    }
}

impl Drop for AfterCompletion {
    fn drop(&mut self) {
        if self.callbacks.is_empty() {
            return;
        }
        let callbacks = self.take();
        self.policy.try_spawn(async move {
            let caller = Caller::default();
            for callback in callbacks {
                run_and_log(callback, &caller).await;
            }
            caller.finish().await;
        });
    }
}

async fn run_and_log(callback: Callback, caller: &Caller) {
    if let Err(failure) = callback(caller.clone()).await {
        failure.log();
    }
}
