//! `cache` keeps a function's results, and `evict` forgets them.
//!
//! A result is kept only once the transaction that it was read in has committed, and only if no eviction of its
//! key was under way between that transaction's beginning and then. So no call sees one that an ended write made stale.
//!
//! A load's `recording` has what it read of the principal, the locale, the request and the session. Its result is given only
//! to calls for which those `inputs` are the same.

mod advice;
mod deployment;
mod entry;
mod eviction;
mod inputs;
mod key;
mod recording;
mod shared;
mod store;

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use advice::{Cached, Results};
use deployment::Deployment;
use eviction::Evicting;
pub use eviction::{EvictionLog, LogEntry};
use key::Key;
use shared::SharedCache;
use store::{Bounds, Store};

use crate::redis::Redis;
use wasmboot_config::diagnostics::{Problem, nearest, quoted_list};
use wasmboot_config::environment::{Located, Shorthand};
use wasmboot_core::context::{Context, Function, Measure, Meter, Position, Reading, Replication, Round, Service, lock};
use wasmboot_core::plan::advice::{CacheSettings, EvictSettings};

/// All of a context's cached functions.
type Stores = Arc<Mutex<Vec<Arc<Cached>>>>;

const GETS: Meter = Meter::new(
    "cache.gets",
    "",
    "The calls that a cache has answered, and those that it has not.",
);
const SIZE: Meter = Meter::new(
    "cache.size",
    "",
    "The results that a cache has in this process's memory.",
);

pub struct Caches {
    all: Stores,
    redis: Option<Arc<Redis>>,
    /// Never beside Redis.
    log: Option<Arc<dyn EvictionLog>>,
}

impl Service for Caches {
    fn measure(&self, readings: &mut Vec<Reading>) {
        let all = lock(&self.all);
        for name in BTreeSet::from_iter(all.iter().map(|cached| cached.name.as_str())) {
            let sum = |of: &dyn Fn(&Cached) -> u64| {
                all.iter()
                    .filter(|cached| cached.name == name)
                    .map(|cached| of(cached))
                    .sum::<u64>() as f64
            };
            for (at, result) in ["miss", "hit"].into_iter().enumerate() {
                readings.push(GETS.reading(
                    &[("cache", name), ("result", result)],
                    Measure::Count(sum(&|cached| cached.gets[at].load(Ordering::Relaxed))),
                ));
            }
            readings.extend(self.redis.is_none().then(|| {
                SIZE.reading(
                    &[("cache", name)],
                    Measure::Level(sum(&|cached| cached.results.local.count())),
                )
            }));
        }
    }

    fn replicate(&self, _: &Context, replication: &mut Replication) {
        let all = lock(&self.all);
        let local = all
            .iter()
            .filter(|cached| cached.log.is_none() && cached.results.shared.is_none());
        let names = BTreeSet::from_iter(local.map(|cached| &cached.name));
        if !names.is_empty() {
            let until = if self.redis.is_none() {
                ", until `app.redis.url` is set"
            } else {
                ""
            };
            replication
                .local
                .push(format!("results in the caches {}{until}", quoted_list(names)));
        }
    }

    fn plan(&self, round: &mut Round<'_>) {
        let context = round.context;
        let is_last = round.is_last;
        let deployment = LazyCell::new(|| Deployment::of(context, is_last));
        for function in round.functions() {
            for settings in &function.settings.evict {
                if let Some(mut advice) = round.keep(function.bean, self.evicting(function, settings)) {
                    advice.log = self.log_for(&advice.name, &deployment);
                    round.advise(
                        function.bean,
                        function.id,
                        Position::Cache,
                        format!("evict {}", advice.name),
                        Arc::new(advice),
                    );
                }
            }
            let Some(settings) = &function.settings.cache else {
                continue;
            };
            if let Some(advice) = round.keep(
                function.bean,
                self.cached(function, &settings.0, &deployment)
                    .map_err(|problem| problem.at(&settings.place)),
            ) {
                lock(&self.all).push(advice.clone());
                round.advise(
                    function.bean,
                    function.id,
                    Position::Cache,
                    format!("cache {}", advice.name),
                    advice,
                );
            }
        }
        for function in context.beans().filter(|_| is_last).flat_map(Function::all_of) {
            let problems = function
                .settings
                .evict
                .iter()
                .filter_map(|settings| self.check(function, settings).err());
            round.problems.extend(problems);
        }
    }
}

fn name_of(function: Function<'_>, settings: &CacheSettings) -> String {
    settings.name.clone().unwrap_or_else(|| function.bean.name().to_owned())
}

impl Caches {
    pub fn new(redis: Option<Arc<Redis>>, log: Option<Arc<dyn EvictionLog>>) -> Self {
        Self {
            all: Stores::default(),
            log: log.filter(|_| redis.is_none()),
            redis,
        }
    }

    fn log_for(&self, cache: &str, deployment: &Deployment) -> Option<Arc<dyn EvictionLog>> {
        let log = self
            .log
            .clone()
            .filter(|_| deployment.may_be_evicted_by_replicas(cache))?;
        log.prepare();
        Some(log)
    }

    fn cached(
        &self,
        function: Function<'_>,
        settings: &CacheSettings,
        deployment: &Deployment,
    ) -> Result<Arc<Cached>, Problem> {
        function.refuse_handles("cache")?;
        let most_bytes = settings
            .max_size
            .0
            .min(function.bean.definition.settings.limits.memory.0);
        let name = name_of(function, settings);
        let bounds = Bounds {
            entries: settings.max_entries.get().into(),
            bytes: most_bytes,
            ttl: settings.ttl.0,
        };
        let written_key = settings
            .key
            .as_ref()
            .map(|parts| Vec::from_iter(parts.iter().map(|part| part.as_str())));
        let identity = format!(
            "{} {} {} {} {:?} {written_key:?}",
            entry::FORMAT,
            deployment.digest,
            function.bean.name(),
            function.bean.definition.world.label(function.id),
            function.signature().to_string()
        );
        let redis = self.redis.as_ref().filter(|_| !settings.each_replica);
        let shared = redis.map(|redis| Arc::new(SharedCache::new(redis, &name).store(&identity, bounds)));
        Ok(Arc::new(Cached {
            subject: function.to_string(),
            key: Key::new(function, settings.key.as_deref())?,
            results: Results {
                local: Store::new(bounds),
                shared,
            },
            log: if settings.each_replica {
                None
            } else {
                self.log_for(&name, deployment)
            },
            signatures: deployment.signatures.clone(),
            name,
            gets: Default::default(),
            has_warned: Default::default(),
        }))
    }

    fn evicting(
        &self,
        function: Function<'_>,
        settings: &Located<Shorthand<EvictSettings>>,
    ) -> Result<Evicting, Problem> {
        let key = settings
            .0
            .key
            .as_deref()
            .map(|parts| Key::new(function, Some(parts)))
            .transpose()?;
        Ok(Evicting {
            name: settings.0.name.clone(),
            key,
            all: self.all.clone(),
            shared: self
                .redis
                .as_ref()
                .map(|redis| SharedCache::new(redis, &settings.0.name)),
            log: None,
        })
    }

    /// Once all caches are known. An eviction that could never find its result would leave that stale.
    fn check(&self, function: Function<'_>, settings: &Located<Shorthand<EvictSettings>>) -> Result<(), Problem> {
        let (Evicting { name, key, .. }, all) = (self.evicting(function, settings)?, lock(&self.all));
        let mut named = all.iter().filter(|cached| cached.name == name).peekable();
        if named.peek().is_none() {
            let fix = nearest(&name, all.iter().map(|cached| cached.name.as_str())).map_or(
                "give a function `cache.name`, which is otherwise its bean's name".to_owned(),
                |near| format!("did you mean `{near}`?"),
            );
            return Err(Problem::warning(
                "no-such-cache",
                format!("{function} evicts from `{name}`, and there is no such cache"),
            )
            .at(&settings.place)
            .fix(fix));
        }
        match key.and_then(|key| Some((named.find(|cached| cached.key.to_string() != key.to_string())?, key))) {
            Some((cached, key)) => Err(Problem::error(
                "type-mismatch",
                format!(
                    "{function} evicts by the key {key}, and {} is cached by {}",
                    cached.subject, cached.key
                ),
            )
            .at(&settings.place)
            .fix("give both the same kind of `key`, give the caches different names, or evict without a key")),
            None => Ok(()),
        }
    }
}
