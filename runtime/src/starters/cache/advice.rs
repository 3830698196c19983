//! The interceptors of `cache` and `evict`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use blake3::Hash;
use tokio::time::Instant;

use super::Stores;
use super::key::Key;
use super::shared::{Clock, SharedCache, SharedEviction, SharedStore};
use super::store::{Eviction, Load, Store};
use crate::context::{Call, Failure, Gate, Happening, Interceptor, Reply, lock};
use crate::plan::advice::Phase;
use crate::sandbox::Values;

pub(super) struct Cached {
    pub name: String,
    /// Its function, for messages.
    pub subject: String,
    pub key: Key,
    pub results: Results,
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

pub(super) struct Evicting {
    pub name: String,
    /// `None` is all.
    pub key: Option<Key>,
    pub all: Stores,
    pub shared: Option<SharedCache>,
}

/// They end once the call and all its transactions have.
struct Evictions(Vec<Eviction>, Option<SharedEviction>);

impl Results {
    /// While Redis cannot be reached, nothing is found, and without its clock nothing is kept.
    async fn get(&self, key: &Hash) -> (Option<Arc<[u8]>>, Option<Clock>) {
        match &self.shared {
            Some(shared) => shared
                .get(key)
                .await
                .map_or((None, None), |(result, clock)| (result.map(Into::into), Some(clock))),
            None => (self.local.get(key), None),
        }
    }

    async fn put(&self, key: Hash, result: Arc<[u8]>, since: Instant, clock: Option<Clock>) {
        match (&self.shared, clock) {
            (Some(shared), Some(clock)) => shared.put(key, &result, since, clock).await,
            (Some(_), None) => {}
            (None, _) => self.local.put(key, result, since),
        }
    }
}

#[async_trait]
impl Interceptor for Cached {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let key = self.key.of(&call);
        if self.key.has_principal() {
            call.caller.note(Happening::RolesChecked);
        }
        let (found, clock) = self.results.get(&key).await;
        if let Some(result) = found {
            return Ok(self.hit(&call, &result));
        }
        let unit = match call.caller.units() {
            [] => return self.load_once(call, key, clock).await,
            [unit] => unit.clone(),
            // It could be rolled back with either.
            _ => return self.load(call).await.0,
        };
        // What a transaction reads may not be committed, so no other call can share its load.
        let (outcome, kept) = self.load(call).await;
        if let Some(result) = kept {
            let (results, since) = (self.results.clone(), unit.began);
            _ = unit.defer(Phase::AfterCommit, result.len(), async move |_| {
                results.put(key, result, since, clock).await;
                Ok(())
            });
        }
        outcome
    }
}

impl Cached {
    fn hit(&self, call: &Call, result: &[u8]) -> Reply {
        self.gets[1].fetch_add(1, Ordering::Relaxed);
        call.reply_with(Values::of_bytes(result))
    }

    /// Gives the outcome, and what may be kept of it.
    async fn load(&self, mut call: Call) -> (Result<Reply, Failure>, Option<Arc<[u8]>>) {
        self.gets[0].fetch_add(1, Ordering::Relaxed);
        let (course, outcome) = (call.caller.follow(), call.proceed().await);
        let is_private = course.has(Happening::RolesChecked) && !self.key.has_principal();
        if is_private && !self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "The results of {} are not kept, since it calls what depends on the principal. To keep them for each user, add \"@principal\" to its `cache.key`",
                self.subject
            );
        }
        let fit = outcome.as_ref().ok().filter(|reply| {
            !reply.is_err() && !is_private && !course.has(Happening::RolledBack) && !course.has(Happening::TenantAsked)
        });
        let kept = fit.map(|reply| reply.values.bytes().into());
        (outcome, kept)
    }

    async fn load_once(&self, call: Call, key: Hash, clock: Option<Clock>) -> Result<Reply, Failure> {
        let (caller, mut own) = (call.caller.clone(), None);
        let load = self.results.local.load(key, || {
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
        // Only Redis knows whether another replica has made that load stale.
        let found = match load.result.get().filter(|_| self.results.shared.is_none()) {
            Some(result) => Some(result.clone()),
            None => self.results.get(&key).await.0,
        };
        if let Some(result) = found {
            return Ok(self.hit(&call, &result));
        }
        let (began, (outcome, kept)) = (Instant::now(), self.load(call).await);
        if let Some(result) = kept {
            self.results.put(key, result.clone(), began, clock).await;
            _ = load.result.set(result);
        }
        outcome
    }
}

impl Evictions {
    async fn release(self: Arc<Self>) -> Result<(), Failure> {
        if let Some(Self(_local, Some(shared))) = Arc::into_inner(self) {
            shared.end().await;
        }
        Ok(())
    }
}

#[async_trait]
impl Interceptor for Evicting {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let key = self.key.as_ref().map(|key| key.of(&call));
        let named = |cached: &&Arc<Cached>| cached.name == self.name;
        let local = lock(&self.all)
            .iter()
            .filter(named)
            .map(|cached| cached.results.local.evict(key))
            .collect();
        let mut evictions = Evictions(local, None);
        if let Some(shared) = &self.shared {
            // Going on without it would leave stale results for when Redis is back.
            evictions.1 = Some(
                shared
                    .evict(key)
                    .await
                    .map_err(|reason| call.fail(reason).coded("overloaded"))?,
            );
        }
        let evictions = Arc::new(evictions);
        for unit in call.caller.units() {
            let evictions = evictions.clone();
            unit.defer(Phase::AfterCompletion, 0, move |_| evictions.release())
                .map_err(|reason| call.fail(reason))?;
        }
        let outcome = call.proceed().await;
        evictions.release().await.and(outcome)
    }
}
