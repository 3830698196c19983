//! `wasmboot call`.

use std::path::PathBuf;
use std::process::ExitCode;

use wasmboot_config::diagnostics::Error;

use super::{Shared, print, usage_error};

#[derive(clap::Args)]
#[command(override_usage = "wasmboot call [MANIFEST] <BEAN> <CALL>")]
pub(super) struct Arguments {
    /// The manifest (app.toml unless given), the bean, and the call in WAVE, such as 'add(1, 2)'
    #[arg(required = true, num_args = 1..=3, value_name = "MANIFEST BEAN CALL")]
    words: Vec<String>,
}

pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let (manifest, bean, call) = match arguments.words.as_slice() {
        [manifest, bean, call] => (Some(PathBuf::from(manifest)), bean, call),
        [bean, call] if !bean.ends_with(".toml") && !bean.ends_with(".wapp") => (None, bean, call),
        _ => usage_error("give a bean and a call, such as: wasmboot call app.toml calculator 'add(1, 2)'"),
    };
    let Some((function, values)) = call.trim().strip_suffix(')').and_then(|call| call.split_once('(')) else {
        usage_error("write the call with parentheses and in quotes, such as 'add(1, 2)' or 'status()'");
    };
    let application = shared.builder(manifest)?.start_for_a_call().await?;
    let outcome = application.call_in_wave(bean, function.trim(), values).await;
    let printed = outcome.and_then(|result| print(&format!("{result}\n")));
    application.close().await;
    printed.map(|()| ExitCode::SUCCESS)
}
