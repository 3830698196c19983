//! The WIT of wasmboot and of WASI, and the rules by which a bean finds its own. The SDK and the
//! command share them, so that a world can name these packages without a copy of them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

macro_rules! files {
    ($($path:literal)*) => { &[$(($path, include_str!($path))),*] };
}

/// Each file with its path in this crate. Those in `wasi/` hold the signatures of the WASI
/// Subgroup's interfaces, without the unstable ones.
pub const FILES: &[(&str, &str)] = files!(
    "Cargo.toml" "lib.rs" "actuator.wit" "bean.wit" "context.wit" "data.wit" "extension.wit" "security.wit" "web.wit"
    "wasi/config.wit" "wasi/keyvalue-draft.wit" "wasi/keyvalue-draft2.wit" "wasi/logging.wit"
    "wasi/0.2/cli.wit" "wasi/0.2/clocks.wit" "wasi/0.2/filesystem.wit" "wasi/0.2/http.wit" "wasi/0.2/io.wit"
    "wasi/0.2/random.wit" "wasi/0.2/sockets.wit"
    "wasi/0.3/cli.wit" "wasi/0.3/clocks.wit" "wasi/0.3/filesystem.wit" "wasi/0.3/http.wit" "wasi/0.3/random.wit"
    "wasi/0.3/sockets.wit"
);

/// A WIT package.
pub struct Package {
    /// Such as `wasi:io@0.2.3`.
    pub name: String,
    /// Its source.
    pub text: String,
}

/// The nearest folder called `wit` in or above a bean's folder, no higher than its application's.
pub fn folder_of(project: &Path) -> Option<PathBuf> {
    let last = project
        .ancestors()
        .find(|folder| folder.join("wit").is_dir() || is_application(folder))?;
    Some(last.join("wit")).filter(|folder| folder.is_dir())
}

fn is_application(folder: &Path) -> bool {
    folder.join("app.toml").is_file()
}

/// The `.wit` files in a folder and below it.
pub fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            files.extend(files_in(&entry.path())?);
        } else if entry.path().extension().is_some_and(|ending| ending == "wit") {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

/// The packages of this crate that some WIT names without defining them, each after those that it needs.
pub fn needed_by(source: &str) -> Vec<Package> {
    let mut known: BTreeSet<String> = mentions(source)
        .filter(|(_, is_defined)| *is_defined)
        .map(|(name, _)| name)
        .collect();
    let mut needed = Vec::new();
    add_needs(source, &mut known, &mut needed);
    needed
}

fn add_needs(source: &str, known: &mut BTreeSet<String>, needed: &mut Vec<Package>) {
    for (name, _) in mentions(source) {
        if known.insert(name.clone())
            && let Some(text) = package(&name)
        {
            add_needs(&text, known, needed);
            needed.push(Package { name, text });
        }
    }
}

/// WASI's patch levels are compatible, so one text serves whichever is asked for.
fn package(name: &str) -> Option<String> {
    let (_, version) = name.split_once('@')?;
    let (minor, patch) = version.rsplit_once('.')?;
    let texts = FILES.iter().filter(|(path, _)| path.ends_with(".wit"));
    let mut texts = texts.map(|(path, text)| {
        if path.starts_with("wasi/0.") && patch.parse::<u8>().is_ok() {
            text.replace(&format!("@{minor}.0"), &format!("@{version}"))
        } else {
            (*text).to_owned()
        }
    });
    texts.find(|text| text.contains(&format!("package {name};")))
}

/// Each versioned package that some WIT names, with whether it is defined there.
fn mentions(source: &str) -> impl Iterator<Item = (String, bool)> {
    let code = source.lines().map(|line| line.split("//").next().unwrap_or_default());
    let words = code.flat_map(|line| line.split(|c: char| c.is_whitespace() || ";{}".contains(c)));
    let mut previous = "";
    words.filter(|word| !word.is_empty()).filter_map(move |word| {
        let is_defined = std::mem::replace(&mut previous, word) == "package";
        let (name, version) = word.split_once('@')?;
        Some((
            format!("{}@{}", name.split('/').next()?, version.trim_end_matches('.')),
            is_defined,
        ))
    })
}

/// Parts of the WIT parser's usual errors, each with its fix. The first that fits counts.
#[rustfmt::skip]
const USUAL: &[(&str, &str)] = &[
    ("invalid character in identifier", "WIT's names are in lower kebab case, such as `last-room` and `option<string>`"),
    ("`interface` or `use`, found", "types and functions stand inside an `interface`, and `import` and `export` inside a `world`"),
    ("found keyword", "a name that is a keyword needs a % before it, such as `%list`"),
    ("no `package` header", "begin a file in that folder with `package local:app;`"),
    ("does not match previous package name", "the files of one folder are one package; give them all the same `package` line"),
    ("unexpected character '['", "write a list as `list<string>`"),
    ("unexpected character '?'", "write what may be missing as `option<string>`"),
    ("found '<'", "only `list`, `option`, `result`, `tuple` and a few others take a type in <>, and you cannot define one that does"),
    ("expected a type, found '('", "write no value as `_`, as in `result<_, string>`, and several as `tuple<u32, string>`"),
    ("expected '}', found '('", "a case with a value needs a `variant`, not an `enum`"),
    ("expected '}', found ';'", "put commas between fields and between cases"),
    ("`func`, found ';'", "remove it; no `;` follows the `}` of a type"),
    ("expected ':'", "write a function as `find: func(id: u32) -> string;`, and a type as `record note { text: string }`"),
    ("expected ';'", "write a result after `->`, and end each function, `use`, `import` and `export` with `;`"),
    ("depends on itself", "WIT has no recursive types; refer to the others by an id"),
    ("duplicate item named", "rename one; a world cannot be called like an interface, so call it `NAME-bean`"),
    ("interface or world `", "name an interface of this folder, or another package's in full: `wasmboot:web/session@0.1.0`"),
    ("` does not exist", "define it, or take it from its interface with `use store.{note};`. WIT's own are `bool`, `u8` to `u64`, \
        `s8` to `s64`, `f32`, `f64`, `char` and `string`, and a function without a result has no `->`"),
];

/// What to add to an error of the WIT parser, if it is a usual one.
pub fn advice(error: &str) -> Option<String> {
    let known = USUAL.iter().find(|(part, _)| error.contains(part));
    known
        .map(|(_, advice)| (*advice).to_owned())
        .or_else(|| other_version(error))
}

fn other_version(error: &str) -> Option<String> {
    let (_, rest) = error.split_once("package '")?;
    let name = rest.split(['\'', '@']).next()?;
    let defined = FILES
        .iter()
        .filter(|(path, _)| path.ends_with(".wit"))
        .flat_map(|(_, text)| mentions(text));
    let mut versions = defined.filter(|(_, is_defined)| *is_defined);
    let version = versions.find_map(|(known, _)| Some(known.strip_prefix(name)?.strip_prefix('@')?.to_owned()))?;
    Some(format!(
        "wasmboot supplies {name} if it is named with its version: {name}/INTERFACE@{version}"
    ))
}

/// A bean's world: the one called `NAME-bean` or `NAME`, or else the only one.
pub fn world_of<'a>(bean: &str, worlds: &[&'a str]) -> Result<&'a str, String> {
    let bean = bean.replace('_', "-");
    let called = |name: &str| worlds.iter().find(|world| world.eq_ignore_ascii_case(name));
    match (called(&format!("{bean}-bean")).or_else(|| called(&bean)), worlds) {
        (Some(world), _) | (None, [world]) => Ok(world),
        (None, []) => Err(format!("there is no world; add `world {bean}-bean {{ … }}`")),
        (None, _) => Err(format!(
            "there is no world `{bean}-bean` or `{bean}`, only `{}`",
            worlds.join("`, `")
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(source: &str) -> Vec<String> {
        needed_by(source).into_iter().map(|package| package.name).collect()
    }

    #[test]
    fn a_package_comes_after_those_that_it_needs_in_the_version_asked_for() {
        assert_eq!(
            names("use wasi:clocks/monotonic-clock@0.2.6.{instant};"),
            ["wasi:io@0.2.6", "wasi:clocks@0.2.6"]
        );
        assert_eq!(
            names("import wasi:config/store@0.2.0-rc.1;"),
            ["wasi:config@0.2.0-rc.1"]
        );
    }

    #[test]
    fn what_is_defined_unknown_or_in_a_comment_is_not_supplied() {
        let source = "// wasmboot:bean/runner@0.1.0\npackage wasi:io@0.2.0; use wasi:io/poll@0.2.0; use a:b/c@1.0.0;";
        assert!(names(source).is_empty());
    }

    #[test]
    fn every_file_is_listed() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        for file in files_in(root).unwrap() {
            assert!(FILES.iter().any(|(path, _)| root.join(path) == file), "{file:?}");
        }
    }
}
