//! The interceptor of `cache`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use blake3::Hash;
use tokio::time::Instant;

use super::entry::{CachedResult, Index, has_result_for, index_with_result};
use super::eviction_log::{EvictionLog, bucket_of};
use super::imports::ImportSignatures;
use super::inputs::{Input, Replayer};
use super::key::KeyGenerator;
use super::memory::Load;
use super::recording::{Recorder, Uncacheable};
use super::store::{Lookup, NewEntries, Store};
use super::stripe::derive_key;
use wasmboot_core::context::{Bean, Call, CallEvent, Caller, Failure, Gate, Interceptor, Permit, Reply};
use wasmboot_core::plan::advice::TransactionPhase;
use wasmboot_sandbox::Values;

pub(super) struct CacheInterceptor {
    pub cache_name: String,
    /// The function and its bean, for messages.
    pub function: String,
    pub key: KeyGenerator,
    pub store: Store,
    /// Set if other replicas may evict from this cache, and there is no Redis.
    pub log: Option<Arc<dyn EvictionLog>>,
    pub signatures: Arc<ImportSignatures>,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub has_warned: AtomicBool,
}

/// The part of a result's key that is known before the call, from its arguments and its instance.
#[derive(Clone, Copy)]
struct CallKey {
    /// The key that an eviction names.
    base: Hash,
    /// See [`KeyGenerator::private_part`].
    private: Option<Hash>,
}

impl CallKey {
    /// Whether the entry at `result_key` is this call's result. A derived key has the private part in it, and a base key not.
    fn may_use(self, result_key: Hash, entry: &[u8]) -> bool {
        result_key != self.base || has_result_for(entry, self.private)
    }
}

#[async_trait]
impl Interceptor for CacheInterceptor {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let base = self.key.generate(&call);
        let key = CallKey {
            base: base.hash,
            private: self.key.private_part(&call, &base),
        };
        // The result of advice depends on the call that it surrounds, so it is never cached.
        let key = if call.is_advice() {
            None
        } else {
            self.with_version(key, &call.caller).await
        };
        let Some(key) = key else {
            self.misses.fetch_add(1, Ordering::Relaxed);
            return call.proceed().await;
        };
        let replayer = self.replayer(&call.bean, &call.caller);
        let lookup = self.look_up(key, replayer).await;
        if let Some(values) = self.replay_hit(lookup.entry.as_deref(), replayer).await {
            return Ok(call.reply_with(values));
        }
        let transaction = match call.caller.transactions() {
            [] => return self.load_shared(call, key, lookup).await,
            [transaction] => transaction.clone(),
            // Any of the transactions could roll back what the call reads, so its result is not stored.
            _ => return self.load(call, key).await.0,
        };
        // A transaction may read what is not committed. So no other call shares its load, and the result waits for the commit.
        let (outcome, entries) = self.load(call, key).await;
        if let Some(entries) = entries {
            let store = self.store.clone();
            let since = transaction.began;
            let bytes = entries.iter().map(|(_, entry)| entry.len()).sum();
            _ = transaction.register(TransactionPhase::AfterCommit, bytes, async move |_| {
                store.put(entries, since, lookup.clock).await;
                Ok(())
            });
        }
        outcome
    }
}

impl CacheInterceptor {
    fn replayer<'a>(&'a self, bean: &'a Bean, caller: &'a Caller) -> Replayer<'a> {
        Replayer {
            bean,
            caller,
            signatures: &self.signatures,
        }
    }

    /// Adds the version from the eviction log, so that each eviction there changes the key. Returns `None` during an
    /// eviction, or if the log cannot be read.
    async fn with_version(&self, mut key: CallKey, caller: &Caller) -> Option<CallKey> {
        if let Some(log) = &self.log {
            let version = log
                .version(caller, &self.cache_name, bucket_of(&key.base))
                .await
                .ok()??;
            key.base = derive_key(&key.base, &version.to_le_bytes());
        }
        Some(key)
    }

    /// Looks the key up, and follows the index if there is one.
    async fn look_up(&self, key: CallKey, replayer: Replayer<'_>) -> Lookup {
        let lookup = self.store.get(key.base).await;
        let Some(entry) = lookup.entry.as_deref().filter(|entry| !key.may_use(lookup.key, entry)) else {
            return lookup;
        };
        let Some(index) = Index::decode(entry) else {
            return Lookup { entry: None, ..lookup };
        };
        match index
            .result_key(&key.base, key.private, &BTreeMap::new(), replayer)
            .await
        {
            Some(result_key) => self.store.get(result_key).await,
            None => Lookup { entry: None, ..lookup },
        }
    }

    /// Returns an entry's result, after changing the response as its load did. If that fails, as it does outside a
    /// request, the entry counts as a miss.
    async fn replay_hit(&self, entry: Option<&[u8]>, replayer: Replayer<'_>) -> Option<Values> {
        let result = CachedResult::decode(entry?)?;
        for change in &result.changes {
            replayer.replay(change).await?;
        }
        self.hits.fetch_add(1, Ordering::Relaxed);
        Some(Values::from_bytes(result.values))
    }

    /// Makes the call. Returns its outcome, and the entries to store if that can be cached.
    async fn load(&self, mut call: Call, key: CallKey) -> (Result<Reply, Failure>, Option<NewEntries>) {
        self.misses.fetch_add(1, Ordering::Relaxed);
        let bean = call.bean.clone();
        let caller = call.caller.clone();
        let recorder = Arc::new(Recorder::new());
        call.caller = caller.clone().observed_by(recorder.clone());
        let events = call.caller.track_history();
        let reply = match call.proceed().await {
            Ok(reply) if !reply.is_err() && !events.has(CallEvent::RolledBack) => reply,
            outcome => return (outcome, None),
        };
        let entries = self
            .to_entries(reply.values.bytes(), &recorder, key, self.replayer(&bean, &caller))
            .await;
        (Ok(reply), entries)
    }

    async fn to_entries(
        &self,
        values: &[u8],
        recorder: &Recorder,
        key: CallKey,
        replayer: Replayer<'_>,
    ) -> Option<NewEntries> {
        let recording = recorder.finish()?.inspect_err(|reason| self.warn_once(reason)).ok()?;
        // Another request would not recognise a database's message in the result or in a header, and would show it to its client.
        let caller = replayer.caller;
        let changes = recording.changes;
        if caller.quotes_confidential(values) || changes.iter().any(|change| change.quotes_confidential(caller)) {
            return None;
        }
        let result = CachedResult { changes, values }.encode()?;
        if recording.inputs.is_empty() && key.private.is_none() {
            return Some(vec![(key.base, result)]);
        }
        self.indexed_entries(result, key, &recording.inputs, replayer).await
    }

    async fn indexed_entries(
        &self,
        result: Arc<[u8]>,
        key: CallKey,
        inputs: &BTreeMap<Input, Hash>,
        replayer: Replayer<'_>,
    ) -> Option<NewEntries> {
        let mut entries = NewEntries::new();
        let stored = self.store.get(key.base).await.entry;
        // A stored index is never written back, because an eviction may have removed it in the meantime.
        let index = match stored.as_deref().and_then(Index::decode) {
            Some(index) if index.covers(inputs) => index,
            None if inputs.is_empty()
                && let Some(private) = key.private =>
            {
                return Some(vec![(key.base, index_with_result(private, &result))]);
            }
            previous => {
                let index = Index::new(inputs, previous);
                entries.push((key.base, index.encode()?));
                index
            }
        };
        let result_key = index.result_key(&key.base, key.private, inputs, replayer).await?;
        entries.push((result_key, result));
        Some(entries)
    }

    fn warn_once(&self, reason: &Uncacheable) {
        if !self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "A call of {} is not cached, since it {reason}. Move `cache` to a function further in that does not",
                self.function
            );
        }
    }

    /// Waits for the key's load if one is in progress. Otherwise it starts one, and returns that with its permit.
    async fn join_or_start_load(&self, key: Hash, bean: &Bean, caller: &Caller) -> (Arc<Load>, Option<Permit>) {
        let mut permit = None;
        let load = self.store.memory.join_or_start_load(key, || {
            let gate = Gate::for_shared_work(&format!("the load of {}", self.function).into());
            permit = gate.try_acquire(caller);
            Arc::new(Load {
                gate,
                started: Instant::now(),
                result: OnceLock::new(),
            })
        });
        if permit.is_none() {
            // If the loading call fails, or waits for this one, then this one makes its own call.
            drop(
                load.gate
                    .acquire(caller, caller.deadline_for(bean), bean.policy())
                    .await,
            );
        }
        (load, permit)
    }

    /// Loads a result after a miss, so that concurrent calls with the same key cause only one call of the function.
    async fn load_shared(&self, call: Call, key: CallKey, miss: Lookup) -> Result<Reply, Failure> {
        let replayer = self.replayer(&call.bean, &call.caller);
        let mut load_key = miss.key;
        let (load, _permit) = loop {
            let (load, permit) = self.join_or_start_load(load_key, &call.bean, &call.caller).await;
            let lookup = match load.result.get() {
                // With Redis, only the server knows whether another replica has made the load stale.
                Some(result) if self.store.redis.is_none() && key.may_use(load_key, result) => Lookup {
                    key: load_key,
                    entry: Some(result.clone()),
                    clock: None,
                },
                _ => self.look_up(key, replayer).await,
            };
            if let Some(values) = self.replay_hit(lookup.entry.as_deref(), replayer).await {
                return Ok(call.reply_with(values));
            }
            // The awaited load may have stored an index. This call can then share a load with those that have its inputs.
            let has_found_index = permit.is_none() && load_key == key.base && lookup.key != load_key;
            if !has_found_index {
                break (load, permit);
            }
            load_key = lookup.key;
        };
        let started = Instant::now();
        let (outcome, entries) = self.load(call, key).await;
        if let Some(entries) = entries {
            let for_waiters = entries
                .last()
                .filter(|(result_key, _)| *result_key == load_key)
                .cloned();
            self.store.put(entries, started, miss.clock).await;
            if let Some((_, result)) = for_waiters {
                _ = load.result.set(result);
            }
        }
        outcome
    }
}
