//! Reports the evictions that could never find their results, which would then stay stale.

use std::collections::HashSet;
use std::sync::Arc;

use super::interceptor::CacheInterceptor;
use super::key::KeyGenerator;
use super::registry::CacheRegistry;
use super::settings::{CacheFunction, EvictSettings};
use wasmboot_config::diagnostics::{Problem, Problems, Severity, nearest};
use wasmboot_config::files::format_1;
use wasmboot_core::context::Context;

/// All caches must be registered.
pub(super) fn check_all(context: &Context, registry: &CacheRegistry, problems: &mut Problems) {
    let functions: Vec<_> = context.beans().flat_map(CacheFunction::of_bean).collect();
    let cached = registry.functions();
    for &function in &functions {
        for evict in &function.settings.evict {
            if cached.iter().any(|cached| cached.cache_name == evict.0.name) {
                let checked = check_key(function, &evict.0, &cached);
                problems.capture(checked.map_err(|problem| problem.at(&evict.place)));
            } else {
                let problem = no_such_cache(function, &evict.0.name, &functions).at(&evict.place);
                problems.push(format_1::downgrade_to_warning(problem));
            }
        }
    }
}

/// The cache may be turned off, or belong to a bean of another profile. So it is an error only if the name was probably
/// meant for a cache that the application has.
fn no_such_cache(function: CacheFunction<'_>, name: &str, functions: &[CacheFunction<'_>]) -> Problem {
    let evictions = functions.iter().flat_map(|function| &function.settings.evict);
    let evicted: HashSet<_> = evictions.map(|evict| evict.0.name.as_str()).collect();
    let caches = || {
        functions
            .iter()
            .filter_map(|&function| Some((function, &function.settings.cache()?.0)))
    };
    let near = nearest(name, caches().map(|(function, cache)| cache.name_for(function)));
    let never_renewed = caches().find(|(function, cache)| {
        cache.name.is_none() && cache.ttl.0.is_zero() && !evicted.contains(cache.name_for(*function))
    });
    let is_declared = functions.iter().any(|&function| {
        let cache = function.settings.declared_cache();
        cache.is_some_and(|cache| cache.name_for(function) == name)
    });

    let message = format!("{function} evicts from `{name}`, and there is no such cache");
    let problem = Problem::warning("no-such-cache", message);
    match (near, never_renewed) {
        (Some(near), _) if !is_declared => problem
            .with_severity(Severity::Error)
            .fix(format!("did you mean `{near}`?")),
        (_, Some((cached, _))) if !is_declared => problem
            .with_severity(Severity::Error)
            .note(format!("nothing evicts the results of {cached}"))
            .fix("give that function a `cache.name`, which is otherwise its bean's name"),
        _ => problem.fix("give a function `cache.name`, which is otherwise its bean's name"),
    }
}

fn check_key(
    function: CacheFunction<'_>,
    settings: &EvictSettings,
    cached: &[Arc<CacheInterceptor>],
) -> Result<(), Problem> {
    // A key that is wrong in itself has been reported where the interceptor was made.
    let Ok(Some(key)) = KeyGenerator::for_eviction(function, settings) else {
        return Ok(());
    };
    let evicted_by = key.key_type();
    for cached in cached.iter().filter(|cached| cached.cache_name == settings.name) {
        let cached_by = cached.key.key_type();
        if cached_by != evicted_by {
            let other = &cached.function;
            let message = format!("{function} evicts by the key {evicted_by}, and {other} is cached by {cached_by}");
            return Err(Problem::error("type-mismatch", message)
                .fix("give both the same kind of `key`, give the caches different names, or evict without a key"));
        }
    }
    Ok(())
}
