//! `wasmboot build`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{Shared, print};
use crate::diagnostics::{Error, display_path};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  wasmboot build app.toml --app.profiles.active=prod")]
pub(super) struct Arguments {
    /// The manifest, or its folder [default: app.toml]
    manifest: Option<PathBuf>,
}

pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let components = shared.builder(arguments.manifest)?.build().await?;
    let lines = components
        .iter()
        .map(|(bean, component)| format!("{bean} {}\n", display_path(component)));
    print(&lines.collect::<String>()).map(|()| ExitCode::SUCCESS)
}
