//! The function keys `cache` and `evict`.

use std::num::NonZeroU32;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Located, Shorthand, Size, uniform};
use wasmboot_core::context::Function;

pub(super) type CacheFunction<'a> = Function<'a, CacheFunctionSettings>;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CacheFunctionSettings {
    /// Caches its results, except errors. It may be just `true`.
    cache: Option<Located<Shorthand<CacheSettings>>>,
    /// The cached results that a call makes stale. A single value is the cache's name.
    pub(super) evict: Vec<Located<Shorthand<EvictSettings>>>,
    /// The data starter checks and documents this key. It is read here because results depend on it.
    #[schemars(skip)]
    pub(super) query: Option<String>,
    /// The web starter checks and documents this key. It is read here to find the parameters that identify a caller.
    #[schemars(skip)]
    params: IndexMap<String, Shorthand<ParameterSource>>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct ParameterSource {
    from: String,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CacheSettings {
    /// `false` turns it off.
    pub enabled: bool,
    /// The name by which `evict` refers to it. Several functions may share one. The default is the bean's name.
    pub name: Option<String>,
    /// The parts of a result's key: parameters, fields such as `order.id`, `@principal` and `@locale`. The default is all
    /// parameters. What the call reads of its caller and its request counts as well.
    pub key: Option<Vec<Located<String>>>,
    /// How long a result is cached. 0 is no limit.
    pub ttl: Duration,
    /// The maximum number of results. The least recently used are removed first.
    pub max_entries: NonZeroU32,
    /// The maximum size of all its results. The bean's `limits.memory` bounds it too.
    pub max_size: Size,
    /// Stores its results only in this process, where other replicas' evictions do not reach them. A hit then needs no server.
    pub each_replica: bool,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            name: None,
            key: None,
            ttl: Duration::default(),
            max_entries: const { NonZeroU32::new(10_000).unwrap() },
            max_size: Size(16 << 20),
            each_replica: false,
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct EvictSettings {
    /// The cache's name.
    pub name: String,
    /// The key of the one result to evict, as in `cache.key`. The default is to evict all.
    pub key: Option<Vec<Located<String>>>,
}

impl CacheFunctionSettings {
    /// The cache's settings, unless it is turned off.
    pub(super) fn cache(&self) -> Option<&Located<Shorthand<CacheSettings>>> {
        self.cache.as_ref().filter(|cache| cache.0.enabled)
    }

    /// The cache's settings, even if it is turned off.
    pub(super) fn declared_cache(&self) -> Option<&CacheSettings> {
        self.cache.as_ref().map(|cache| &cache.0)
    }

    /// The names of the parameters that come from the principal, a header or a cookie.
    pub(super) fn identifying_parameters(&self) -> impl Iterator<Item = &str> {
        self.params.iter().filter_map(|(name, source)| {
            let from = uniform(source.0.from.trim());
            ["principal", "header", "cookie"]
                .contains(&&*from)
                .then_some(name.as_str())
        })
    }
}

impl CacheSettings {
    pub(super) fn name_for<'a>(&'a self, function: CacheFunction<'a>) -> &'a str {
        self.name.as_deref().unwrap_or(function.bean.name())
    }
}
