//! What in `[tenants]` and in `tenants.dir` would not do what it seems to.

use std::path::Path;

use super::check_name;
use crate::tenants::hosting::{Route, TenantsSettings};
use wasmboot_config::diagnostics::{Problem, Problems, display_path, nearest};
use wasmboot_config::files;

/// A host that keeps other files there is told of a few.
const MOST_LEFT_OUT: usize = 10;

pub(super) fn report(settings: &TenantsSettings, dir: &Path, problems: &mut Problems) {
    for (name, source) in &settings.usual.datasources {
        let is_own = source.url.contains("{tenant}") || source.username.iter().any(|user| user.contains("{tenant}"));
        if source.url.contains("postgres") && !is_own {
            let problem = Problem::warning(
                "shared-database",
                format!("every tenant gets the same database and user as its data source `{name}`"),
            );
            problems.push(
                problem
                    .at(&source.url.place)
                    .fix("put {tenant} in `url` and `username`, or give it to one tenant in `overrides`"),
            );
        }
    }
    match &settings.domain {
        Some(domain) if domain.contains(['*', '/', ':']) => {
            let problem = Problem::error("invalid-value", format!("`{}` is not a domain", domain.value));
            problems.push(
                problem
                    .at(&domain.place)
                    .fix("write just its name, such as example.com"),
            );
        }
        Some(domain) if settings.route == Route::Path => {
            let problem = Problem::warning(
                "unused-key",
                "`tenants.domain` has no effect while tenants are found by path",
            );
            problems.push(problem.at(&domain.place).fix("remove it, or route = \"path\""));
        }
        _ => {}
    }
    let entries = files::list(dir).unwrap_or_default();
    problems.extend(entries.iter().filter_map(|path| left_out(path)).take(MOST_LEFT_OUT));
    let names = || {
        entries
            .iter()
            .filter_map(|path| Some(path.file_name()?.to_str()?.trim_end_matches(".wapp")))
    };
    for name in settings
        .special
        .keys()
        .filter(|name| names().all(|other| other != *name))
    {
        problems.extend(
            nearest(name, names().filter(|other| !settings.special.contains_key(*other))).map(|near| {
                Problem::warning(
                    "unused-key",
                    format!("`tenants.overrides` has `{name}`, which has no folder"),
                )
                .fix(format!("did you mean `{near}`?"))
            }),
        );
    }
}

fn left_out(path: &Path) -> Option<Problem> {
    let name = path.file_name()?.to_string_lossy();
    let fix = match name.strip_suffix(".toml").filter(|_| path.is_file()) {
        Some(tenant) => format!(
            "move it to {}",
            display_path(&path.with_file_name(tenant).join("app.toml"))
        ),
        None => {
            let problem = check_name(name.strip_suffix(".wapp").unwrap_or(&name)).err();
            problem
                .filter(|_| path.is_dir() || name.ends_with(".wapp"))?
                .fix
                .clone()?
        }
    };
    Some(
        Problem::warning(
            "not-a-tenant",
            format!("{} is no tenant, and is left out", display_path(path)),
        )
        .fix(fix),
    )
}
