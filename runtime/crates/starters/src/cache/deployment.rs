//! What the caches need to know about the application as a whole.

use std::collections::HashSet;
use std::sync::Arc;

use blake3::{Hash, Hasher};

use super::imports::ImportSignatures;
use super::settings::CacheFunction;
use wasmboot_core::context::Context;

pub(super) struct Deployment {
    /// A digest of the beans' code, queries and configuration, and of the messages. A result may depend on any of them, so
    /// deployments share results in Redis only if it is equal.
    pub digest: Hash,
    pub signatures: Arc<ImportSignatures>,
    /// The caches from which another replica may evict what this one has stored.
    evicted_by_replicas: HashSet<String>,
    /// False while only the extensions and the beans that they need are planned.
    is_complete: bool,
}

impl Deployment {
    pub fn of(context: &Context, is_complete: bool) -> Self {
        let mut evicted = HashSet::new();
        let mut replicated = HashSet::new();
        for function in context.beans().flat_map(CacheFunction::of_bean) {
            evicted.extend(function.settings.evict.iter().map(|evict| evict.0.name.as_str()));
            if let Some(cache) = function.settings.cache().filter(|cache| !cache.0.each_replica) {
                replicated.insert(cache.0.name_for(function));
            }
        }
        Self {
            digest: digest(context),
            signatures: Arc::new(ImportSignatures::collect(context)),
            evicted_by_replicas: evicted.intersection(&replicated).map(|&name| name.to_owned()).collect(),
            is_complete,
        }
    }

    pub fn may_be_evicted_by_replicas(&self, cache: &str) -> bool {
        !self.is_complete || self.evicted_by_replicas.contains(cache)
    }
}

fn digest(context: &Context) -> Hash {
    let mut hasher = Hasher::new();
    for bean in context.beans() {
        let definition = &bean.definition;
        let components: Vec<_> = definition
            .bodies
            .iter()
            .map(|body| body.binary.digest.to_string())
            .collect();
        let queries: Vec<_> = CacheFunction::of_bean(bean)
            .filter_map(|function| function.settings.query.as_ref())
            .collect();
        let config = Vec::from_iter(definition.config.entries());
        _ = serde_json::to_writer(&mut hasher, &(bean.name(), components, queries, config));
    }
    _ = serde_json::to_writer(&mut hasher, &context.all_messages());
    hasher.finalize()
}
