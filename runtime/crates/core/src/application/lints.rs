//! Reports tables and profiles that are probably misspelt. They would pass unnoticed, since any unknown table holds the
//! user's own properties.

use std::path::Path;

use wasmboot_config::diagnostics::{Problem, Problems, Severity, display_path, nearest};
use wasmboot_config::environment::{Environment, Kind, View};
use wasmboot_config::files;

const TABLES: [&str; 6] = ["app", "beans", "server", "logging", "management", "tenants"];

/// In a misspelt table, these keys would leave something unprotected.
const GUARDS: [(&str, &str); 6] = [
    ("app", "security"),
    ("app", "datasource"),
    ("server", "ssl"),
    ("server", "session"),
    ("management", "token"),
    ("management", "server"),
];

pub(super) fn check_tables(view: View<'_>, problems: &mut Problems) {
    let written = view
        .root()
        .only(|source| matches!(source.kind, Kind::Manifest | Kind::File | Kind::Inline));
    for name in written
        .written_names()
        .into_iter()
        .filter(|name| !TABLES.contains(name) && !view.at("beans").named(name).exists())
    {
        let own = written.named(name);
        let is_near = |table: &&str| name.len() > 3 && strsim::osa_distance(&name.to_lowercase(), table) == 1;
        let has_tenants_keys = || {
            ["dir", "route", "template", "share"]
                .iter()
                .any(|key| own.child(key).exists())
        };
        let (what, fix) = match (name, TABLES.into_iter().find(is_near)) {
            ("spring", _) if own.child("application").child("name").exists() => (
                "the table `spring`".to_owned(),
                "write `app` in place of `spring`, and `app.name` for `spring.application.name`".to_owned(),
            ),
            ("spring", _) => (
                "the table `spring`".to_owned(),
                "write `app` in place of `spring`".to_owned(),
            ),
            ("scan", _) => ("`scan` here".to_owned(), "move it below [app]".to_owned()),
            ("port", _)
                if own.key_place().is_some_and(|(_, kind)| kind == Kind::Manifest)
                    && !view.at("server.port").exists() =>
            {
                ("`port` here".to_owned(), "move it below [server]".to_owned())
            }
            (_, Some(meant)) if meant != "tenants" || has_tenants_keys() => {
                (format!("the table `{name}`"), format!("did you mean `{meant}`?"))
            }
            _ => continue,
        };
        let problem = Problem::warning("unknown-key", format!("wasmboot does not read {what}"));
        let problem = problem.at(own.key_place().map(|(place, _)| place)).fix(fix);
        let guards = |(table, key): &(&str, &str)| is_near(table) && own.child(key).exists();
        if GUARDS.iter().any(guards) {
            problems.push(files::format_1::excuse(problem.with_severity(Severity::Error)));
        } else {
            problems.push(problem);
        }
    }
}

/// Reports an active profile without a file, if another file was probably meant for it. `folder` is the manifest's.
pub(super) fn check_profiles(environment: &Environment, folder: &Path, problems: &mut Problems) {
    let active = &environment.profiles.active;
    let files = if active.is_empty() {
        Vec::new()
    } else {
        environment.policy.list(folder).unwrap_or_default()
    };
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
