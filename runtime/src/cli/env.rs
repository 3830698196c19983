//! `wasmboot env`.

use std::process::ExitCode;

use wasmboot_config::diagnostics::{Error, Problem};

use super::{Shared, error, print};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The manifest, its folder, or a package [default: app.toml]
    manifest: Option<String>,

    /// Print just this property's value, even if it is a secret
    key: Option<String>,
}

pub(super) fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let (manifest, key) = super::manifest_and_word(arguments.manifest, arguments.key);
    let environment = shared.builder(manifest)?.environment()?;
    let Some(key) = key else {
        print(&environment.listing())?;
        return Ok(ExitCode::SUCCESS);
    };
    let value = environment.all().get(&key).map_err(error)?.ok_or_else(|| {
        let fix = match environment.all().at(&key).leaves().first() {
            Some((child, _)) => format!("it is a table; ask for one of its keys, such as `{key}.{child}`"),
            None => "`wasmboot env` lists all that are, and the manual has the defaults".to_owned(),
        };
        error(Problem::error("not-set", format!("`{key}` is not set")).fix(fix))
    })?;
    print(&format!("{value}\n"))?;
    Ok(ExitCode::SUCCESS)
}
