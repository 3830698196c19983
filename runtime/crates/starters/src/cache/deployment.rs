//! What the caches need to know of the application as a whole.

use std::collections::HashSet;
use std::sync::Arc;

use blake3::{Hash, Hasher};

use super::inputs::Signatures;
use super::name_of;
use wasmboot_core::context::{Context, Function};

pub(super) struct Deployment {
    /// Of the beans' code, queries and configuration, and of the messages, any of which a result may show.
    pub digest: Hash,
    pub signatures: Arc<Signatures>,
    /// The caches from which another replica may evict what this one has kept.
    evicted_by_replicas: HashSet<String>,
    /// False while only the extensions and what they need are planned.
    is_complete: bool,
}

impl Deployment {
    pub fn of(context: &Context, is_complete: bool) -> Self {
        let functions = || context.beans().flat_map(Function::all_of);
        let evicted: HashSet<&str> = functions()
            .flat_map(|function| &function.settings.evict)
            .map(|evict| evict.0.name.as_str())
            .collect();
        let names = functions().filter_map(|function| {
            let settings = &function.settings.cache.as_ref()?.0;
            (!settings.each_replica).then(|| name_of(function, settings))
        });
        Self {
            digest: digest(context),
            signatures: Signatures::of(context),
            evicted_by_replicas: names.filter(|name| evicted.contains(name.as_str())).collect(),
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
        let components = Vec::from_iter(definition.bodies.iter().map(|body| body.binary.digest.to_string()));
        let queries = Function::all_of(bean).filter_map(|function| function.settings.query.as_ref());
        let queries = Vec::from_iter(queries.map(|query| query.as_str()));
        let config = Vec::from_iter(definition.config.entries());
        _ = serde_json::to_writer(&mut hasher, &(bean.name(), components, queries, config));
    }
    _ = serde_json::to_writer(&mut hasher, &context.all_messages());
    hasher.finalize()
}
