//! The `wasmboot` command. Each subcommand parses, calls the library and prints.

mod build;
mod call;
mod check;
mod dev;
mod env;
mod executable;
mod new;
mod package;
mod progress;
mod properties;
mod run;
mod tenant;
mod test;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};
use wasmboot_config::diagnostics::{Error, Problem, io_reason};
use wasmboot_config::files::package::is_sealed;
use wasmboot_config::policy::Policy;
use wasmboot_config::worker_process::{Job, run_if_worker};
use wasmboot_core::application::{Builder, watch_signals};
use wasmboot_core::context::Interrupt;
use wasmboot_core::logging;
use wasmboot_project::packaging::current_executable;
use wasmboot_project::registry::pull_package;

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
A command that reads an application takes its manifest, its folder or a package, and any --dotted.key=value as a property.

Examples:
  wasmboot new shop
  wasmboot dev shop
  wasmboot run app.toml --server.port=8081
  wasmboot check app.toml --format mermaid
  wasmboot call app.toml calculator 'add(1, 2)'
  wasmboot env app.toml server.port";

#[derive(Subcommand)]
enum Command {
    /// Make a new application
    New(new::New),
    /// Add a bean to an application
    Add(new::Add),
    /// Build the beans that are stale, and print their components
    Build(build::Arguments),
    /// Build what is stale, start the application, and serve until a signal
    #[command(
        after_help = "Examples:\n  wasmboot run --app.profiles.active=prod\n  wasmboot run importer -- --dry-run prices.csv"
    )]
    Run(run::Arguments),
    /// As `run`, and reload the application behind its open port whenever a file changes
    #[command(
        after_help = "Your own settings are read from ~/.config/wasmboot/dev.toml.\n\nExample:\n  wasmboot dev --logging.level.root=debug"
    )]
    Dev(run::Arguments),
    /// Run the application's tests, from tests/*.toml
    Test(test::Arguments),
    /// Plan the application without starting it, and report every problem
    #[command(after_help = "Example:\n  wasmboot check --format json")]
    Check(check::Arguments),
    /// Start without a server or runners, call one function, and print its result
    #[command(after_help = "Example:\n  wasmboot call hello 'greet(\"Ada\")'")]
    Call(call::Arguments),
    /// List all properties with their origins, or print the value of one
    #[command(after_help = "Example:\n  wasmboot env server.port")]
    Env(env::Arguments),
    /// Write the application as one file, an executable, an image or Kubernetes objects
    Package(package::Package),
    /// Publish a component, a package or an image in an OCI registry
    Push(package::Push),
    /// Deploy, list, roll back and remove the tenants of a running host
    Tenant(tenant::Arguments),
    /// Print the script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(wasmboot completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn reads_properties(&self) -> bool {
        !matches!(
            self,
            Self::New(_) | Self::Add(_) | Self::Push(_) | Self::Completions { .. }
        )
    }

    async fn run(self, shared: Shared) -> Result<ExitCode, Error> {
        watch_signals(shared.interrupt.clone()).map_err(|cause| system_error("watch for signals", &cause))?;
        match self {
            Self::New(arguments) => new::new(&arguments),
            Self::Add(arguments) => new::add(arguments),
            Self::Build(arguments) => build::run(arguments, &shared).await,
            Self::Run(arguments) => run::run(arguments, &shared).await,
            Self::Dev(arguments) => dev::run(arguments, &shared).await,
            Self::Test(arguments) => test::run(arguments, shared).await,
            Self::Check(arguments) => check::run(arguments, &shared).await,
            Self::Call(arguments) => call::run(arguments, &shared).await,
            Self::Env(arguments) => env::run(arguments, &shared),
            Self::Package(arguments) => package::package(arguments, &shared).await,
            Self::Push(arguments) => package::push(&arguments),
            Self::Tenant(arguments) => tenant::run(arguments, &shared).await,
            Self::Completions { shell } => completions(shell),
        }
    }
}

/// The options and the state that all subcommands share.
struct Shared {
    properties: Vec<(String, String)>,
    is_debug: bool,
    interrupt: Arc<Interrupt>,
    /// Whether this program is a packaged executable, with an application in its own file.
    is_executable: bool,
}

impl Shared {
    fn builder(&self, manifest: Option<PathBuf>) -> Result<Builder, Error> {
        manifest_of(manifest).map(|manifest| self.builder_of(manifest))
    }

    fn builder_of(&self, manifest: PathBuf) -> Builder {
        let mut builder = crate::built_in::builder(&manifest);
        builder.inputs.arguments = self.properties.clone();
        builder.is_debug = self.is_debug;
        builder.interrupt = self.interrupt.clone();
        builder.is_in_executable = self.is_executable;
        builder
    }
}

/// Pulls a package that is in a registry. Any other path stays as it is.
fn pull_if_remote(path: PathBuf) -> Result<PathBuf, Error> {
    let Some(reference) = path.to_str().filter(|text| text.starts_with("oci://")) else {
        return Ok(path);
    };
    logging::install();
    pull_package(reference).map_err(error)
}

fn manifest_of(given: Option<PathBuf>) -> Result<PathBuf, Error> {
    let manifest = pull_if_remote(given.unwrap_or_else(|| DEFAULT_MANIFEST.into()))?;
    if let Some(problem) = not_a_manifest(&manifest) {
        return Err(error(problem));
    }
    Ok(if manifest.is_dir() {
        manifest.join(DEFAULT_MANIFEST)
    } else {
        manifest
    })
}

/// Recognizes the common mistakes in the path of a manifest.
fn not_a_manifest(path: &Path) -> Option<Problem> {
    let shown = path.display();
    let (message, fix) = match path.extension().and_then(|extension| extension.to_str()) {
        _ if path == Path::new(DEFAULT_MANIFEST) && !path.exists() => {
            let above = (1..8)
                .map(|levels| format!("{}{DEFAULT_MANIFEST}", "../".repeat(levels)))
                .find(|path| Path::new(path).is_file());
            let fix = "go to the application's folder, or give the manifest's path after the command";
            (
                format!("there is no {DEFAULT_MANIFEST} in this folder"),
                above.map_or(fix.to_owned(), |above| format!("{fix}: {above}")),
            )
        }
        _ if path.to_string_lossy().contains('=') && !path.exists() => (
            format!("{shown} does not exist"),
            format!("write a property with two dashes: --{shown}"),
        ),
        _ if !path.is_file() => return None,
        Some("wasm") => (
            format!("{shown} is a component, not a manifest"),
            format!("name it in {DEFAULT_MANIFEST}: [beans.NAME] source = \"{shown}\""),
        ),
        Some("yml" | "yaml" | "properties") => (
            format!("{shown} holds properties, and is not a manifest"),
            format!("leave it out; such files are read from beside {DEFAULT_MANIFEST}"),
        ),
        _ => return None,
    };
    Some(Problem::error(if path.exists() { "not-a-manifest" } else { "not-found" }, message).fix(fix))
}

/// Tells the two apart for a command that takes an optional manifest followed by an optional word.
fn manifest_and_word(first: Option<String>, second: Option<String>) -> (Option<PathBuf>, Option<String>) {
    let is_manifest = |word: &str| {
        word.ends_with(".toml")
            || word.ends_with(".wapp")
            || word.starts_with("oci://")
            || Path::new(word).join(DEFAULT_MANIFEST).exists()
            || Path::new(word).is_file()
    };
    match (first, second) {
        (Some(word), None) if !is_manifest(&word) => (None, Some(word)),
        (manifest, word) => (manifest.map(PathBuf::from), word),
    }
}

fn completions(shell: clap_complete::Shell) -> Result<ExitCode, Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "wasmboot", &mut script);
    print(&String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}

/// Returns what this program can do when a host starts it as a worker process.
fn worker_jobs() -> Vec<&'static dyn Job> {
    let mut jobs = wasmboot_sandbox::COMPILER_JOBS.to_vec();
    jobs.push(&wasmboot_core::plan::EXPRESSIONS);
    jobs.push(&wasmboot_web::VIEW_JOB);
    jobs
}

/// Runs the `wasmboot` command with the process's arguments.
pub fn main() -> ExitCode {
    if let Some(code) = run_if_worker(worker_jobs()) {
        return code;
    }
    wasmboot_config::progress::install(progress::show);
    let (arguments, properties) =
        properties::split(std::env::args_os()).unwrap_or_else(|error| usage_error(&error.to_string()));
    let program = current_executable().ok().filter(|program| is_sealed(program));
    let arguments = match &program {
        Some(program) => match executable::arguments(program, arguments) {
            Ok(arguments) => arguments,
            Err(code) => return code,
        },
        None => arguments,
    };
    let cli = Cli::try_parse_from(arguments).unwrap_or_else(|error| with_suggestion(error).exit());
    if let Some((key, _)) = properties.first()
        && !cli.command.reads_properties()
    {
        usage_error(&format!("--{key} is a property, and this command reads none"));
    }
    let interrupt = Arc::<Interrupt>::default();
    let shared = Shared {
        properties,
        is_debug: cli.debug,
        interrupt: interrupt.clone(),
        is_executable: program.is_some(),
    };
    let runtime = tokio::runtime::Runtime::new().map_err(|cause| system_error("start threads", &cause));
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(cli.command.run(shared));
        // A guest may have left a thread waiting on a file or on standard input.
        runtime.shutdown_background();
        outcome
    });
    let code = outcome.unwrap_or_else(|error| {
        logging::report(error.problems());
        ExitCode::FAILURE
    });
    logging::flush(if interrupt.is_requested() {
        logging::SHUTDOWN_PATIENCE
    } else {
        logging::COMMAND_PATIENCE
    });
    code
}

/// Suggests a subcommand for the names that other tools use, which are too different for clap's own suggestions.
fn with_suggestion(mut error: clap::Error) -> clap::Error {
    let meant = match error
        .get(ContextKind::InvalidSubcommand)
        .map(ToString::to_string)
        .as_deref()
    {
        Some("serve" | "start" | "up") => "run",
        Some("init" | "create") => "new",
        Some("watch") => "dev",
        _ => return error,
    };
    error.insert(ContextKind::SuggestedSubcommand, ContextValue::String(meant.to_owned()));
    error
}

/// Prints a usage error, and exits with the code 2.
fn usage_error(message: &str) -> ! {
    Cli::command().error(ErrorKind::InvalidValue, message).exit()
}

/// Writes to standard output. A closed pipe, as after `head`, is not an error.
fn print(text: &str) -> Result<(), Error> {
    // The log may go to the same pipe, and its lines came first.
    logging::flush(logging::COMMAND_PATIENCE);
    let mut stdout = std::io::stdout();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => Err(system_error("write the output", &cause)),
        _ => Ok(()),
    }
}

fn system_error(what: &str, cause: &std::io::Error) -> Error {
    error(Problem::error("system", format!("cannot {what}: {}", io_reason(cause))))
}

fn error(problem: Problem) -> Error {
    Error::new(problem, &Policy::process().secrets)
}
