//! Creates applications and beans from the templates. It never overwrites a user's file.

mod names;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, Item, Table};
use wasmboot_config::diagnostics::{Problem, Severity, display_path};
use wasmboot_config::files::{self, Staged};
use wasmboot_config::policy::Policy;
use wasmboot_core::logging;

use super::sdk;
use names::BeanName;

macro_rules! template {
    ($path:literal) => {
        include_str!(concat!("templates/", $path))
    };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Language {
    Rust,
    Js,
    Ts,
    Python,
}

impl Language {
    /// Returns the path of the source file in a bean's folder.
    fn source_file(self) -> &'static str {
        match self {
            Self::Rust => "src/lib.rs",
            Self::Js => "bean.js",
            Self::Ts => "bean.ts",
            Self::Python => "bean.py",
        }
    }

    fn first_bean_template(self) -> &'static str {
        match self {
            Self::Rust => template!("rust/hello.rs"),
            Self::Js => template!("js/hello.js"),
            Self::Ts => template!("ts/hello.ts"),
            Self::Python => template!("python/hello.py"),
        }
    }

    fn added_bean_template(self) -> &'static str {
        match self {
            Self::Rust => template!("rust/added.rs"),
            Self::Js => template!("js/added.js"),
            Self::Ts => template!("ts/added.ts"),
            Self::Python => template!("python/added.py"),
        }
    }

    /// Returns the language of an application's first bean.
    fn detect(folder: &Path) -> Self {
        for bean in Policy::process().list(&folder.join("beans")).unwrap_or_default() {
            for language in [Self::Rust, Self::Js, Self::Ts, Self::Python] {
                if bean.join(language.source_file()).exists() {
                    return language;
                }
            }
        }
        Self::Rust
    }
}

/// Files that are written all together or not at all.
#[derive(Default)]
struct Changes {
    new: Vec<(PathBuf, String)>,
    edited: Vec<(PathBuf, String)>,
}

impl Changes {
    fn create(&mut self, path: PathBuf, text: impl Into<String>) {
        self.new.push((path, text.into()));
    }

    /// Writes the files, and returns their paths.
    fn apply(self) -> Result<Vec<PathBuf>, Problem> {
        if let Some((path, _)) = self.new.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            return Err(exists(path));
        }
        let all = Vec::from_iter(self.new.into_iter().chain(self.edited));
        let folders = all.iter().flat_map(|(path, _)| path.ancestors().skip(1));
        let new_folders = BTreeSet::from_iter(folders.filter(|folder| !folder.exists()));
        let staged: Result<Vec<_>, _> = all.iter().map(|(path, text)| Staged::from_text(path, text)).collect();
        if let Err(problem) = staged.and_then(|staged| staged.into_iter().try_for_each(Staged::commit)) {
            for folder in new_folders.iter().rev() {
                _ = std::fs::remove_dir(folder);
            }
            return Err(problem);
        }
        Ok(all.into_iter().map(|(path, _)| path).collect())
    }

    /// Adds a Rust bean to the application's workspace, which is created if there is none.
    fn add_crate(&mut self, folder: &Path, name: &BeanName) -> Result<(), Problem> {
        let path = folder.join("Cargo.toml");
        let member = format!("beans/{name}");
        self.create(
            folder.join(&member).join("Cargo.toml"),
            name.fill_template(template!("rust/package.toml")),
        );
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
        let is_listed = members
            .iter()
            .filter_map(toml_edit::Value::as_str)
            .any(|listed| listed == "beans/*" || listed == member);
        if !is_listed {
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
    let file = Policy::process().read_text(path)?;
    file.text.parse().map_err(|error: toml_edit::TomlError| {
        Problem::error("syntax", format!("this is not valid TOML: {}", error.message()))
            .at(&file.place(error.span().unwrap_or_default()))
            .fix("correct the syntax at this place first")
    })
}

/// Creates an application, and returns the files that it wrote.
pub fn new(folder: &Path, language: Language) -> Result<Vec<PathBuf>, Problem> {
    if folder.is_file() || Policy::process().list(folder).is_ok_and(|entries| !entries.is_empty()) {
        return Err(exists(folder).fix("choose another name, or an empty folder"));
    }
    let canonical = Policy::process()
        .canonicalize(folder)
        .unwrap_or_else(|| folder.to_owned());
    let name = canonical.file_name().unwrap_or_default().to_string_lossy();
    let name = toml::Value::from(name.replace("${", "\\${"));
    let mut manifest = template!("app/app.toml").replace("\"my-app\"", &name.to_string());
    if language != Language::Rust {
        manifest.push_str(template!("app/routes.toml"));
    }
    let mut changes = Changes::default();
    changes.create(folder.join("app.toml"), manifest);
    changes.create(folder.join("wit/hello.wit"), template!("app/hello.wit"));
    changes.create(
        folder.join("beans/hello").join(language.source_file()),
        language.first_bean_template(),
    );
    changes.create(folder.join("templates/home.html"), template!("app/home.html"));
    changes.create(folder.join("tests/hello.toml"), template!("app/tests.toml"));
    if !folder.join(".gitignore").exists() {
        changes.create(folder.join(".gitignore"), template!("app/gitignore"));
    }
    finish(changes, folder, &BeanName::new("hello")?, language)
}

/// Adds a bean to an application, and returns the files that it wrote or changed.
pub fn add(manifest: &Path, name: &str, language: Option<Language>) -> Result<Vec<PathBuf>, Problem> {
    if files::package::is_package(manifest) {
        let message = format!("{} is a package, which cannot be changed", display_path(manifest));
        return Err(
            Problem::error("not-a-project", message).fix("add the bean to its project, and make the package again")
        );
    }
    let folder = manifest.parent().unwrap_or(Path::new(""));
    let name = BeanName::new(name)?;
    let mut document = read(manifest)?;
    let language = language.unwrap_or_else(|| Language::detect(folder));
    let bean_folder = folder.join(format!("beans/{name}"));
    if bean_folder.exists() {
        return Err(exists(&bean_folder));
    }
    if defines_bean(&document, name.as_str()) {
        let message = format!("{} defines `{name}` already", display_path(manifest));
        return Err(Problem::error("duplicate-bean", message).fix("choose another name"));
    }
    let mut changes = Changes::default();
    let wit = name.wit_for(&folder.join("wit"), template!("app/added.wit"))?;
    changes.create(folder.join(format!("wit/{name}.wit")), wit);
    changes.create(
        bean_folder.join(language.source_file()),
        name.fill_template(language.added_bean_template()),
    );
    if !scans_beans_folder(&document) {
        declare_bean(&mut document, name.as_str()).ok_or_else(|| {
            Problem::error("invalid-value", "`beans` is not a table").fix("correct the manifest first")
        })?;
        changes.edited.push((manifest.to_owned(), document.to_string()));
    }
    finish(changes, folder, &name, language)
}

fn defines_bean(manifest: &DocumentMut, name: &str) -> bool {
    let bean = manifest.get("beans").and_then(|beans| beans.get(name));
    bean.is_some_and(|bean| {
        ["source", "factory", "parent"]
            .iter()
            .any(|key| bean.get(key).is_some())
    })
}

fn scans_beans_folder(manifest: &DocumentMut) -> bool {
    let Some(scan) = manifest.get("app").and_then(|app| app.get("scan")) else {
        return false;
    };
    let listed = scan
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(toml_edit::Value::as_str);
    listed
        .chain(scan.as_str())
        .any(|path| path.trim_start_matches("./").trim_end_matches('/') == "beans")
}

/// Sets `beans.NAME.source`. Returns `None` if a key on that path is not a table.
fn declare_bean(manifest: &mut DocumentMut, name: &str) -> Option<()> {
    let mut implicit = Table::new();
    implicit.set_implicit(true);
    let beans = manifest.entry("beans").or_insert(implicit.into()).as_table_like_mut()?;
    let bean = beans.entry(name).or_insert(Table::new().into()).as_table_like_mut()?;
    bean.insert("source", format!("beans/{name}").into());
    Some(())
}

/// Applies the changes and writes the SDK, so that Cargo and editors work before wasmboot has built anything.
fn finish(mut changes: Changes, folder: &Path, name: &BeanName, language: Language) -> Result<Vec<PathBuf>, Problem> {
    if language == Language::Rust {
        changes.add_crate(folder, name)?;
    }
    let written = changes.apply()?;
    if let Err(problem) = sdk::refresh_for(&Policy::process().canonicalize(folder).unwrap_or_default()) {
        let problem = problem.note("the next build tries again to write the SDK");
        logging::report(&problem.with_severity(Severity::Warning).into());
    }
    Ok(written)
}
