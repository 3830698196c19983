//! A unit of work: what waits for the end of a transaction, whatever that transaction is in.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use tokio::time::Instant;

use super::{Caller, Failure, LateCalls};
use crate::context::lock;
use crate::plan::advice::Phase;
use wasmboot_config::tenancy;
use wasmboot_sandbox::BoxFuture;

const MOST_BYTES: usize = 64 << 20;
/// What a piece of work counts as, beside its values.
const OVERHEAD: usize = 512;

type Work = Box<dyn FnOnce(Caller) -> BoxFuture<'static, Result<(), Failure>> + Send>;

pub struct Unit {
    /// It may see the data as they were at this time.
    pub began: Instant,
    /// Why it can only roll back.
    doom: OnceLock<String>,
    deferred: Mutex<Deferred>,
    /// The calls that go on in it, or in a part of it, after their callers have given up.
    pub late_calls: LateCalls,
    /// The unit that it is a part of.
    pub(super) whole: Option<Arc<Unit>>,
}

#[derive(Default)]
struct Deferred {
    before: VecDeque<Work>,
    after: VecDeque<(Phase, Work)>,
    /// With those that have run, since they may defer more.
    bytes: usize,
    is_over: bool,
}

/// Carried with a call: the units that it is part of, innermost first.
pub struct Within(pub Vec<Arc<Unit>>);

/// What is left to do after a unit's end. If this is dropped, it is done in the background.
pub struct Aftermath(VecDeque<Work>);

impl Caller {
    pub fn units(&self) -> &[Arc<Unit>] {
        self.carried::<Within>().next().map_or(&[], |within| &within.0)
    }
}

impl Unit {
    pub fn new(began: Instant) -> Arc<Self> {
        Arc::new(Self {
            began,
            doom: OnceLock::new(),
            deferred: Mutex::default(),
            late_calls: LateCalls::default(),
            whole: None,
        })
    }

    /// A part of this one, which can be undone alone.
    pub fn new_part(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            began: self.began,
            doom: OnceLock::new(),
            deferred: Mutex::default(),
            late_calls: LateCalls::default(),
            whole: Some(self.clone()),
        })
    }

    /// The first reason stays.
    pub fn doom(&self, reason: String) {
        _ = self.doom.set(reason);
    }

    pub fn why_doomed(&self) -> Option<&str> {
        self.doom.get().map(String::as_str)
    }

    /// `bytes` is the size of the values that the work holds.
    pub fn defer<F>(
        &self,
        phase: Phase,
        bytes: usize,
        work: impl FnOnce(Caller) -> F + Send + 'static,
    ) -> Result<(), String>
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let charge = tenancy::charge_memory(bytes + OVERHEAD).map_err(|exceeded| exceeded.to_string())?;
        let work: Work = Box::new(|caller| {
            drop(charge);
            Box::pin(work(caller))
        });
        let mut deferred = lock(&self.deferred);

        match phase {
            _ if deferred.is_over => return Err("the transaction has ended".to_owned()),
            _ if deferred.bytes + bytes > MOST_BYTES => {
                return Err(
                    "the events and evictions that wait for the transaction's end take 64 MiB already".to_owned(),
                );
            }
            Phase::BeforeCommit => deferred.before.push_back(work),
            _ => deferred.after.push_back((phase, work)),
        }
        deferred.bytes += bytes + OVERHEAD;
        Ok(())
    }

    /// Runs what must precede a commit, until one fails or dooms it.
    pub async fn prepare(&self, caller: &Caller) -> Result<(), Failure> {
        let next = || lock(&self.deferred).before.pop_front();
        while let Some(work) = next().filter(|_| self.why_doomed().is_none()) {
            work(caller.clone()).await?;
        }
        Ok(())
    }

    fn end(&self) -> Deferred {
        std::mem::replace(
            &mut lock(&self.deferred),
            Deferred {
                is_over: true,
                ..Deferred::default()
            },
        )
    }

    /// `outcome` is the phase that it has come to, which is `AfterCompletion` if that is not known.
    pub fn complete(&self, outcome: Phase) -> Aftermath {
        let due = self
            .end()
            .after
            .into_iter()
            .filter(|(phase, _)| [outcome, Phase::AfterCompletion].contains(phase));
        Aftermath(due.map(|(_, work)| work).collect())
    }

    /// For a part of a larger unit. What waits for the rollback of an undone part runs however the whole ends.
    pub fn merge_into(&self, whole: &Self, is_undone: bool) {
        let bytes = lock(&self.deferred).bytes;
        let part = match is_undone {
            true => {
                let after: VecDeque<_> = self
                    .complete(Phase::AfterRollback)
                    .take()
                    .map(|work| (Phase::AfterCompletion, work))
                    .collect();
                Deferred {
                    bytes: if after.is_empty() { 0 } else { bytes },
                    after,
                    ..Deferred::default()
                }
            }
            false => self.end(),
        };
        let mut deferred = lock(&whole.deferred);
        deferred.before.extend(part.before);
        deferred.after.extend(part.after);
        deferred.bytes += part.bytes;
    }
}

impl Aftermath {
    fn take(&mut self) -> impl Iterator<Item = Work> + use<> {
        std::mem::take(&mut self.0).into_iter()
    }

    /// The outcome is settled, so a failure is only logged.
    pub async fn run(mut self, caller: Caller) {
        while let Some(work) = self.0.pop_front() {
            work(caller.clone()).await.unwrap_or_else(|failure| failure.log());
        }
    }
}

impl Drop for Aftermath {
    fn drop(&mut self) {
        if !self.0.is_empty()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let left = self.take();
            runtime.spawn(tenancy::inherit(async move {
                let caller = Caller::default();
                for work in left {
                    work(caller.clone()).await.unwrap_or_else(|failure| failure.log());
                }
                caller.finish().await;
            }));
        }
    }
}
