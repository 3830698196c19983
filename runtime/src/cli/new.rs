//! `wasmboot new` and `wasmboot add`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{error, manifest_of, print};
use crate::project::scaffold::{self, Language};
use wasmboot_config::diagnostics::{Error, display_path};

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

fn listed(files: &[PathBuf]) -> String {
    files.iter().map(|file| format!("  {}\n", display_path(file))).collect()
}

/// As a shell needs it.
fn argument(path: &Path) -> String {
    let path = display_path(path);
    if path.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c)) {
        path
    } else {
        format!("'{}'", path.replace('\'', "'\\''"))
    }
}

pub(super) fn new(arguments: &New) -> Result<ExitCode, Error> {
    let files = scaffold::new(&arguments.name, arguments.lang).map_err(error)?;
    let folder = argument(&arguments.name);
    print(&format!(
        "Wrote\n{}\nServe it, and reload it at each change:\n  wasmboot dev {folder}\n",
        listed(&files)
    ))
    .map(|()| ExitCode::SUCCESS)
}

pub(super) fn add(mut arguments: Add) -> Result<ExitCode, Error> {
    let name = arguments.words.pop().unwrap_or_default();
    let given = arguments.words.pop().map(PathBuf::from);
    if given
        .as_ref()
        .is_some_and(|word| word == Path::new("bean") && !word.exists())
    {
        super::usage_error(&format!("give just the bean's name: wasmboot add {name}"));
    }
    let place = given.as_ref().map(|path| argument(path) + " ").unwrap_or_default();
    let files = scaffold::add(&manifest_of(given)?, &name, arguments.lang).map_err(error)?;
    let next = format!(
        "Call it:\n  wasmboot call {place}{name} 'describe()'\nAnother bean uses it with `import {name};` in its world."
    );
    print(&format!("Wrote\n{}\n{next}\n", listed(&files))).map(|()| ExitCode::SUCCESS)
}
