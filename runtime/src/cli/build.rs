//! `wasmboot build`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use wasmboot_config::diagnostics::{Error, display_path};
use wasmboot_project::Projects;

use super::{Shared, print};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  wasmboot build app.toml --app.profiles.active=prod")]
pub(super) struct Arguments {
    /// The manifest, its folder, or a package [default: app.toml]
    manifest: Option<PathBuf>,
    /// Resolve the tags of `oci://` sources again, and write their digests to wasmboot.lock
    #[arg(long)]
    update: bool,
}

pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let mut builder = shared.builder(arguments.manifest)?;
    if arguments.update {
        builder.source_builder = Arc::new(Projects::new(&builder.inputs.manifest).updating());
    }
    let components = builder.build().await?;
    for (bean, component) in &components {
        print(&format!("{bean} {}\n", display_path(component)))?;
    }
    Ok(ExitCode::SUCCESS)
}
