//! A bean's WIT: the application's, with the packages that it names. It is checked before any compiler sees it.

use std::path::{Path, PathBuf};

use wit_parser::{PackageId, ParseError, Resolve, ResolveError, Span};

use crate::project::write;
use wasmboot_config::diagnostics::{Place, Problem, TextFile, display_path};
use wasmboot_config::files;

type Texts = Vec<(PathBuf, String)>;

pub(super) fn folder_of(project: &Path, written: &Path) -> Result<PathBuf, Problem> {
    wasmboot_wit::folder_of(project).ok_or_else(|| {
        Problem::error("no-world", format!("{} has no WIT", display_path(written)))
            .fix("describe its world in a folder `wit`, beside app.toml or in its own folder")
    })
}

/// The files with their texts, and the packages that wasmboot supplies for them.
fn read(folder: &Path) -> Result<(Texts, Vec<wasmboot_wit::Package>), Problem> {
    let paths = wasmboot_wit::files_in(folder).map_err(|error| files::unreadable(folder, &error))?;
    let texts: Vec<_> = paths
        .into_iter()
        .map(|path| Ok((path.clone(), files::read_text(&path)?.text.clone())))
        .collect::<Result<_, Problem>>()?;
    let supplied = wasmboot_wit::needed_by(&Vec::from_iter(texts.iter().map(|(_, text)| text.as_str())).join("\n"));
    Ok((texts, supplied))
}

/// It parses the user's own files, so that a mistake is reported there, and once for all the beans that share them.
pub(super) fn parse(folder: &Path) -> Result<(Resolve, PackageId), Problem> {
    let mut resolve = Resolve::default();
    let supplied = read(folder)?
        .1
        .into_iter()
        .try_for_each(|package| resolve.push_str(&package.name, &package.text).map(drop));
    let error = match supplied.and_then(|()| resolve.push_dir(folder)) {
        Ok((package, _)) => return Ok((resolve, package)),
        Err(error) => error,
    };
    let located = error.chain().find_map(|cause| {
        let of_parsing = cause.downcast_ref::<ParseError>().map(|error| error.kind().span());
        let span = of_parsing.or_else(|| Some(cause.downcast_ref::<ResolveError>()?.kind().span()))?;
        Some((cause.to_string(), place_of(&resolve, span)?))
    });
    let (report, place) = located.map_or_else(
        || (resolve.render_error(&error), None),
        |(report, place)| (report, Some(place)),
    );
    let fix = wasmboot_wit::advice(&report).unwrap_or("mend it there".to_owned());
    let (reason, more) = report.trim().split_once('\n').unwrap_or((report.trim(), ""));
    let problem = Problem::error("invalid-wit", format!("the WIT is not valid: {reason}"));
    let problem = if more.is_empty() { problem } else { problem.note(more) };
    Err(problem.at(&place).fix(fix))
}

fn place_of(resolve: &Resolve, span: Span) -> Option<Place> {
    let location = resolve.source_map.resolve_span(span)?;
    let (path, here) = (Path::new(location.path), std::env::current_dir().unwrap_or_default());
    let text = std::fs::read_to_string(path).ok()?;
    Some(TextFile::new(path.strip_prefix(here).unwrap_or(path), text).place(location.range))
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

/// Writes the WIT into `copy`, and gives the bean's world.
pub(super) fn stage(folder: &Path, bean: &str, copy: &Path) -> Result<String, Problem> {
    let (texts, supplied) = read(folder)?;
    _ = std::fs::remove_dir_all(copy);
    texts
        .iter()
        .try_for_each(|(path, text)| write(&copy.join(path.strip_prefix(folder).unwrap_or(path)), text))?;
    supplied.iter().try_for_each(|package| {
        write(
            &copy.join(format!("deps/supplied-{}.wit", package.name.replace([':', '@'], "-"))),
            &package.text,
        )
    })?;
    choose_world(folder, bean)
}
