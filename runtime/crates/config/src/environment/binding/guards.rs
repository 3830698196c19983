//! The keys that protect something, or that decide where data are kept. A mistake in one would fail open, so what is
//! only a warning or a default for other keys is an error for these.

use std::collections::HashSet;

use crate::diagnostics::{Lookalike, Problem};
use crate::environment::key::{index, uniform};
use crate::environment::{Found, Key, Kind, View};
use crate::files::format_1;

/// Calls `test` with a key's uniform elements, without the positions in lists.
fn key_matches(key: &Key, test: impl Fn(&[&str]) -> bool) -> bool {
    let elements = key.uniform();
    let named = elements.iter().filter(|element| index(element).is_none());
    test(&Vec::from_iter(named.map(String::as_str)))
}

/// Whether an unknown key in a table is an error in every source. `meant` is the known key that it is nearest to.
pub(super) fn is_misspelt_guard(table: &Key, meant: Option<&str>) -> bool {
    const GUARDS: [&str; 19] = [
        "address",
        "cors",
        "csrf",
        "datasource",
        "datasources",
        "filter",
        "frame-ancestors",
        "limits",
        "openapi",
        "profile",
        "profiles",
        "read-only",
        "redis",
        "session",
        "ssl",
        "trusted-headers",
        "trusted-proxies",
        "validate",
        "when",
    ];
    key_matches(table, |table| match table {
        ["tenants", .., "allow" | "limits"] | ["beans", _, "allow", "files", _] | ["server", "openapi"] => true,
        [
            "app",
            "datasource" | "datasources" | "keyvalue" | "profiles" | "redis",
            ..,
        ]
        | ["server", "cors" | "limits" | "session" | "ssl", ..]
        | ["management", "endpoint" | "endpoints" | "server", ..]
        | ["beans", .., "filter" | "limits" | "validate" | "when"]
        | ["tenants", ..] => meant.is_some(),
        _ => meant.is_some_and(|meant| GUARDS.contains(&meant)),
    })
}

/// Whether a key says who may call something, here or in another framework: `roles`, `secured`, `pre-authorize`.
fn is_about_access(name: &str) -> bool {
    const STEMS: [&str; 7] = [
        "authenticat",
        "authori",
        "deny",
        "permission",
        "protect",
        "role",
        "secur",
    ];
    let name = uniform(name);
    ["access", "auth"].contains(&name.as_str()) || STEMS.iter().any(|stem| name.contains(stem))
}

/// Whether a key below a bean or a function would restrict it.
pub fn asks_for_protection(key: &[String]) -> bool {
    const GUARDS: [&str; 7] = ["csrf", "filter", "limits", "profile", "readonly", "validate", "when"];
    let names = key.iter().map(|element| uniform(element));
    let mut own = names.take_while(|name| !["annotations", "config", "settings"].contains(&name.as_str()));
    own.any(|name| GUARDS.contains(&name.as_str()) || is_about_access(&name))
}

/// Whether an unknown key is another tool's name for a guard, and so an error in every source.
pub(super) fn is_foreign_guard_name(table: &Key, name: &str) -> bool {
    const ADDRESSES: [&str; 8] = [
        "addr",
        "bind",
        "bindaddress",
        "host",
        "hostname",
        "ip",
        "listen",
        "listenaddress",
    ];
    let name = uniform(name);
    key_matches(table, |table| match table {
        ["beans", ..] | ["app", "advice"] => is_about_access(&name) || ["disabled", "enabled"].contains(&name.as_str()),
        ["server"] | ["management", "server"] => ADDRESSES.contains(&name.as_str()),
        ["management"] => ["address", "port"].contains(&name.as_str()),
        _ => false,
    })
}

/// Whether a key must not come from an empty variable. An empty password, secret or token is refused wherever it comes
/// from, and so is not among these.
fn needs_a_value(key: &[&str]) -> bool {
    match key {
        ["app", "security", "users" | "systemroles", ..] | ["app", "security", "jwt", "secret"] => false,
        ["app", "name"]
        | ["app", "data", "folder"]
        | ["app", "datasource", "url"]
        | ["app" | "tenants", .., "datasources", _, "url"]
        | ["app", "redis", "url" | "prefix"]
        | ["app", "keyvalue" | "security", ..]
        | ["app", "config", "activate", "onprofile"]
        | ["server", "ssl", ..]
        | ["server", "session", "cookie", "secure" | "samesite"]
        | ["management", "server", ..]
        | ["management", "endpoints", "web", "exposure", "exclude"]
        | ["tenants", "domain" | "route"]
        | ["tenants", .., "limits", _]
        | ["beans", .., "datasource" | "profile" | "readonly"]
        | ["app" | "beans", .., "roles"] => true,
        _ => false,
    }
}

/// Whether an empty value leaves the default. These keys are paths and names, whose types would accept an empty text.
pub(super) fn is_unset_when_empty(key: &Key) -> bool {
    key_matches(key, |key| {
        matches!(
            key,
            ["app", "banner", "location"]
                | ["app", "security", "jwt", "jwks" | "issuer" | "audience"]
                | ["server", "templates"]
                | ["server", "static" | "multipart", "location"]
                | ["server", "ssl", _]
                | ["logging", "file", "name"]
                | ["management", "health", "diskspace", "path"]
                | ["tenants", "dir" | "template" | "domain"]
        )
    })
}

/// A path or a name with a character that cannot be seen matches nothing, even if it is in quotes. A rule with one would
/// guard nothing.
pub(super) fn refuse_invisible(key: &Key, found: Found<'_>, text: &str) -> Result<(), Problem> {
    let is_name = |key: &[&str]| match key {
        [.., "password" | "secret" | "token"] => false,
        ["app" | "server" | "management" | "tenants", ..] => true,
        [.., last] => [
            "exclude", "filter", "mount", "paths", "prefix", "profile", "roles", "route",
        ]
        .contains(last),
        [] => false,
    };
    match Lookalike::all(text).find(Lookalike::is_invisible) {
        Some(invisible) if key_matches(key, is_name) => {
            let problem = Problem::error(
                "lookalike-character",
                format!("`{key}` has {}", invisible.description()),
            );
            Err(format_1::downgrade_to_warning(
                problem.at(&found.property.place).fix(invisible.fix()),
            ))
        }
        _ => Ok(()),
    }
}

/// An empty variable is nearly always a secret that was not mounted, or a mistake in a script. `text` is the resolved
/// value of `found`.
pub(super) fn refuse_empty_variable<'a>(
    view: View<'a>,
    key: &Key,
    found: Found<'a>,
    text: &str,
) -> Result<(), Problem> {
    let is_url = key.elements().last().is_some_and(|last| last == "url");
    let is_truncated_url = is_url && text.ends_with([':', '/']) && found.property.text.ends_with('}');
    if !(text.trim().is_empty() || is_truncated_url) || !key_matches(key, needs_a_value) {
        return Ok(());
    }
    let Some(variable) = find_empty_variable(view, found) else {
        return Ok(());
    };
    let name = &variable.property.name;
    let problem = Problem::error("empty-variable", format!("`{key}` comes from `{name}`, which is empty"));
    let mut problem = problem.at(&variable.property.place);
    if !std::ptr::eq(variable.property, found.property) {
        problem = problem.note(format!("{} refers to it", found.property.place));
    }
    let fix =
        format!("give `{name}` a value; to get the default, do not set it at all, and refer to it as ${{{name}:}}");
    Err(format_1::downgrade_to_warning(problem.fix(fix)))
}

/// A mounted secret counts as a variable.
fn find_empty_variable<'a>(view: View<'a>, found: Found<'a>) -> Option<Found<'a>> {
    let mut pending = vec![found];
    let mut seen = HashSet::new();
    while let Some(found) = pending.pop() {
        if matches!(found.source.kind, Kind::Variables | Kind::Tree) && found.property.text.trim().is_empty() {
            return Some(found);
        }
        let unseen = found.property.placeholder_keys().filter(|key| seen.insert(*key));
        pending.extend(unseen.filter_map(|key| view.at(key).value()));
    }
    None
}
