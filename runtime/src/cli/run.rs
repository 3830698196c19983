//! `wasmboot run`.

use std::path::PathBuf;
use std::process::ExitCode;

use wasmboot_config::diagnostics::Error;

use super::Shared;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The manifest, its folder, or a package [default: app.toml]
    pub manifest: Option<PathBuf>,

    /// Arguments for the runners
    #[arg(last = true, value_name = "ARGS")]
    pub arguments: Vec<String>,
}

pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let application = shared
        .builder(arguments.manifest)?
        .arguments(arguments.arguments)
        .start()
        .await?;
    if application.keeps_running() && application.exit_code() == 0 {
        shared.interrupt.requested().await;
    }
    application.close().await;
    tracing::info!("Closed {}", application.id());
    Ok(application.exit_code().into())
}
