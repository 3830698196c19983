//! Reports tables and profiles that are probably misspelt. They would pass unnoticed, since any unknown table holds the
//! user's own properties.

use std::path::Path;

use wasmboot_config::diagnostics::{Problem, Problems, Severity, display_path, nearest};
use wasmboot_config::environment::{Cursor, Environment, Kind, View};
use wasmboot_config::files;

const TABLES: [&str; 6] = ["app", "beans", "server", "logging", "management", "tenants"];

/// In a misspelt table, these keys would leave something unprotected, or put the data elsewhere.
const PROTECTIVE_KEYS: [(&str, &str); 9] = [
    ("app", "security"),
    ("app", "advice"),
    ("app", "datasource"),
    ("app", "datasources"),
    ("app", "redis"),
    ("server", "ssl"),
    ("server", "session"),
    ("management", "token"),
    ("management", "server"),
];

/// The same for keys at any depth of a misspelt `beans`.
const PROTECTIVE_BEAN_KEYS: [&str; 2] = ["roles", "filter"];

pub(super) fn check_tables(view: View<'_>, problems: &mut Problems) {
    let written = view
        .root()
        .only(|source| matches!(source.kind, Kind::Manifest | Kind::File | Kind::Inline));
    for name in written.written_names() {
        if !TABLES.contains(&name) && !view.at("beans").named(name).exists() {
            problems.extend(check_table(view, name, &written.named(name)));
        }
    }
}

fn check_table(view: View<'_>, name: &str, table: &Cursor<'_>) -> Option<Problem> {
    let (subject, fix) = likely_mistake(view, name, table)?;
    let problem = Problem::warning("unknown-key", format!("wasmboot does not read {subject}"))
        .at(table.key_place().map(|(place, _)| place))
        .fix(fix);
    if loses_protection(name, table) {
        Some(files::format_1::downgrade_to_warning(
            problem.with_severity(Severity::Error),
        ))
    } else {
        Some(problem)
    }
}

fn loses_protection(name: &str, table: &Cursor<'_>) -> bool {
    if is_typo_of(name, "beans") {
        let is_protective = |element: &String| PROTECTIVE_BEAN_KEYS.contains(&element.as_str());
        let leaves = table.leaves();
        return leaves
            .iter()
            .any(|(key, _)| key.uniform().iter().skip(1).any(is_protective));
    }
    let mut keys = PROTECTIVE_KEYS.iter();
    keys.any(|(intended, key)| is_typo_of(name, intended) && table.child(key).exists())
}

/// Returns what wasmboot does not read and the fix, or `None` if the table is probably the user's own.
fn likely_mistake(view: View<'_>, name: &str, table: &Cursor<'_>) -> Option<(String, String)> {
    let is_in_manifest = table.key_place().is_some_and(|(_, kind)| kind == Kind::Manifest);
    let (subject, fix) = match name {
        "spring" if table.child("application").child("name").exists() => (
            "the table `spring`",
            "write `app` in place of `spring`, and `app.name` for `spring.application.name`",
        ),
        "spring" => ("the table `spring`", "write `app` in place of `spring`"),
        "scan" => ("`scan` here", "move it below [app]"),
        "port" if is_in_manifest && !view.at("server.port").exists() => ("`port` here", "move it below [server]"),
        _ => {
            let intended = TABLES.into_iter().find(|intended| is_typo_of(name, intended))?;
            // Many short names are one edit away from `app`, and `api` is a likely table of the user's.
            let is_short = name.len() <= 3;
            if is_short && (name == "api" || !loses_protection(name, table)) {
                return None;
            }
            // `tenant` is a likely name for a table of the user's.
            let has_tenants_keys = ["dir", "route", "template", "share"]
                .iter()
                .any(|key| table.child(key).exists());
            if intended == "tenants" && !has_tenants_keys {
                return None;
            }
            return Some((format!("the table `{name}`"), format!("did you mean `{intended}`?")));
        }
    };
    Some((subject.to_owned(), fix.to_owned()))
}

fn is_typo_of(name: &str, intended: &str) -> bool {
    strsim::osa_distance(&name.to_lowercase(), intended) == 1
}

/// Reports an active profile without a file, if another file was probably meant for it. `folder` is the manifest's.
pub(super) fn check_profiles(environment: &Environment, folder: &Path, problems: &mut Problems) {
    let active = &environment.profiles.active;
    if active.is_empty() {
        return;
    }
    let files = environment.policy.list(folder).unwrap_or_default();
    let profile_of = |path: &Path, base: &str| Some(path.file_stem()?.to_str()?.strip_prefix(base)?.to_owned());
    let known = Vec::from_iter(files.iter().filter_map(|path| profile_of(path, "application-")));
    for profile in active
        .iter()
        .filter(|profile| !known.contains(profile) && !environment.named_profiles.contains(profile))
    {
        let misnamed = files
            .iter()
            .find(|path| path.is_file() && profile_of(path, "app-").as_ref() == Some(profile));
        let others = known.iter().filter(|other| !active.contains(other)).map(String::as_str);
        let fix = match (misnamed, nearest(profile, others)) {
            (Some(path), _) if !environment.files.contains(path) => {
                format!("rename {} so that it begins with `application-`", display_path(path))
            }
            (None, Some(near)) => format!("did you mean `{near}`?"),
            _ => continue,
        };
        problems
            .push(Problem::warning("unknown-profile", format!("the active profile `{profile}` has no file")).fix(fix));
    }
}
