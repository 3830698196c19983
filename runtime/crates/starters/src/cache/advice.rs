//! The interceptor of `cache`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use blake3::Hash;
use tokio::time::Instant;

use super::entry::{CachedResult, Index};
use super::eviction::{EvictionLog, bucket_of};
use super::inputs::{Input, Reader, Signatures};
use super::key::Key;
use super::recording::{Recorder, Recording, Unrepeatable};
use super::shared::{Clock, SharedStore};
use super::store::{Load, Store, derive_key};
use wasmboot_core::context::{Bean, Call, Caller, Failure, Gate, Happening, Held, Interceptor, Reply};
use wasmboot_core::plan::advice::Phase;
use wasmboot_sandbox::Values;

pub(super) struct Cached {
    pub name: String,
    /// Its function, for messages.
    pub subject: String,
    pub key: Key,
    pub results: Results,
    /// Set if other replicas evict from it, and there is no Redis.
    pub log: Option<Arc<dyn EvictionLog>>,
    pub signatures: Arc<Signatures>,
    /// Its misses and its hits.
    pub gets: [AtomicU64; 2],
    pub has_warned: AtomicBool,
}

/// With Redis, the local store only knows the loads that are under way.
#[derive(Clone)]
pub(super) struct Results {
    pub local: Arc<Store>,
    pub shared: Option<Arc<SharedStore>>,
}

/// What a call's arguments and instance say about where its result is.
#[derive(Clone, Copy)]
struct Address {
    key: Hash,
    private: Option<Hash>,
}

struct Lookup {
    /// Where the result is, or would be as far as that is known.
    key: Hash,
    entry: Option<Arc<[u8]>>,
    clock: Option<Clock>,
}

/// What to store after a load, each with its key. The result is last.
type Entries = Vec<(Hash, Arc<[u8]>)>;

impl Results {
    /// While Redis cannot be reached, nothing is found, and without its clock nothing is kept.
    async fn get(&self, key: Hash) -> Lookup {
        let (entry, clock) = match &self.shared {
            Some(shared) => shared
                .get(&key)
                .await
                .map_or((None, None), |(entry, clock)| (entry.map(Into::into), Some(clock))),
            None => (self.local.get(&key), None),
        };
        Lookup { key, entry, clock }
    }

    async fn put(&self, entries: Entries, since: Instant, clock: Option<Clock>) {
        for (key, entry) in entries {
            match (&self.shared, clock) {
                (Some(shared), Some(clock)) => shared.put(key, &entry, since, clock).await,
                (Some(_), None) => {}
                (None, _) => self.local.put(key, entry, since),
            }
        }
    }
}

#[async_trait]
impl Interceptor for Cached {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let private = self.key.private_part(&call);
        let key = self.key.of(&call);
        // What advice does depends on the call that it is around.
        let key = if call.is_advice() {
            None
        } else {
            self.current_key(key, &call.caller).await
        };
        let Some(key) = key else {
            self.gets[0].fetch_add(1, Ordering::Relaxed);
            return call.proceed().await;
        };
        let address = Address { key, private };
        let reader = self.reader(&call.bean, &call.caller);
        let lookup = self.look_up(address, reader).await;
        if let Some(values) = self.hit(lookup.entry.as_deref(), reader).await {
            return Ok(call.reply_with(values));
        }
        let unit = match call.caller.units() {
            [] => return self.load_once(call, address, lookup).await,
            [unit] => unit.clone(),
            // It could be rolled back with either.
            _ => return self.load(call, address).await.0,
        };
        // What a transaction reads may not be committed, so no other call can share its load.
        let (outcome, entries) = self.load(call, address).await;
        if let Some(entries) = entries {
            let results = self.results.clone();
            let since = unit.began;
            let bytes = entries.iter().map(|(_, entry)| entry.len()).sum();
            _ = unit.defer(Phase::AfterCommit, bytes, async move |_| {
                results.put(entries, since, lookup.clock).await;
                Ok(())
            });
        }
        outcome
    }
}

impl Cached {
    fn reader<'a>(&'a self, bean: &'a Bean, caller: &'a Caller) -> Reader<'a> {
        Reader {
            bean,
            caller,
            signatures: &self.signatures,
        }
    }

    /// Each eviction in the log gives a key a new place. There is none while one is under way, or the log cannot be read.
    async fn current_key(&self, key: Hash, caller: &Caller) -> Option<Hash> {
        let Some(log) = &self.log else {
            return Some(key);
        };
        let version = log.version(caller, &self.name, bucket_of(&key)).await.ok()??;
        Some(derive_key(&key, &version.to_le_bytes()))
    }

    async fn look_up(&self, address: Address, reader: Reader<'_>) -> Lookup {
        let first = self.results.get(address.key).await;
        let Some(index) = first.entry.as_deref().and_then(Index::decode) else {
            return first;
        };
        let known = BTreeMap::new();
        match index.key_of_result(&address.key, address.private, &known, reader).await {
            Some(key) => self.results.get(key).await,
            None => Lookup { entry: None, ..first },
        }
    }

    /// Changes the response as the load did. If that fails, as outside a request, the function has to be called after all.
    async fn hit(&self, entry: Option<&[u8]>, reader: Reader<'_>) -> Option<Values> {
        let result = CachedResult::decode(entry?)?;
        for change in &result.changes {
            reader.repeat(change).await?;
        }
        self.gets[1].fetch_add(1, Ordering::Relaxed);
        Some(Values::of_bytes(result.values))
    }

    /// Gives the outcome, and what may be kept of it.
    async fn load(&self, mut call: Call, address: Address) -> (Result<Reply, Failure>, Option<Entries>) {
        self.gets[0].fetch_add(1, Ordering::Relaxed);
        let bean = call.bean.clone();
        let caller = call.caller.clone();
        let recorder = Arc::new(Recorder::new());
        call.caller = caller.clone().observed_by(recorder.clone());
        let course = call.caller.follow();
        let reply = match call.proceed().await {
            Ok(reply) if !reply.is_err() && !course.has(Happening::RolledBack) => reply,
            outcome => return (outcome, None),
        };
        let Recording { inputs, changes } = match recorder.finish() {
            Ok(recording) => recording,
            Err(reason) => {
                self.warn_once(reason);
                return (Ok(reply), None);
            }
        };
        let values = reply.values.bytes();
        // Another request would not know the message for what it is, and would pass it on to its client.
        if caller.quotes_a_database(values) {
            return (Ok(reply), None);
        }
        let Some(result) = (CachedResult { changes, values }).encode() else {
            return (Ok(reply), None);
        };
        let entries = self.place(result, address, &inputs, self.reader(&bean, &caller)).await;
        (Ok(reply), entries)
    }

    async fn place(
        &self,
        result: Arc<[u8]>,
        address: Address,
        inputs: &BTreeMap<Input, Hash>,
        reader: Reader<'_>,
    ) -> Option<Entries> {
        if inputs.is_empty() && address.private.is_none() {
            return Some(vec![(address.key, result)]);
        }
        let mut entries = Entries::new();
        let stored = self.results.get(address.key).await.entry;
        // A stored index is never written again, since an eviction may remove it at any time.
        let index = match stored.as_deref().and_then(Index::decode) {
            Some(index) if index.covers(inputs) => index,
            replaced => {
                let index = Index::new(inputs, replaced);
                entries.push((address.key, index.encode()?));
                index
            }
        };
        let key = index
            .key_of_result(&address.key, address.private, inputs, reader)
            .await?;
        entries.push((key, result));
        Some(entries)
    }

    fn warn_once(&self, Unrepeatable(reason): Unrepeatable) {
        if !self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "A call of {} is not cached, since it {reason}. Move `cache` to a function further in that does not",
                self.subject
            );
        }
    }

    /// Waits for the load of a key that is under way, or else gives the place in a new one.
    async fn join_load(&self, key: Hash, bean: &Bean, caller: &Caller) -> (Arc<Load>, Option<Held>) {
        let mut own = None;
        let load = self.results.local.load(key, || {
            let gate = Gate::new(&format!("the load of {}", self.subject).into(), 1);
            own = gate.try_enter(caller);
            Arc::new(Load {
                gate,
                began: Instant::now(),
                result: OnceLock::new(),
            })
        });
        if own.is_none() {
            // If that call fails, or waits for this one, this one goes on by itself.
            drop(load.gate.enter(caller, caller.deadline_for(bean)).await);
        }
        (load, own)
    }

    async fn load_once(&self, call: Call, address: Address, missed: Lookup) -> Result<Reply, Failure> {
        let reader = self.reader(&call.bean, &call.caller);
        let mut key = missed.key;
        let (load, _place) = loop {
            let (load, place) = self.join_load(key, &call.bean, &call.caller).await;
            // Only Redis knows whether another replica has made that load stale.
            let lookup = match load.result.get().filter(|_| self.results.shared.is_none()) {
                Some(result) => Lookup {
                    key,
                    entry: Some(result.clone()),
                    clock: None,
                },
                None => self.look_up(address, reader).await,
            };
            if let Some(values) = self.hit(lookup.entry.as_deref(), reader).await {
                return Ok(call.reply_with(values));
            }
            // If that load has shown what results depend on, this call can still share one with those that are like it.
            if place.is_some() || key != address.key || lookup.key == key {
                break (load, place);
            }
            key = lookup.key;
        };
        let began = Instant::now();
        let (outcome, entries) = self.load(call, address).await;
        if let Some(entries) = entries {
            let for_waiting = entries.last().filter(|(placed, _)| *placed == key).cloned();
            self.results.put(entries, began, missed.clock).await;
            if let Some((_, result)) = for_waiting {
                _ = load.result.set(result);
            }
        }
        outcome
    }
}
