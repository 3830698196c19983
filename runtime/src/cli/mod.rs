//! The `wasmboot` command. Each subcommand parses, calls the library and prints.

mod call;
mod check;
mod env;
mod properties;
mod run;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::application::{Builder, watch_signals};
use crate::diagnostics::{Error, Problem, io_reason};
use crate::starters::logging;

const DEFAULT_MANIFEST: &str = "app.toml";

/// Spring Boot for WebAssembly components.
#[derive(Parser)]
#[command(name = "wasmboot", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Log why each condition held or not, and how long each step of the start took
    #[arg(long, global = true)]
    debug: bool,
}

const AFTER_HELP: &str = "\
Any --dotted.key=value sets a property.

Examples:
  wasmboot run app.toml --server.port=8081
  wasmboot check app.toml --format mermaid
  wasmboot call app.toml calculator 'add(1, 2)'
  wasmboot env app.toml server.port";

#[derive(Subcommand)]
enum Command {
    /// Build what is stale, start the application, and serve until a signal
    Run(run::Arguments),
    /// As `run`, with your own settings from ~/.config/wasmboot/dev.toml
    Dev(run::Arguments),
    /// Plan the application without starting it, and report every problem
    Check(check::Arguments),
    /// Start without a server or runners, call one function, and print its result
    Call(call::Arguments),
    /// List all properties with their origins, or print the value of one
    Env(env::Arguments),
}

/// What all subcommands share.
struct Shared {
    properties: Vec<(String, String)>,
    is_debug: bool,
}

impl Shared {
    fn builder(self, manifest: Option<PathBuf>) -> Result<Builder, Error> {
        let manifest = manifest.unwrap_or_else(|| DEFAULT_MANIFEST.into());
        if manifest == Path::new(DEFAULT_MANIFEST) && !manifest.exists() {
            let problem = Problem::error("not-found", format!("there is no {DEFAULT_MANIFEST} in this folder"));
            return Err(error(problem.fix(
                "go to the application's folder, or give the manifest's path after the command",
            )));
        }
        let mut builder = crate::Application::builder(manifest);
        builder.inputs.arguments = self.properties;
        builder.is_debug = self.is_debug;
        watch_signals(builder.interrupt.clone()).map_err(|cause| unable("watch for signals", &cause))?;
        Ok(builder)
    }
}

/// Runs the `wasmboot` command with the process's arguments.
pub fn main() -> ExitCode {
    let (arguments, properties) =
        properties::split(std::env::args_os()).unwrap_or_else(|message| usage_error(&message));
    let cli = Cli::parse_from(arguments);
    let shared = Shared {
        properties,
        is_debug: cli.debug,
    };
    let runtime = tokio::runtime::Runtime::new().map_err(|cause| unable("start threads", &cause));
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(async {
            match cli.command {
                Command::Run(arguments) => run::run(arguments, shared, false).await,
                Command::Dev(arguments) => run::run(arguments, shared, true).await,
                Command::Check(arguments) => check::run(arguments, shared).await,
                Command::Call(arguments) => call::run(arguments, shared).await,
                Command::Env(arguments) => env::run(arguments, shared),
            }
        });
        // A guest may have left a thread waiting on a file or on standard input.
        runtime.shutdown_background();
        outcome
    });
    outcome.unwrap_or_else(|error| {
        logging::report(error.problems());
        ExitCode::FAILURE
    })
}

/// Exits with 2.
fn usage_error(message: &str) -> ! {
    Cli::command().error(ErrorKind::InvalidValue, message).exit()
}

/// A reader that has seen enough, as `head` has, is no failure.
fn print(text: &str) -> Result<(), Error> {
    match std::io::stdout()
        .write_all(text.as_bytes())
        .and_then(|()| std::io::stdout().flush())
    {
        Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => Err(unable("write the output", &cause)),
        _ => Ok(()),
    }
}

fn unable(what: &str, cause: &std::io::Error) -> Error {
    error(Problem::error("system", format!("cannot {what}: {}", io_reason(cause))))
}

fn error(problem: Problem) -> Error {
    Error::new(problem, logging::secrets())
}
