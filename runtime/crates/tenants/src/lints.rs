//! Finds what in `[tenants]` and in `tenants.dir` is unsafe, or would not do what it seems to.

use std::path::{Path, PathBuf};

use wasmboot_config::diagnostics::{Problem, Problems, display_path, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::files;
use wasmboot_config::policy::Policy;

use crate::settings::{Route, TenantsSettings};
use crate::{check_name, store};

/// A host may have many other files in `tenants.dir`, and is warned of only a few.
const MAX_IGNORED_ENTRY_WARNINGS: usize = 10;

pub(crate) fn check(
    settings: &TenantsSettings,
    host_folder: &Path,
    dir: &Path,
    data_folder: &Path,
    problems: &mut Problems,
) {
    let dir_place = settings.dir.as_ref().and_then(|dir| dir.place.as_ref());
    if settings.dir.is_some() && !dir.is_dir() {
        let problem = Problem::warning("not-found", format!("{} is not a folder", display_path(dir)));
        problems.push(problem.at(dir_place).fix("make it, with a folder for each tenant"));
    }
    if let Some(template) = &settings.template {
        problems.capture(check_template(template, host_folder));
    }
    check_data_sources(settings, problems);
    problems.capture(check_domain(settings));

    let entries = Policy::process().list(dir).unwrap_or_default();
    let ignored = entries.iter().filter_map(|path| ignored_entry_warning(path));
    problems.extend(ignored.take(MAX_IGNORED_ENTRY_WARNINGS));
    check_overrides(settings, &entries, problems);

    if data_folder.starts_with(store::absolute(dir)) {
        let message = "the host would keep its data among the tenants' own files";
        let problem = Problem::error("invalid-value", message).at(dir_place);
        problems.push(problem.fix("give `tenants.dir` a folder of its own"));
    }
}

/// Every tenant can read all of the template's folder, so the host's own files must not be in it.
fn check_template(template: &Located<PathBuf>, host_folder: &Path) -> Result<(), Problem> {
    let policy = Policy::process();
    let path = template.resolve(policy);
    let metadata = path
        .metadata()
        .map_err(|error| files::unreadable(&path, &error).at(&template.place))?;
    let folder = if metadata.is_dir() { Some(&*path) } else { path.parent() };
    if !files::package::is_package(&path)
        && let Some(folder) = folder.and_then(|folder| policy.canonicalize(folder))
        && let Some(host_folder) = policy.canonicalize(host_folder)
        && host_folder.starts_with(folder)
    {
        let message = "tenants can read the template's folder, and the host's own files are in it";
        let problem = Problem::error("refused", message).at(&template.place);
        return Err(problem.fix("move the template to a folder of its own"));
    }
    Ok(())
}

fn check_data_sources(settings: &TenantsSettings, problems: &mut Problems) {
    for (name, source) in &settings.default_entitlements.datasources {
        let is_per_tenant =
            source.url.contains("{tenant}") || source.username.iter().any(|user| user.contains("{tenant}"));
        if source.url.contains("postgres") && !is_per_tenant {
            let message = format!("every tenant gets the same database and user as its data source `{name}`");
            let fix = "put {tenant} in `url` and `username`, or give it to one tenant in `overrides`";
            problems.push(
                Problem::warning("shared-database", message)
                    .at(&source.url.place)
                    .fix(fix),
            );
        }
    }
}

fn check_domain(settings: &TenantsSettings) -> Result<(), Problem> {
    let Some(domain) = &settings.domain else {
        return Ok(());
    };
    if domain.contains(['*', '/', ':']) {
        let problem = Problem::error("invalid-value", format!("`{}` is not a domain", domain.value));
        return Err(problem
            .at(&domain.place)
            .fix("write just its name, such as example.com"));
    }
    if settings.route == Route::Path {
        let problem = Problem::warning(
            "unused-key",
            "`tenants.domain` has no effect while tenants are found by path",
        );
        return Err(problem.at(&domain.place).fix("remove it, or route = \"path\""));
    }
    Ok(())
}

/// An override without a folder may be for a tenant that is deployed by command, so only a likely misspelling is reported.
fn check_overrides(settings: &TenantsSettings, entries: &[PathBuf], problems: &mut Problems) {
    let file_names = entries.iter().filter_map(|path| path.file_name()?.to_str());
    let tenants: Vec<&str> = file_names.map(|name| name.trim_end_matches(".wapp")).collect();
    let overridden = &settings.overridden_entitlements;
    for name in overridden.keys().filter(|name| !tenants.contains(&name.as_str())) {
        let candidates = tenants.iter().copied().filter(|other| !overridden.contains_key(*other));
        if let Some(similar) = nearest(name, candidates) {
            let message = format!("`tenants.overrides` has `{name}`, which has no folder");
            problems.push(Problem::warning("unused-key", message).fix(format!("did you mean `{similar}`?")));
        }
    }
}

/// Warns of an entry of `tenants.dir` that looks like a tenant, but is not one.
fn ignored_entry_warning(path: &Path) -> Option<Problem> {
    let name = path.file_name()?.to_string_lossy();
    let fix = if let Some(tenant) = name.strip_suffix(".toml").filter(|_| path.is_file()) {
        let manifest = path.with_file_name(tenant).join("app.toml");
        format!("move it to {}", display_path(&manifest))
    } else if path.is_dir() || name.ends_with(".wapp") {
        let problem = check_name(name.strip_suffix(".wapp").unwrap_or(&name)).err()?;
        problem.fix.clone()?
    } else {
        return None;
    };
    let message = format!("{} is not a tenant, and is left out", display_path(path));
    Some(Problem::warning("not-a-tenant", message).fix(fix))
}
