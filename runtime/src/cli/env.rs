//! `wasmboot env`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{Shared, error, print};
use crate::diagnostics::{Error, Problem};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The manifest, or its folder [default: app.toml]
    manifest: Option<String>,

    /// Print just this property's value, even if it is a secret
    key: Option<String>,
}

pub(super) fn run(arguments: Arguments, shared: Shared) -> Result<ExitCode, Error> {
    let is_manifest =
        |word: &str| word.ends_with(".toml") || Path::new(word).join("app.toml").exists() || Path::new(word).is_file();
    let (manifest, key) = match (arguments.manifest, arguments.key) {
        (Some(key), None) if !is_manifest(&key) => (None, Some(key)),
        (manifest, key) => (manifest.map(PathBuf::from), key),
    };
    let environment = shared.builder(manifest)?.environment()?;
    let Some(key) = key else {
        return print(&environment.listing()).map(|()| ExitCode::SUCCESS);
    };
    let value = environment.all().get(&key).map_err(error)?.ok_or_else(|| {
        let fix = match environment.all().at(&key).leaves().first() {
            Some((below, _)) => format!("it is a table; ask for one of its keys, such as `{key}.{below}`"),
            None => "`wasmboot env` lists all that are, and `wasmboot properties` the defaults".to_owned(),
        };
        error(Problem::error("not-set", format!("`{key}` is not set")).fix(fix))
    })?;
    print(&format!("{value}\n")).map(|()| ExitCode::SUCCESS)
}
