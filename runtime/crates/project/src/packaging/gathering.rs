//! From an application's contents to a package's entries. Only what it is known to read is taken, so a key or a database
//! that lies beside the manifest stays there.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use globset::GlobSet;
use indexmap::IndexMap;

use wasmboot_config::diagnostics::{Place, Problem, Problems, display_path, without_dots};
use wasmboot_config::files::package::{COMPONENT, Entries, FILES, FORMAT, INDEX, Index};
use wasmboot_config::files::{self, unreadable};
use wasmboot_core::application::{Builder, Contents, Settings};
use wasmboot_core::plan::{SourceRequest, patterns};

pub(super) const MOST_MIB: u64 = 2048;
const DEEPEST: usize = 64;
const WRITTEN: (&str, &str) = (
    "the application writes there, or it is a key",
    "keep it apart from what the application only reads: the package's own folder will not show it",
);

struct Gathering<'a> {
    /// The manifest's.
    folder: &'a Path,
    excluded: GlobSet,
    /// What the application writes, and the package itself.
    written: Vec<PathBuf>,
    /// By their way from the manifest's folder. `None` is a folder.
    taken: BTreeMap<PathBuf, Option<Vec<u8>>>,
    problems: &'a mut Problems,
}

/// `needed` are the components of the beans that the active profiles leave in.
pub(super) fn gather(
    builder: &Builder,
    contents: Contents,
    needed: &IndexMap<SourceRequest, PathBuf>,
    settings: &Settings,
    output: &Path,
    problems: &mut Problems,
) -> Result<Entries, Problem> {
    let (manifest, package) = (&builder.inputs.manifest, &settings.app.package);
    for missing in package
        .include
        .iter()
        .filter(|path| !path.resolved().exists() || path.is_absolute())
    {
        let problem = Problem::error(
            "not-found",
            format!("{} is not a relative path that exists", display_path(missing)),
        );
        problems.push(problem.at(&missing.place).fix("name a file or a folder, without `*`"));
    }
    let mut gathering = Gathering {
        folder: builder.inputs.manifest_folder(),
        excluded: patterns(&package.exclude, problems),
        written: contents
            .written
            .iter()
            .map(PathBuf::as_path)
            .chain([output])
            .filter_map(files::identity)
            .collect(),
        taken: BTreeMap::new(),
        problems,
    };
    for path in contents
        .read
        .iter()
        .chain(&contents.confined)
        .filter(|path| path.exists())
    {
        let bound = files::identity(path).filter(|_| contents.confined.contains(path));
        gathering.take(path, bound.as_deref(), 0)?;
    }
    for written in contents.written.iter().filter(|written| !written.exists()) {
        if gathering
            .way_to(written)
            .is_some_and(|way| way.ancestors().skip(1).any(|above| gathering.taken.contains_key(above)))
        {
            gathering.warn(written, WRITTEN.0, WRITTEN.1);
        }
    }
    let template = settings
        .get::<crate::tenants::hosting::TenantsSettings>()
        .template
        .as_ref()
        .map(|template| template.resolved());
    if let Some(template) = template.filter(|template| !files::package::is_package(template)) {
        gathering.warn(
            &template,
            "it is an application of its own",
            "make a package of it, and name that as `tenants.template`",
        );
    }
    let scanned: Vec<_> = contents
        .scanned
        .iter()
        .filter_map(|folder| Some((gathering.way_to(folder)?, None)))
        .collect();
    gathering.taken.extend(scanned);
    let own = PathBuf::from(manifest.file_name().unwrap_or_default());
    gathering
        .taken
        .insert(own.clone(), Some(files::read(manifest, MOST_MIB)?));
    let others = gathering.take_components(builder, &contents, needed)?;
    gathering.warn_of_secrets(&contents.secrets);
    if gathering.problems.has_errors() {
        return Err(Problem::error("not-packaged", "the package is not written").fix("mend the errors above"));
    }

    // The folders above the manifest's have no names in it, so that it is the same from any checkout.
    let ups = |way: &PathBuf| way.components().filter(|part| *part == Component::ParentDir).count();
    let home = Path::new(FILES).join("_/".repeat(gathering.taken.keys().map(ups).max().unwrap_or(0)));
    let name = |way: &Path| {
        let path = without_dots(&home.join(way));
        let parts: Option<Vec<_>> = path.iter().map(|part| part.to_str()).collect();
        parts.map(|parts| parts.join("/")).ok_or_else(|| {
            Problem::error("encoding", format!("the name of {} is not UTF-8", display_path(way))).fix("rename it")
        })
    };
    let mut index = Index {
        format: FORMAT,
        name: settings.app.name.clone(),
        manifest: name(&own)?,
        sources: BTreeMap::new(),
    };
    let mut entries = Entries::new();
    for (way, bytes) in gathering.taken {
        entries.insert(
            name(&way)? + if bytes.is_some() { "" } else { "/" },
            bytes.unwrap_or_default(),
        );
    }
    for (source, bytes) in others {
        let hash = &blake3::hash(&bytes).to_hex()[..32];
        let entry = if Path::new(&source).is_dir() {
            format!("components/{hash}/{COMPONENT}")
        } else {
            format!("components/{hash}.wasm")
        };
        entries.insert(entry.clone(), bytes);
        index.sources.insert(source, entry);
    }
    entries.insert(INDEX.to_owned(), format!("{:#}\n", serde_json::json!(index)).into());
    Ok(entries)
}

impl Gathering<'_> {
    /// `None` for a path that was written as an absolute one, which is the machine's and not the application's.
    fn way_to(&self, path: &Path) -> Option<PathBuf> {
        path.strip_prefix(self.folder)
            .ok()
            .filter(|way| way.is_relative())
            .map(without_dots)
    }

    fn is_excluded(&self, way: &Path) -> bool {
        way.ancestors()
            .any(|way| !way.as_os_str().is_empty() && self.excluded.is_match(way))
    }

    fn warn(&mut self, path: &Path, reason: &str, fix: &str) {
        self.problems.push(
            Problem::warning(
                "not-packaged",
                format!("{} is left out, since {reason}", display_path(path)),
            )
            .fix(fix),
        );
    }

    /// A link may not lead out of `bound`.
    fn take(&mut self, path: &Path, bound: Option<&Path>, depth: usize) -> Result<(), Problem> {
        let Some(way) = self.way_to(path).filter(|way| !self.is_excluded(way)) else {
            return Ok(());
        };
        if way
            .iter()
            .any(|name| name.as_encoded_bytes().starts_with(b".") && name != ".." && name != ".well-known")
        {
            if depth == 0 {
                self.warn(
                    path,
                    "it is hidden",
                    "supply it where the application runs, or give it a name without the dot",
                );
            }
            return Ok(());
        }
        let Some(real) =
            files::identity(path).filter(|real| bound.is_none_or(|bound| real.starts_with(bound)) && depth < DEEPEST)
        else {
            self.warn(
                path,
                "it is a link that leads nowhere, out of its folder or in a circle",
                "put the file itself there",
            );
            return Ok(());
        };
        let home = files::identity(self.folder).unwrap_or_default();
        if self
            .written
            .iter()
            .any(|written| real.starts_with(written) && !home.starts_with(written))
        {
            self.warn(path, WRITTEN.0, WRITTEN.1);
        } else if real.is_dir() && home.starts_with(&real) {
            self.warn(path, "it holds the whole project", "name a folder below the manifest's");
        } else if real.is_dir() {
            self.taken.insert(way, None);
            for entry in path.read_dir().map_err(|error| unreadable(path, &error))? {
                self.take(
                    &entry.map_err(|error| unreadable(path, &error))?.path(),
                    bound,
                    depth + 1,
                )?;
            }
        } else {
            self.taken.insert(way, Some(files::read(path, MOST_MIB)?));
        }
        Ok(())
    }

    /// Gives those that have no place among the files, by their source.
    fn take_components(
        &mut self,
        builder: &Builder,
        contents: &Contents,
        needed: &IndexMap<SourceRequest, PathBuf>,
    ) -> Result<Vec<(String, Vec<u8>)>, Problem> {
        let way_to = |request: &SourceRequest| {
            let is_elsewhere = request.reference().is_some()
                || contents
                    .sources
                    .get(request)
                    .is_some_and(|written| written.is_absolute());
            self.way_to(&request.path).filter(|_| !is_elsewhere).map(|way| {
                if request.path.is_dir() {
                    way.join(COMPONENT)
                } else {
                    way
                }
            })
        };
        let others = contents.sources.keys().filter(|request| !needed.contains_key(*request));
        let (left_out, wanted): (Vec<_>, Vec<_>) =
            others.partition(|request| self.is_excluded(&way_to(request).unwrap_or(request.path.clone())));
        let mut found: Vec<_> = left_out
            .into_iter()
            .filter_map(|request| Some((request, Some(way_to(request)?), Vec::new())))
            .collect();
        for (request, component) in needed {
            found.push((request, way_to(request), files::read(component, MOST_MIB)?));
        }
        for (request, component) in wanted.iter().zip(builder.source_builder.build(&wanted)) {
            let advice = "a package holds the beans of all profiles; to leave this one out, add its path to `app.package.exclude`";
            let bytes = component.and_then(|component| files::read(&component, MOST_MIB));
            found.push((
                request,
                way_to(request),
                bytes.map_err(|problem| problem.at(&contents.sources[*request].place).note(advice))?,
            ));
        }
        let mut elsewhere = Vec::new();
        for (request, way, bytes) in found {
            match way {
                Some(way) => _ = self.taken.insert(way, Some(bytes)),
                None => elsewhere.push((request.path.to_string_lossy().into_owned(), bytes)),
            }
        }
        Ok(elsewhere)
    }

    fn warn_of_secrets(&mut self, secrets: &IndexMap<String, Place>) {
        for (key, place) in secrets {
            if let Place::File(file, _) = place
                && self.way_to(&file.path).is_some_and(|way| self.taken.contains_key(&way))
            {
                let problem =
                    Problem::warning("packaged-secret", format!("whoever has the package can read `{key}`")).at(place);
                self.problems.push(
                    problem.fix("write a placeholder such as ${DB_PASSWORD}, or add the file to `app.package.exclude`"),
                );
            }
        }
    }
}
