//! Transaction synchronization: callbacks that wait for the end of a transaction, whatever resource it is in.
//!
//! This is all that the core knows of transactions. Listeners and the cache register callbacks here, and the starter
//! that began the transaction runs them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{CallLocal, Caller, Failure, LateCalls};
use crate::plan::advice::Phase;
use wasmboot_config::policy::{Policy, QuotaExceeded};
use wasmboot_sandbox::BoxFuture;

const MAX_BYTES: usize = 64 << 20;
/// The bytes that a callback counts as, beside its values.
const CALLBACK_OVERHEAD: usize = 512;

type Callback = Box<dyn FnOnce(Caller) -> BoxFuture<'static, Result<(), Failure>> + Send>;

/// The callbacks and the rollback-only mark of one transaction, or of one nested transaction.
#[deprecated = "rename: TransactionSynchronization"]
pub struct Unit {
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
    after_completion: VecDeque<(Phase, Callback)>,
    /// Includes the callbacks that have run, since each may register more.
    bytes: usize,
    is_completed: bool,
}

/// The transactions that a call takes part in, innermost first.
#[deprecated = "rename: ActiveTransactions"]
pub struct Within(pub Vec<Arc<Unit>>);

impl CallLocal for Within {}

/// The callbacks that are due after a transaction has ended. If this is dropped, they run in the background.
#[deprecated = "rename: AfterCompletion"]
pub struct Aftermath {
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
    #[deprecated = "rename: transactions"]
    pub fn units(&self) -> &[Arc<Unit>] {
        self.get::<Within>().map_or(&[], |active| &active.0)
    }
}

impl Unit {
    /// Begins an outermost transaction. Its callbacks count against the policy's memory.
    pub fn begin(began: Instant, policy: &Arc<Policy>) -> Arc<Self> {
        Self::with_parent(began, policy, None)
    }

    /// Begins a nested transaction, which can be rolled back alone.
    #[deprecated = "rename: new_nested"]
    pub fn new_part(self: &Arc<Self>) -> Arc<Self> {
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
    #[deprecated = "rename: set_rollback_only"]
    pub fn doom(&self, reason: String) {
        _ = self.rollback_reason.set(reason);
    }

    /// Returns why the transaction can only roll back, if it has been marked so.
    #[deprecated = "rename: rollback_reason"]
    pub fn why_doomed(&self) -> Option<&str> {
        self.rollback_reason.get().map(String::as_str)
    }

    /// Registers a callback for a phase. `bytes` is the size of the values that it holds.
    pub fn register<F>(
        &self,
        phase: Phase,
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
            Phase::BeforeCommit => callbacks.before_commit.push_back(callback),
            _ => callbacks.after_completion.push_back((phase, callback)),
        }
        callbacks.bytes += bytes + CALLBACK_OVERHEAD;
        Ok(())
    }

    /// Runs the callbacks that precede a commit, until one fails or marks the transaction rollback-only.
    #[deprecated = "rename: before_commit"]
    pub async fn prepare(&self, caller: &Caller) -> Result<(), Failure> {
        let next = || self.callbacks.lock().before_commit.pop_front();
        while let Some(callback) = next()
            && self.why_doomed().is_none()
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

    /// Returns the callbacks that are due for `outcome`, which is `Phase::AfterCompletion` if it is not known.
    pub fn complete(&self, outcome: Phase) -> Aftermath {
        let registered = self.take_callbacks().after_completion.into_iter();
        let due = registered.filter(|(phase, _)| [outcome, Phase::AfterCompletion].contains(phase));
        Aftermath {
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
        let due = self.complete(Phase::AfterRollback).take();
        Callbacks {
            bytes: if due.is_empty() { 0 } else { bytes },
            after_completion: due
                .into_iter()
                .map(|callback| (Phase::AfterCompletion, callback))
                .collect(),
            ..Callbacks::default()
        }
    }
}

impl Aftermath {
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

impl Drop for Aftermath {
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
