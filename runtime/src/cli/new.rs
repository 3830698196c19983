//! `wasmboot new` and `wasmboot add`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use wasmboot_config::diagnostics::{Error, display_path};
use wasmboot_project::scaffold;

use super::{error, manifest_of, print};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Rust,
    #[value(alias = "javascript")]
    Js,
    #[value(alias = "typescript")]
    Ts,
    #[value(alias = "py")]
    Python,
}

impl From<Language> for scaffold::Language {
    fn from(language: Language) -> Self {
        match language {
            Language::Rust => Self::Rust,
            Language::Js => Self::Js,
            Language::Ts => Self::Ts,
            Language::Python => Self::Python,
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  wasmboot new shop --lang python\n  wasmboot run shop")]
pub(super) struct New {
    /// The application's folder, which is new or empty
    name: PathBuf,
    /// The language of its first bean
    #[arg(long, value_enum, default_value_t = Language::Rust)]
    lang: Language,
}

#[derive(clap::Args)]
#[command(
    override_usage = "wasmboot add [MANIFEST] <NAME> [--lang <LANG>]",
    after_help = "Example:\n  wasmboot add order-store --lang js"
)]
pub(super) struct Add {
    /// The manifest (app.toml unless given), and the bean's name
    #[arg(required = true, num_args = 1..=2, value_name = "MANIFEST NAME")]
    words: Vec<String>,
    /// The bean's language [default: that of the application's first bean]
    #[arg(long, value_enum)]
    lang: Option<Language>,
}

fn file_list(files: &[PathBuf]) -> String {
    files.iter().map(|file| format!("  {}\n", display_path(file))).collect()
}

/// Quotes a path for a shell, if it needs that.
fn shell_quote(path: &Path) -> String {
    let path = display_path(path);
    if path.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c)) {
        path
    } else {
        format!("'{}'", path.replace('\'', "'\\''"))
    }
}

pub(super) fn new(arguments: &New) -> Result<ExitCode, Error> {
    let files = scaffold::new(&arguments.name, arguments.lang.into()).map_err(error)?;
    let folder = shell_quote(&arguments.name);
    print(&format!(
        "Wrote\n{}\nServe it, and reload it at each change:\n  wasmboot dev {folder}\n",
        file_list(&files)
    ))
    .map(|()| ExitCode::SUCCESS)
}

pub(super) fn add(mut arguments: Add) -> Result<ExitCode, Error> {
    let name = arguments.words.pop().unwrap_or_default();
    let manifest = arguments.words.pop().map(PathBuf::from);
    if manifest
        .as_ref()
        .is_some_and(|word| word == Path::new("bean") && !word.exists())
    {
        super::usage_error(&format!("give just the bean's name: wasmboot add {name}"));
    }
    let manifest_argument = manifest
        .as_ref()
        .map(|path| shell_quote(path) + " ")
        .unwrap_or_default();
    let files = scaffold::add(&manifest_of(manifest)?, &name, arguments.lang.map(Into::into)).map_err(error)?;
    let next = format!(
        "Call it:\n  wasmboot call {manifest_argument}{name} 'describe()'\nAnother bean uses it with `import {name};` in its world."
    );
    print(&format!("Wrote\n{}\n{next}\n", file_list(&files)))?;
    Ok(ExitCode::SUCCESS)
}
