//! The interceptors of `cache` and `evict`.

use std::future::ready;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use blake3::Hash;
use tokio::time::Instant;

use super::Stores;
use super::key::Key;
use super::store::{Load, Store};
use crate::context::{Call, Failure, Gate, Interceptor, Reply, lock};
use crate::plan::advice::Phase;
use crate::sandbox::Values;

pub(super) struct Cached {
    pub name: String,
    /// Its function, for messages.
    pub subject: String,
    pub key: Key,
    pub store: Arc<Store>,
}

pub(super) struct Evicting {
    pub name: String,
    /// `None` is all.
    pub key: Option<Key>,
    pub all: Stores,
}

fn to_keep(outcome: &Result<Reply, Failure>) -> Option<Arc<[u8]>> {
    outcome
        .as_ref()
        .ok()
        .filter(|reply| !reply.is_err())
        .map(|reply| reply.values.bytes().into())
}

#[async_trait]
impl Interceptor for Cached {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let key = self.key.of(&call);
        if let Some(result) = self.store.get(&key) {
            return Ok(call.reply_with(Values::of_bytes(&result)));
        }
        let unit = match call.caller.units() {
            [] => return self.load_once(call, key).await,
            [unit] => unit.clone(),
            // It could be rolled back with either.
            _ => return call.proceed().await,
        };
        // What a transaction reads may not be committed, so no other call can share its load.
        let outcome = call.proceed().await;
        if let Some(result) = to_keep(&outcome) {
            let (store, since) = (self.store.clone(), unit.began);
            _ = unit.defer(Phase::AfterCommit, result.len(), move |_| {
                store.put(key, result, since);
                ready(Ok(()))
            });
        }
        outcome
    }
}

impl Cached {
    async fn load_once(&self, call: Call, key: Hash) -> Result<Reply, Failure> {
        let (caller, mut own) = (call.caller.clone(), None);
        let load = self.store.load(key, || {
            let gate = Gate::new(&format!("the load of {}", self.subject).into(), 1);
            own = gate.try_enter(&caller);
            Arc::new(Load {
                gate,
                began: Instant::now(),
                result: OnceLock::new(),
            })
        });
        if own.is_none() {
            // If that call fails, or waits for this one, this one goes on by itself.
            drop(load.gate.enter(&caller, caller.deadline_for(&call.bean)).await);
        }
        if let Some(result) = load.result.get().cloned().or_else(|| self.store.get(&key)) {
            return Ok(call.reply_with(Values::of_bytes(&result)));
        }
        let (began, outcome) = (Instant::now(), call.proceed().await);
        if let Some(result) = to_keep(&outcome) {
            self.store.put(key, result.clone(), began);
            _ = load.result.set(result);
        }
        outcome
    }
}

#[async_trait]
impl Interceptor for Evicting {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let key = self.key.as_ref().map(|key| key.of(&call));
        let named = |cached: &&Arc<Cached>| cached.name == self.name;
        let evictions: Arc<[_]> = lock(&self.all)
            .iter()
            .filter(named)
            .map(|cached| cached.store.evict(key))
            .collect();
        for unit in call.caller.units() {
            let evictions = evictions.clone();
            let held = unit.defer(Phase::AfterCompletion, 0, move |_| {
                drop(evictions);
                ready(Ok(()))
            });
            held.map_err(|reason| call.fail(reason))?;
        }
        call.proceed().await
    }
}
