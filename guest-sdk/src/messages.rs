//! Texts from the application's message bundles.

use std::fmt::Display;

use crate::host::wasmboot::context::messages;

/// A message in the request's locale, or else the default one, with `{0}`, `{1}` and so on replaced.
/// A message that no bundle has is its key.
///
/// ```no_run
/// let text = wasmboot_sdk::messages::get("cart.added", &[&2, &"Green tea"]);
/// ```
pub fn get(key: &str, arguments: &[&dyn Display]) -> String {
    find(key, arguments, None).unwrap_or_else(|| key.to_owned())
}

/// A message in a locale such as `de-CH`, if a bundle has it.
pub fn find(key: &str, arguments: &[&dyn Display], locale: Option<&str>) -> Option<String> {
    let arguments: Vec<String> = arguments.iter().map(ToString::to_string).collect();
    messages::get(key, &arguments, locale)
}
