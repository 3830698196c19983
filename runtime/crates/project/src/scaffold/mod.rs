//! New applications and new beans, from the templates. No file of the user's is ever overwritten.

mod names;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, Item, Table};

use super::sdk;
use names::BeanName;
use wasmboot_config::diagnostics::{Problem, Severity, display_path};
use wasmboot_config::files::{self, Staged};
use wasmboot_core::logging;

macro_rules! template {
    ($path:literal) => {
        include_str!(concat!("templates/", $path))
    };
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Language {
    Rust,
    #[value(alias = "javascript")]
    Js,
    #[value(alias = "typescript")]
    Ts,
    #[value(alias = "py")]
    Python,
}

impl Language {
    /// The file in a bean's folder, with the first bean's text and a later one's.
    fn source(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Rust => ("src/lib.rs", template!("rust/hello.rs"), template!("rust/added.rs")),
            Self::Js => ("bean.js", template!("js/hello.js"), template!("js/added.js")),
            Self::Ts => ("bean.ts", template!("ts/hello.ts"), template!("ts/added.ts")),
            Self::Python => ("bean.py", template!("python/hello.py"), template!("python/added.py")),
        }
    }

    /// That of an application's first bean.
    fn of(folder: &Path) -> Self {
        let beans = files::list(&folder.join("beans")).unwrap_or_default();
        let all = [Self::Rust, Self::Js, Self::Ts, Self::Python];
        beans
            .iter()
            .find_map(|bean| all.into_iter().find(|language| bean.join(language.source().0).exists()))
            .unwrap_or(Self::Rust)
    }
}

/// Files that are written all or not at all.
#[derive(Default)]
struct Changes {
    new: Vec<(PathBuf, String)>,
    edited: Vec<(PathBuf, String)>,
}

impl Changes {
    fn apply(self) -> Result<Vec<PathBuf>, Problem> {
        if let Some((path, _)) = self.new.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            return Err(exists(path));
        }
        let all = Vec::from_iter(self.new.into_iter().chain(self.edited));
        let folders = all.iter().flat_map(|(path, _)| path.ancestors().skip(1));
        let made = BTreeSet::from_iter(folders.filter(|folder| !folder.exists()));
        let staged: Result<Vec<_>, _> = all.iter().map(|(path, text)| Staged::of_text(path, text)).collect();
        staged
            .and_then(|staged| staged.into_iter().try_for_each(Staged::put_in_place))
            .inspect_err(|_| made.iter().rev().for_each(|folder| _ = std::fs::remove_dir(folder)))?;
        Ok(all.into_iter().map(|(path, _)| path).collect())
    }

    /// A Rust bean joins the application's workspace, which is begun if there is none.
    fn add_crate(&mut self, folder: &Path, name: &BeanName) -> Result<(), Problem> {
        let (path, member) = (folder.join("Cargo.toml"), format!("beans/{name}"));
        self.new.push((
            folder.join(&member).join("Cargo.toml"),
            name.put_into(template!("rust/package.toml")),
        ));
        let mut workspace = if path.exists() {
            read(&path)?
        } else {
            template!("rust/workspace.toml").parse().unwrap_or_default()
        };
        let unusable = || {
            Problem::error(
                "not-a-project",
                format!("{} is not a workspace that a bean can join", display_path(&path)),
            )
            .fix("give it a table [workspace]")
        };
        let table = workspace
            .get_mut("workspace")
            .and_then(Item::as_table_like_mut)
            .ok_or_else(unusable)?;
        let members = table
            .entry("members")
            .or_insert(Array::new().into())
            .as_array_mut()
            .ok_or_else(unusable)?;
        if !members.iter().any(|known| {
            known
                .as_str()
                .is_some_and(|known| known == "beans/*" || known == member)
        }) {
            members.push(member);
        }
        let dependencies = table
            .entry("dependencies")
            .or_insert(Table::new().into())
            .as_table_like_mut()
            .ok_or_else(unusable)?;
        dependencies
            .entry("wasmboot-sdk")
            .or_insert(toml_edit::InlineTable::from_iter([("path", sdk::PATH)]).into());
        self.edited.push((path, workspace.to_string()));
        Ok(())
    }
}

fn exists(path: &Path) -> Problem {
    Problem::error("exists", format!("{} exists already", display_path(path))).fix("choose another name")
}

fn read(path: &Path) -> Result<DocumentMut, Problem> {
    let file = files::read_text(path)?;
    file.text.parse().map_err(|error: toml_edit::TomlError| {
        Problem::error("syntax", format!("this is not valid TOML: {}", error.message()))
            .at(&file.place(error.span().unwrap_or_default()))
            .fix("mend it first")
    })
}

/// Gives the files that it wrote.
pub fn new(folder: &Path, language: Language) -> Result<Vec<PathBuf>, Problem> {
    if folder.is_file() || files::list(folder).is_ok_and(|entries| !entries.is_empty()) {
        return Err(exists(folder).fix("choose another name, or an empty folder"));
    }
    let whole = files::identity(folder).unwrap_or_else(|| folder.to_owned());
    let name = toml::Value::from(
        whole
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .replace("${", "\\${"),
    );
    let routes = if language == Language::Rust {
        ""
    } else {
        template!("app/routes.toml")
    };
    let (source, text, _) = language.source();
    let mut changes = Changes::default();
    changes.new.extend(
        [
            (
                "app.toml",
                template!("app/app.toml").replace("\"my-app\"", &name.to_string()) + routes,
            ),
            ("wit/hello.wit", template!("app/hello.wit").to_owned()),
            (&format!("beans/hello/{source}"), text.to_owned()),
            ("templates/home.html", template!("app/home.html").to_owned()),
            ("tests/hello.toml", template!("app/tests.toml").to_owned()),
        ]
        .map(|(path, text)| (folder.join(path), text)),
    );
    changes.new.extend(
        Some((folder.join(".gitignore"), template!("app/gitignore").to_owned())).filter(|(path, _)| !path.exists()),
    );
    finish(changes, folder, &BeanName::new("hello")?, language)
}

/// Gives the files that it wrote or changed.
pub fn add(manifest: &Path, name: &str, language: Option<Language>) -> Result<Vec<PathBuf>, Problem> {
    if wasmboot_config::files::package::is_package(manifest) {
        let problem = Problem::error(
            "not-a-project",
            format!("{} is a package, which cannot be changed", display_path(manifest)),
        );
        return Err(problem.fix("add the bean to its project, and make the package again"));
    }
    let (folder, name, mut document) = (
        manifest.parent().unwrap_or(Path::new("")),
        BeanName::new(name)?,
        read(manifest)?,
    );
    let (language, home) = (
        language.unwrap_or_else(|| Language::of(folder)),
        folder.join(format!("beans/{name}")),
    );
    if home.exists() {
        return Err(exists(&home));
    }
    let is_defined = |key| {
        document
            .get("beans")
            .and_then(|beans| beans.get(name.as_str())?.get(key))
            .is_some()
    };
    if ["source", "factory", "parent"].into_iter().any(is_defined) {
        return Err(Problem::error(
            "duplicate-bean",
            format!("{} defines `{name}` already", display_path(manifest)),
        )
        .fix("choose another name"));
    }
    let (mut changes, (source, _, text)) = (Changes::default(), language.source());
    changes.new.push((
        folder.join(format!("wit/{name}.wit")),
        name.wit_for(&folder.join("wit"), template!("app/added.wit"))?,
    ));
    changes.new.push((home.join(source), name.put_into(text)));

    let scan = document.get("app").and_then(|app| app.get("scan"));
    let scanned = scan.into_iter().flat_map(|scan| {
        scan.as_array()
            .into_iter()
            .flatten()
            .filter_map(toml_edit::Value::as_str)
            .chain(scan.as_str())
    });
    if !scanned
        .into_iter()
        .any(|path| path.trim_start_matches("./").trim_end_matches('/') == "beans")
    {
        let mut implicit = Table::new();
        implicit.set_implicit(true);
        let beans = document.entry("beans").or_insert(implicit.into()).as_table_like_mut();
        let table = beans.and_then(|beans| {
            beans
                .entry(name.as_str())
                .or_insert(Table::new().into())
                .as_table_like_mut()
        });
        table
            .ok_or_else(|| Problem::error("invalid-value", "`beans` is not a table").fix("mend the manifest first"))?
            .insert("source", format!("beans/{name}").into());
        changes.edited.push((manifest.to_owned(), document.to_string()));
    }
    finish(changes, folder, &name, language)
}

/// With the SDK in place at once, Cargo and editors work before wasmboot has built anything.
fn finish(mut changes: Changes, folder: &Path, name: &BeanName, language: Language) -> Result<Vec<PathBuf>, Problem> {
    if language == Language::Rust {
        changes.add_crate(folder, name)?;
    }
    let written = changes.apply()?;
    if let Err(problem) = sdk::refresh_for(&files::identity(folder).unwrap_or_default()) {
        let problem = problem.note("the next build tries again to write the SDK");
        logging::report(&problem.with_severity(Severity::Warning).into());
    }
    Ok(written)
}
