//! The `tracing` subscriber that writes the log: by bean, as text or JSON, to standard error and to a file.
//!
//! An embedder that has installed its own subscriber keeps it, and none of this applies.
//!
//! The log belongs to the process, and an event has no argument that says which application it comes from. So the log
//! reads the ambient policy, a task-local, to tell a tenant's lines from the host's.

mod file;
mod levels;
mod line;
mod output;
mod pipe;
mod settings;
mod tenant_log;

use std::path::PathBuf;
use std::sync::Once;

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::layer::{self, Layer, SubscriberExt};

pub use levels::{SetLevelError, describe_logger, describe_loggers, set_level};
pub(crate) use output::write_to_console;
pub use output::{COMMAND_PATIENCE, SHUTDOWN_PATIENCE, capture, flush, flushed};
pub use pipe::dropped_lines;
pub use settings::LoggingSettings;
pub use tenant_log::{log_about_tenant, tail};

use file::FileOutput;
use line::Line;
use output::Output;
use settings::Format;
use wasmboot_config::diagnostics::{Problem, Problems, Secrets, stderr_has_colour};
use wasmboot_config::policy::{self, Policy};

fn host_secrets() -> &'static Secrets {
    &Policy::process().secrets
}

/// Installs the subscriber with the default settings, unless there is one.
pub fn install() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(LogLayer)));
}

/// Applies a tenant's `[logging]`, which sets only the levels of its own lines.
pub fn configure_tenant(policy: &Policy, settings: LoggingSettings) -> Result<(), Problem> {
    tenant_log::configure(policy, settings)
}

/// Applies `[logging]` to the process. If the file cannot be opened, the other settings still apply.
pub fn configure(settings: LoggingSettings, opens_file: bool) -> Result<(), Problem> {
    let opened = if opens_file {
        FileOutput::open(&settings.file)
    } else {
        Ok(None)
    };
    let mut output = Output { settings, file: None };
    let result = opened.map(|file| output.file = file);
    Output::replace(output);
    result
}

/// The path of the log file, if there is one. A tenant cannot see the host's.
pub fn file_path() -> Option<PathBuf> {
    if policy::ambient().is_some() {
        return None;
    }
    let output = Output::current();
    Some(output.settings.file.name.as_ref()?.resolve(Policy::process()))
}

/// Whether standard error is meant for people, so that it may hold more than log lines. For a tenant it never is.
pub fn console_is_text() -> bool {
    Output::current().settings.structured.format.console == Format::Text && policy::ambient().is_none()
}

/// Shows problems in full on a text console, and as one line each in a file or on a JSON console.
pub fn report(problems: &Problems) {
    if let Some(policy) = policy::ambient() {
        return tenant_log::report(&policy, problems);
    }
    let output = Output::current();
    let shows_in_full = console_is_text();
    if shows_in_full && problems.iter().next().is_some() {
        let text = problems.render(host_secrets(), stderr_has_colour());
        write_to_console(&format!("{}\n", text.trim_end()));
    }
    for problem in problems.iter() {
        let line = Line::from_problem(problem, &[]);
        if shows_in_full {
            output.write_to_file(&line);
        } else {
            output.write(&line);
        }
    }
}

struct LogLayer;

impl<S: Subscriber> Layer<S> for LogLayer {
    /// Only warnings and errors of libraries are logged, because at lower levels they log guests' arguments.
    fn enabled(&self, metadata: &Metadata<'_>, _: layer::Context<'_, S>) -> bool {
        metadata.is_event() && (metadata.target().starts_with(line::RUNTIME_LOGGER) || *metadata.level() <= Level::WARN)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(Output::current().settings.max_level().max(tenant_log::max_level()))
    }

    fn on_event(&self, event: &tracing::Event<'_>, _: layer::Context<'_, S>) {
        if let Some(policy) = policy::ambient() {
            return tenant_log::record(&policy, event);
        }
        let output = Output::current();
        // The event may have passed `max_level_hint` only because a tenant is more verbose than the host.
        if *event.metadata().level() > output.settings.max_level() {
            return;
        }
        let line = Line::from_event(event);
        if line.level <= output.settings.level_of(&line.logger) {
            output.write(&line);
        }
    }
}
