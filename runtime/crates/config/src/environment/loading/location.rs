//! Where configuration is: the text of a location, and the files that it stands for.

use std::path::{Path, PathBuf};

use super::Inputs;
use crate::diagnostics::Place;
use crate::diagnostics::{Problem, display_path, quoted_list};
use crate::environment::Located;
use crate::environment::formats::{self, FORMATS, Parser};
use crate::files;
use crate::policy::Policy;

/// A file or a tree that exists and is to be loaded.
pub(super) struct Resource {
    pub path: PathBuf,
    /// It is `None` for a `configtree:` folder.
    pub parser: Option<Parser>,
    pub is_for_profile: bool,
}

pub(super) enum Location {
    /// Holds files with the given base names.
    Folder(PathBuf, Vec<String>),
    File(PathBuf, Parser),
    Tree(PathBuf),
}

impl Location {
    /// Reads one item of a list of locations. `;` joins several into a group of one rank.
    pub fn parse_group(text: &Located<String>, inputs: &Inputs, names: &[String]) -> Result<Vec<Self>, Problem> {
        let base = match &text.place {
            Some(place) if !place.folder().as_os_str().is_empty() => place.folder(),
            _ => &inputs.working_folder,
        };
        let mut group = Vec::new();
        for part in text.split(';').map(str::trim).filter(|part| !part.is_empty()) {
            group.extend(
                Self::parse(part, base, names, text.place.as_ref(), &inputs.policy)
                    .map_err(|problem| problem.at(&text.place))?,
            );
        }
        Ok(group)
    }

    fn parse(
        text: &str,
        base: &Path,
        names: &[String],
        place: Option<&Place>,
        policy: &Policy,
    ) -> Result<Vec<Self>, Problem> {
        let (is_optional, text) = strip(text, "optional:");
        let (is_tree, text) = strip(text, "configtree:");
        let (_, text) = strip(text, "file:");
        if let Some((scheme, _)) = text
            .split_once(':')
            .filter(|(scheme, _)| scheme.len() > 1 && !scheme.contains('/'))
        {
            return Err(
                Problem::error("invalid-value", format!("`{scheme}:` is not a kind of location"))
                    .fix("write a path, which may start with `optional:` and then `file:` or `configtree:`"),
            );
        }
        let (text, hint) = match text.strip_suffix(']').and_then(|text| text.rsplit_once("[.")) {
            Some((text, extension)) => (text, Some(extension)),
            None => (text, None),
        };
        let at = |path: &str| policy.locate(base.join(path), place);
        let mut paths = match text.split_once("*/") {
            Some((before, after)) => subfolders(&at(before), policy)
                .iter()
                .map(|folder| policy.locate(folder.join(after), place))
                .collect(),
            None => vec![at(text)],
        };
        paths.retain(|path| files::or_current(path).exists());
        if paths.is_empty() && !is_optional {
            return Err(Problem::error(
                "import-not-found",
                format!("{} does not exist", display_path(&at(text))),
            )
            .fix("correct the path, or put `optional:` before it"));
        }
        let locations = paths.into_iter().map(|path| match path {
            path if is_tree => Ok(Self::Tree(path)),
            path if files::or_current(&path).is_dir() => Ok(Self::Folder(path, names.to_vec())),
            path => parser_for(&path, hint).map(|parser| Self::File(path, parser)),
        });
        locations.collect()
    }

    /// Its resources for one profile or for none, strongest first.
    fn resources(&self, profile: Option<&str>) -> Vec<Resource> {
        let suffix = profile.map_or(String::new(), |profile| format!("-{profile}"));
        let mut found = Vec::new();
        match self {
            Self::Tree(path) if profile.is_none() => found.push((path.clone(), None)),
            Self::Tree(_) => {}
            Self::File(path, parser) => {
                let mut name = path.file_stem().unwrap_or_default().to_owned();
                name.push(&suffix);
                if let Some(extension) = path.extension() {
                    name.extend([".".as_ref(), extension]);
                }
                found.push((path.with_file_name(name), Some(*parser)));
            }
            Self::Folder(folder, names) => {
                for name in names.iter().rev() {
                    let file =
                        |&(extension, parser)| (folder.join(format!("{name}{suffix}.{extension}")), Some(parser));
                    found.extend(FORMATS.iter().map(file));
                }
            }
        }
        let existing = found.into_iter().filter(|(path, _)| path.exists());
        let is_for_profile = profile.is_some();
        existing
            .map(|(path, parser)| Resource {
                path,
                parser,
                is_for_profile,
            })
            .collect()
    }
}

/// The resources of a group, strongest first: a later profile's, then a later location's.
pub(super) fn resources(group: &[Location], profiles: &[String]) -> Vec<Resource> {
    let variants = profiles
        .iter()
        .rev()
        .map(|profile| Some(profile.as_str()))
        .chain([None]);
    variants
        .flat_map(|profile| group.iter().rev().flat_map(move |location| location.resources(profile)))
        .collect()
}

/// A folder, its `config` folder, and the folders in that.
pub(super) fn default_locations(folder: &Path, names: &[String], policy: &Policy) -> Vec<Location> {
    let config = Some(folder.join("config")).filter(|config| config.is_dir());
    let below = config
        .as_deref()
        .map(|config| subfolders(config, policy))
        .unwrap_or_default();
    let folders = [folder.to_owned()].into_iter().chain(config).chain(below);
    folders.map(|folder| Location::Folder(folder, names.to_vec())).collect()
}

pub(super) fn parser_for(path: &Path, hint: Option<&str>) -> Result<Parser, Problem> {
    let extension = hint.or_else(|| path.extension()?.to_str());
    extension.and_then(formats::by_extension).ok_or_else(|| {
        let extensions = quoted_list(FORMATS.iter().map(|(extension, _)| format!(".{extension}")));
        Problem::error(
            "unknown-format",
            format!("the format of {} is not known", display_path(path)),
        )
        .fix(format!(
            "use one of {extensions}; in a location, `name[.yaml]` gives the format of a file without one"
        ))
    })
}

fn subfolders(folder: &Path, policy: &Policy) -> Vec<PathBuf> {
    let mut entries = policy.list(folder).unwrap_or_default();
    entries.retain(|entry| entry.is_dir());
    entries
}

fn strip<'a>(text: &'a str, prefix: &str) -> (bool, &'a str) {
    text.strip_prefix(prefix)
        .map_or((false, text), |rest| (true, rest.trim_start()))
}
