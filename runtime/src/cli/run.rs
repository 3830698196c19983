//! `wasmboot run` and `wasmboot dev`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Shared;
use crate::diagnostics::Error;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The manifest, or its folder [default: app.toml]
    manifest: Option<PathBuf>,

    /// Arguments for the runners
    #[arg(last = true, value_name = "ARGS")]
    arguments: Vec<String>,
}

pub(super) async fn run(arguments: Arguments, shared: Shared, with_user_settings: bool) -> Result<ExitCode, Error> {
    let mut builder = shared.builder(arguments.manifest)?.arguments(arguments.arguments);
    builder.inputs.user_settings = user_settings().filter(|_| with_user_settings);
    let interrupt = builder.interrupt.clone();
    let application = builder.start().await?;
    if application.address().is_some() && application.exit_code() == 0 {
        interrupt.requested().await;
    }
    application.close().await;
    tracing::info!("Closed {}", application.id());
    Ok(application.exit_code().into())
}

fn user_settings() -> Option<PathBuf> {
    let chosen = std::env::var_os("XDG_CONFIG_HOME")
        .filter(|folder| !folder.is_empty())
        .map(PathBuf::from);
    Some(
        chosen
            .or_else(|| Some(std::env::home_dir()?.join(".config")))?
            .join("wasmboot"),
    )
}
