//! Reads a bean's WIT, adds the packages that wasmboot supplies, and checks it before any compiler sees it.

use std::path::{Path, PathBuf};

use wasmboot_config::diagnostics::{Place, Problem, TextFile, display_path};
use wasmboot_config::files;
use wasmboot_config::policy::Policy;
use wit_parser::{PackageId, ParseError, Resolve, ResolveError, Span};

use crate::write_if_changed;

type Texts = Vec<(PathBuf, String)>;

pub(super) fn folder_of(project: &Path, source: &Path) -> Result<PathBuf, Problem> {
    wasmboot_wit::folder_of(project).ok_or_else(|| {
        Problem::error("no-world", format!("{} has no WIT", display_path(source)))
            .fix("describe its world in a folder `wit`, beside app.toml or in its own folder")
    })
}

/// Returns the files with their texts, and the packages that wasmboot supplies for them.
fn read(folder: &Path) -> Result<(Texts, Vec<wasmboot_wit::Package>), Problem> {
    let paths = wasmboot_wit::files_in(folder).map_err(|error| files::unreadable(folder, &error))?;
    let texts: Vec<_> = paths
        .into_iter()
        .map(|path| Ok((path.clone(), Policy::process().read_text(&path)?.text.clone())))
        .collect::<Result<_, Problem>>()?;
    let supplied = wasmboot_wit::needed_by(&Vec::from_iter(texts.iter().map(|(_, text)| text.as_str())).join("\n"));
    Ok((texts, supplied))
}

/// Parses the user's own files and not a copy, so that a mistake is reported there, and once for all the beans that share them.
pub(super) fn parse(folder: &Path) -> Result<(Resolve, PackageId), Problem> {
    let mut resolve = Resolve::default();
    let (_, supplied) = read(folder)?;
    let pushed = supplied
        .into_iter()
        .try_for_each(|package| resolve.push_str(&package.name, &package.text).map(drop));
    let error = match pushed.and_then(|()| resolve.push_dir(folder)) {
        Ok((package, _)) => return Ok((resolve, package)),
        Err(error) => error,
    };
    let located = error.chain().find_map(|cause| {
        let parse_span = cause.downcast_ref::<ParseError>().map(|error| error.kind().span());
        let span = parse_span.or_else(|| Some(cause.downcast_ref::<ResolveError>()?.kind().span()))?;
        Some((cause.to_string(), place_of(&resolve, span)?))
    });
    let (report, place) = match located {
        Some((report, place)) => (report, Some(place)),
        None => (resolve.render_error(&error), None),
    };
    let fix = wasmboot_wit::advice(&report).unwrap_or("correct the WIT at this place".to_owned());
    let (reason, details) = report.trim().split_once('\n').unwrap_or((report.trim(), ""));
    let problem = Problem::error("invalid-wit", format!("the WIT is not valid: {reason}"));
    let problem = if details.is_empty() {
        problem
    } else {
        problem.note(details)
    };
    Err(problem.at(&place).fix(fix))
}

fn place_of(resolve: &Resolve, span: Span) -> Option<Place> {
    let location = resolve.source_map.resolve_span(span)?;
    let path = Path::new(location.path);
    let working_folder = std::env::current_dir().unwrap_or_default();
    let text = std::fs::read_to_string(path).ok()?;
    Some(TextFile::new(path.strip_prefix(working_folder).unwrap_or(path), text).place(location.range))
}

pub(super) fn choose_world(folder: &Path, bean: &str) -> Result<String, Problem> {
    let (resolve, package) = parse(folder)?;
    let worlds: Vec<&str> = resolve.packages[package].worlds.keys().map(String::as_str).collect();
    wasmboot_wit::world_of(bean, &worlds)
        .map(str::to_owned)
        .map_err(|reason| {
            Problem::error("no-world", format!("in {}, {reason}", display_path(folder)))
                .fix("name the world after the bean's folder")
        })
}

/// Writes the WIT into `copy`, and returns the bean's world.
pub(super) fn stage(folder: &Path, bean: &str, copy: &Path) -> Result<String, Problem> {
    let (texts, supplied) = read(folder)?;
    _ = std::fs::remove_dir_all(copy);
    for (path, text) in &texts {
        write_if_changed(&copy.join(path.strip_prefix(folder).unwrap_or(path)), text)?;
    }
    for package in &supplied {
        let name = package.name.replace([':', '@'], "-");
        write_if_changed(&copy.join(format!("deps/supplied-{name}.wit")), &package.text)?;
    }
    choose_world(folder, bean)
}
