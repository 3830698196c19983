//! `wasmboot check`.

use std::path::PathBuf;
use std::process::ExitCode;

use wasmboot_config::diagnostics::Error;
use wasmboot_core::logging;

use super::{Shared, print};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The manifest, its folder, or a package [default: app.toml]
    manifest: Option<PathBuf>,

    /// The form of the report
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Dot,
    Mermaid,
}

pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let mut builder = shared.builder(arguments.manifest)?;
    builder.checks_thoroughly = true;
    let report = builder.check().await;
    let has_errors = report.problems.has_errors();
    print(&match arguments.format {
        Format::Text if has_errors && report.is_empty() => String::new(),
        Format::Text => report.to_text(),
        Format::Json => format!("{:#}\n", report.to_json()),
        Format::Dot => report.to_dot(),
        Format::Mermaid => report.to_mermaid(),
    })?;
    if arguments.format != Format::Json {
        logging::report(&report.problems);
    }
    Ok(u8::from(has_errors).into())
}
