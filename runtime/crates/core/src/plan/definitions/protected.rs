//! The settings that a bean may not choose, neither in its own metadata nor as a post-processor.

use super::{BeanSettings, Schema};
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Source;

const PROTECTED_KEYS: [&str; 10] = [
    "source",
    "sources",
    "build",
    "factory",
    "role",
    "allow",
    "properties",
    "parent",
    "abstract",
    "aliases",
];

/// `subject` starts the message, as in "the metadata of `cart`".
pub(super) fn refuse_protected_keys(layer: &Source, subject: &str, schema: &Schema) -> Result<(), Problem> {
    let mut set = PROTECTED_KEYS
        .iter()
        .chain(&schema.manifest_only_keys)
        .filter_map(|key| Some((key, layer.at(key).key_place()?.0)));
    match set.next() {
        None => Ok(()),
        Some((key, place)) => Err(Problem::error(
            "refused",
            format!("{subject} sets `{key}`, which only a manifest may"),
        )
        .at(place)
        .fix("set it in the manifest, if you want it; no bean can choose a name, a source, a role or a grant")),
    }
}

/// Returns the key of the first limit that is higher in `asked` than in the manifests.
pub(super) fn raised_limit(asked: &BeanSettings, granted: &BeanSettings) -> Option<&'static str> {
    let timeout = |settings: &BeanSettings| {
        Some(settings.limits.timeout.0)
            .filter(|limit| !limit.is_zero())
            .unwrap_or(std::time::Duration::MAX)
    };
    let pool = |settings: &BeanSettings| (settings.pool.nominal_size(), settings.pool.max.is_none());
    let limits = [
        ("limits.memory", asked.limits.memory.0 > granted.limits.memory.0),
        ("limits.timeout", timeout(asked) > timeout(granted)),
        ("limits.handles", asked.limits.handles > granted.limits.handles),
        ("limits.queue", asked.limits.queue > granted.limits.queue),
        ("pool.max", pool(asked) > pool(granted)),
    ];
    limits.into_iter().find(|(_, is_raised)| *is_raised).map(|(key, _)| key)
}
