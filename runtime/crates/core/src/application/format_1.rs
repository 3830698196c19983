//! The settings' part in the migration from format 1, which `files::format_1` describes. Each upgrade step that is a
//! property is added at the lowest rank, so that a stored application behaves as it did, and can still be configured.

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{Environment, Inputs, Kind, Source, View};

pub(super) fn add_upgrade_steps(
    environment: &mut Environment,
    inputs: &Inputs,
    is_tenant: bool,
) -> Result<(), Problem> {
    let policy = &inputs.policy;
    let is_manifest_old = policy.is_format_1(&inputs.manifest);
    if !is_manifest_old && !inputs.overlay.as_deref().is_some_and(|path| policy.is_format_1(path)) {
        return Ok(());
    }
    let view = environment.trusted();
    // A tenant of format 1 may overlay a newer template, whose own settings follow the new rules.
    let is_old = |key: &str| is_manifest_old || is_set_in_format_1(view, key);
    let mut steps = Vec::new();
    if is_old("app.datasource.migrations") {
        // Its migrations were sent as they are written, and those in subfolders were not applied.
        steps.push(("app.migrations.replace-placeholders", "false"));
        steps.push(("app.migrations.exclude", "*"));
    }
    if is_tenant {
        // A tenant cannot be given the setting that would move its buckets.
        steps.push(("app.keyvalue.ignore", "*"));
    } else {
        // Its keys in Redis begin with this name.
        steps.push(("app.name", "application"));
    }
    let text = |key: &str| {
        view.at(key)
            .value()
            .map(|found| found.property.text.clone())
            .filter(|text| !text.is_empty())
    };
    if !is_tenant && text("app.redis.url").is_some() && text("app.keyvalue.datasource").is_none() {
        // Its replicas share their buckets there, also while those are empty.
        steps.push(("app.keyvalue.store", "redis"));
    }
    let is_named = is_set_in_format_1(view, "app.name") && text("app.name").is_some_and(|name| name != "application");
    if !is_tenant && is_named && text("app.redis.url").is_some() && text("app.redis.prefix").is_none() {
        // It has never used the keys with this prefix, so they belong to another application.
        steps.push(("app.keyvalue.ignore", "redis:application:"));
    }
    if !is_tenant && view.at("tenants").exists() {
        steps.push(("tenants.route", "path"));
    }
    if view.at("app.security.jwt.jwks").exists() && is_old("app.security.jwt.jwks") {
        // A key set over plain HTTP gets a warning in place of the refusal.
        steps.push(("app.security.jwt.allow-insecure-jwks", "true"));
    }
    let pairs = steps.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned()));
    let source = Source::from_pairs("the upgrade from format 1", Kind::Inline, pairs, policy)?;
    environment.add_weakest(source);
    Ok(())
}

fn is_set_in_format_1(view: View<'_>, key: &str) -> bool {
    let place = view.at(key).value().map(|found| &found.property.place);
    place.is_some_and(|place| view.policy().is_format_1(place.folder()))
}
