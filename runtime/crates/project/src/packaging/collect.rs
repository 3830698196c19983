//! Collects a package's entries. It takes only the files that the application is known to read, so a key or a database
//! next to the manifest is left out.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use globset::GlobSet;
use indexmap::IndexMap;
use wasmboot_config::diagnostics::{Place, Problem, Problems, display_path, normalize_path};
use wasmboot_config::files::package::{COMPONENT, Entries, FILES, FORMAT, INDEX, Index};
use wasmboot_config::files::{self, unreadable};
use wasmboot_config::policy::Policy;
use wasmboot_core::application::{Builder, Contents};
use wasmboot_core::plan::{SourceRequest, compile_globs};

use super::PackagedApplication;

pub(super) const MAX_FILE_MIB: u64 = 2048;
const MAX_FOLDER_DEPTH: usize = 64;

/// The collected files by their paths relative to the manifest's folder. `None` is a folder.
type Collected = BTreeMap<PathBuf, Option<Vec<u8>>>;
/// A component whose source has no relative path, such as one from a registry: the source and the bytes.
type ExternalComponent = (String, Vec<u8>);

struct Collector<'a> {
    /// The manifest's folder.
    folder: &'a Path,
    excluded: GlobSet,
    /// The canonical paths of what the application writes, and of the package itself.
    written: Vec<PathBuf>,
    collected: Collected,
    problems: &'a mut Problems,
}

/// `active` has the components of the beans that the active profiles use.
pub(super) fn collect_entries(
    builder: &Builder,
    contents: Contents,
    active: &IndexMap<SourceRequest, PathBuf>,
    application: &PackagedApplication,
    output: &Path,
    problems: &mut Problems,
) -> Result<Entries, Problem> {
    let package = &application.settings.app.package;
    for path in &package.include {
        if !path.resolve(Policy::process()).exists() || path.is_absolute() {
            let message = format!("{} is not a relative path that exists", display_path(path));
            let problem = Problem::error("not-found", message).at(&path.place);
            problems.push(problem.fix("name a file or a folder, without `*`"));
        }
    }
    let written = contents.written.iter().map(PathBuf::as_path).chain([output]);
    let mut collector = Collector {
        folder: builder.inputs.manifest_folder(),
        excluded: compile_globs(&package.exclude, problems),
        written: written
            .filter_map(|path| Policy::process().canonicalize(path))
            .collect(),
        collected: Collected::new(),
        problems,
    };
    collector.add_contents(&contents)?;
    if let Some(template) = &application.features.tenant_template
        && !files::package::is_package(template)
    {
        collector.warn(
            template,
            "it is an application of its own",
            "make a package of it, and name that as `tenants.template`",
        );
    }
    for folder in &contents.scanned {
        if let Some(relative) = collector.relative_path(folder) {
            collector.collected.insert(relative, None);
        }
    }
    let manifest = &builder.inputs.manifest;
    let manifest_name = Path::new(manifest.file_name().unwrap_or_default());
    let manifest_bytes = Policy::process().read(manifest, MAX_FILE_MIB)?;
    collector
        .collected
        .insert(manifest_name.to_owned(), Some(manifest_bytes));
    let external = collector.add_components(builder, &contents, active)?;
    collector.warn_of_secrets(&contents.secrets);
    if collector.problems.has_errors() {
        return Err(Problem::error("not-packaged", "the package is not written").fix("correct the errors above"));
    }
    into_entries(
        collector.collected,
        external,
        manifest_name,
        &application.settings.app.name,
    )
}

/// Names the entries, and adds the package's index.
fn into_entries(
    collected: Collected,
    external: Vec<ExternalComponent>,
    manifest_name: &Path,
    application_name: &str,
) -> Result<Entries, Problem> {
    // The folders above the manifest's are all called `_`, so that the package is the same from any checkout.
    let levels_up = |path: &PathBuf| path.components().filter(|part| *part == Component::ParentDir).count();
    let home = Path::new(FILES).join("_/".repeat(collected.keys().map(levels_up).max().unwrap_or(0)));
    let entry_name = |relative: &Path| {
        let path = normalize_path(&home.join(relative));
        let parts: Option<Vec<_>> = path.iter().map(|part| part.to_str()).collect();
        parts.map(|parts| parts.join("/")).ok_or_else(|| {
            Problem::error(
                "encoding",
                format!("the name of {} is not UTF-8", display_path(relative)),
            )
            .fix("rename it")
        })
    };
    let mut index = Index {
        format: FORMAT,
        name: application_name.to_owned(),
        manifest: entry_name(manifest_name)?,
        sources: BTreeMap::new(),
    };
    let mut entries = Entries::new();
    for (relative, bytes) in collected {
        let name = entry_name(&relative)?;
        match bytes {
            Some(bytes) => entries.insert(name, bytes),
            None => entries.insert(name + "/", Vec::new()),
        };
    }
    for (source, bytes) in external {
        let hash = &blake3::hash(&bytes).to_hex()[..32];
        let name = if Path::new(&source).is_dir() {
            format!("components/{hash}/{COMPONENT}")
        } else {
            format!("components/{hash}.wasm")
        };
        entries.insert(name.clone(), bytes);
        index.sources.insert(source, name);
    }
    entries.insert(INDEX.to_owned(), format!("{:#}\n", serde_json::json!(index)).into());
    Ok(entries)
}

fn is_hidden(relative: &Path) -> bool {
    relative
        .iter()
        .any(|name| name.as_encoded_bytes().starts_with(b".") && name != ".." && name != ".well-known")
}

impl Collector<'_> {
    /// Returns `None` for a path that was written as an absolute one. That belongs to the machine, not to the application.
    fn relative_path(&self, path: &Path) -> Option<PathBuf> {
        let relative = path.strip_prefix(self.folder).ok()?;
        relative.is_relative().then(|| normalize_path(relative))
    }

    fn is_excluded(&self, relative: &Path) -> bool {
        relative
            .ancestors()
            .any(|path| !path.as_os_str().is_empty() && self.excluded.is_match(path))
    }

    fn warn(&mut self, path: &Path, reason: &str, fix: &str) {
        let message = format!("{} is left out, since {reason}", display_path(path));
        self.problems.push(Problem::warning("not-packaged", message).fix(fix));
    }

    fn warn_of_written(&mut self, path: &Path) {
        self.warn(
            path,
            "the application writes there, or it is a key",
            "keep it apart from what the application only reads: the package's own folder will not show it",
        );
    }

    fn add_contents(&mut self, contents: &Contents) -> Result<(), Problem> {
        for path in contents
            .read
            .iter()
            .chain(&contents.confined)
            .filter(|path| path.exists())
        {
            let root = Policy::process()
                .canonicalize(path)
                .filter(|_| contents.confined.contains(path));
            self.add(path, root.as_deref(), 0)?;
        }
        // A path that does not exist yet was not seen above, but may be created inside a packaged folder.
        for written in contents.written.iter().filter(|written| !written.exists()) {
            if let Some(relative) = self.relative_path(written)
                && relative
                    .ancestors()
                    .skip(1)
                    .any(|parent| self.collected.contains_key(parent))
            {
                self.warn_of_written(written);
            }
        }
        Ok(())
    }

    /// Adds a file, or a folder with its contents. If there is a `root`, links may not lead out of it.
    fn add(&mut self, path: &Path, root: Option<&Path>, depth: usize) -> Result<(), Problem> {
        let Some(relative) = self.relative_path(path).filter(|relative| !self.is_excluded(relative)) else {
            return Ok(());
        };
        if is_hidden(&relative) {
            if depth == 0 {
                self.warn(
                    path,
                    "it is hidden",
                    "supply it where the application runs, or give it a name without the dot",
                );
            }
            return Ok(());
        }
        let is_in_bounds =
            |target: &PathBuf| depth < MAX_FOLDER_DEPTH && root.is_none_or(|root| target.starts_with(root));
        let Some(target) = Policy::process().canonicalize(path).filter(is_in_bounds) else {
            self.warn(
                path,
                "it is a link that leads nowhere, out of its folder or in a circle",
                "put the file itself there",
            );
            return Ok(());
        };
        let home = Policy::process().canonicalize(self.folder).unwrap_or_default();
        let holds_target = |written: &PathBuf| target.starts_with(written) && !home.starts_with(written);
        if self.written.iter().any(holds_target) {
            self.warn_of_written(path);
        } else if target.is_dir() && home.starts_with(&target) {
            self.warn(path, "it holds the whole project", "name a folder below the manifest's");
        } else if target.is_dir() {
            self.collected.insert(relative, None);
            for entry in path.read_dir().map_err(|error| unreadable(path, &error))? {
                let entry = entry.map_err(|error| unreadable(path, &error))?;
                self.add(&entry.path(), root, depth + 1)?;
            }
        } else {
            self.collected
                .insert(relative, Some(Policy::process().read(path, MAX_FILE_MIB)?));
        }
        Ok(())
    }

    /// Returns where a source's component goes among the files, or `None` if it is external.
    fn component_path(&self, request: &SourceRequest, contents: &Contents) -> Option<PathBuf> {
        let is_absolute = contents.sources.get(request).is_some_and(|path| path.is_absolute());
        if is_absolute || request.reference().is_some() {
            return None;
        }
        let relative = self.relative_path(&request.path)?;
        Some(if request.path.is_dir() {
            relative.join(COMPONENT)
        } else {
            relative
        })
    }

    /// Adds the components of all profiles, and returns the external ones.
    fn add_components(
        &mut self,
        builder: &Builder,
        contents: &Contents,
        active: &IndexMap<SourceRequest, PathBuf>,
    ) -> Result<Vec<ExternalComponent>, Problem> {
        let mut inactive = Vec::new();
        for request in contents.sources.keys().filter(|request| !active.contains_key(*request)) {
            let relative = self.component_path(request, contents);
            if !self.is_excluded(relative.as_ref().unwrap_or(&request.path)) {
                inactive.push(request);
            } else if let Some(relative) = relative {
                // An excluded component is stored as an empty file.
                self.collected.insert(relative, Some(Vec::new()));
            }
        }
        let mut components = Vec::new();
        for (request, component) in active {
            components.push((request, Policy::process().read(component, MAX_FILE_MIB)?));
        }
        for (&request, component) in inactive.iter().zip(builder.source_builder.build(&inactive)) {
            let advice = "a package holds the beans of all profiles; to leave this one out, add its path to `app.package.exclude`";
            let bytes = component
                .and_then(|component| Policy::process().read(&component, MAX_FILE_MIB))
                .map_err(|problem| problem.at(&contents.sources[request].place).note(advice))?;
            components.push((request, bytes));
        }
        let mut external = Vec::new();
        for (request, bytes) in components {
            match self.component_path(request, contents) {
                Some(relative) => _ = self.collected.insert(relative, Some(bytes)),
                None => external.push((request.path.to_string_lossy().into_owned(), bytes)),
            }
        }
        Ok(external)
    }

    fn warn_of_secrets(&mut self, secrets: &IndexMap<String, Place>) {
        for (key, place) in secrets {
            if let Place::File(file, _) = place
                && let Some(relative) = self.relative_path(&file.path)
                && self.collected.contains_key(&relative)
            {
                let problem = Problem::warning("packaged-secret", format!("whoever has the package can read `{key}`"));
                let fix = "write a placeholder such as ${DB_PASSWORD}, or add the file to `app.package.exclude`";
                self.problems.push(problem.at(place).fix(fix));
            }
        }
    }
}
