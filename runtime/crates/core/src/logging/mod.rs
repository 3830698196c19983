//! Writes what `tracing` records: by bean, as text or JSON, to standard error and to a file.
//!
//! An embedder that has installed its own subscriber keeps it, and none of this applies.

mod file;
mod levels;
mod line;
mod settings;
mod tenants;

use std::io::Write;
use std::sync::{Arc, LazyLock, Mutex, Once, PoisonError, RwLock};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::layer::{self, Layer, SubscriberExt};

pub use levels::{describe, describe_all, set_level};
pub use settings::LoggingSettings;
pub use tenants::{note, tail};

use file::LogFile;
use line::Line;
use settings::Format;
use wasmboot_config::diagnostics::{Problem, Problems, Secrets, stderr_has_colour};
use wasmboot_config::tenancy;

/// The log is the process's, so the secrets to keep out of it are too.
static SECRETS: LazyLock<Secrets> = LazyLock::new(|| wasmboot_config::policy::Policy::process().secrets.clone());
static SINK: LazyLock<RwLock<Arc<Sink>>> = LazyLock::new(RwLock::default);

/// What would have gone to standard error, while a test runs.
static CAPTURED: Mutex<Option<String>> = Mutex::new(None);

#[derive(Default)]
struct Sink {
    settings: LoggingSettings,
    file: Option<Arc<Mutex<LogFile>>>,
}

/// Those of whoever is running: a tenant, or else the host.
pub fn secrets() -> Secrets {
    tenancy::current().map_or_else(|| SECRETS.clone(), |tenancy| tenancy.secrets.clone())
}

/// Starts logging with the default settings, unless it has started.
pub fn install() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Writer)));
}

/// A tenant sets only its own levels.
pub fn configure(settings: LoggingSettings, with_file: bool) -> Result<(), Problem> {
    if let Some(tenancy) = tenancy::current() {
        return tenants::configure(&tenancy, settings);
    }
    let file = if with_file {
        LogFile::open(&settings.file)
    } else {
        Ok(None)
    };
    let (file, outcome) = match file {
        Ok(file) => (file.map(Mutex::new).map(Arc::new), Ok(())),
        Err(problem) => (None, Err(problem)),
    };
    *SINK.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(Sink { settings, file });
    tracing::callsite::rebuild_interest_cache();
    outcome
}

pub fn file() -> Option<std::path::PathBuf> {
    let name = sink().settings.file.name.clone();
    name.filter(|_| tenancy::current().is_none())
        .map(|name| name.resolved())
}

/// Begins or ends keeping the console's lines back. Gives those that it has kept.
pub fn capture(is_on: bool) -> String {
    std::mem::replace(
        &mut *CAPTURED.lock().unwrap_or_else(PoisonError::into_inner),
        is_on.then(String::new),
    )
    .unwrap_or_default()
}

fn to_console(text: &str) {
    match &mut *CAPTURED.lock().unwrap_or_else(PoisonError::into_inner) {
        Some(captured) => captured.push_str(text),
        None => _ = std::io::stderr().write_all(text.as_bytes()),
    }
}

fn sink() -> Arc<Sink> {
    SINK.read().unwrap_or_else(PoisonError::into_inner).clone()
}

/// Whether standard error is for people, so that it may hold more than log lines. A tenant has only those.
pub fn console_is_text() -> bool {
    sink().settings.structured.format.console == Format::Text && tenancy::current().is_none()
}

/// Shows problems in full on a text console, and as one line each wherever there are only lines.
pub fn report(problems: &Problems) {
    if let Some(tenancy) = tenancy::current() {
        return tenants::report(&tenancy, problems);
    }
    let sink = sink();
    if console_is_text() && problems.iter().next().is_some() {
        to_console(&format!(
            "{}\n",
            problems.render(&SECRETS, stderr_has_colour()).trim_end()
        ));
    }
    for problem in problems.iter() {
        sink.write(&Line::of_problem(problem, &[]), !console_is_text());
    }
}

impl Sink {
    fn write(&self, line: &Line, is_for_console: bool) {
        let formats = &self.settings.structured.format;
        if is_for_console {
            static HAS_COLOUR: LazyLock<bool> = LazyLock::new(stderr_has_colour);
            to_console(&line.format(formats.console, &SECRETS, *HAS_COLOUR));
        }
        if let Some(file) = &self.file {
            file.lock()
                .unwrap_or_else(PoisonError::into_inner)
                .write(&line.format(formats.file, &SECRETS, false));
        }
    }
}

struct Writer;

impl<S: Subscriber> Layer<S> for Writer {
    /// Libraries are heard only when something is wrong: below that they log guests' arguments.
    fn enabled(&self, metadata: &Metadata<'_>, _: layer::Context<'_, S>) -> bool {
        metadata.is_event() && (metadata.target().starts_with(line::OWN_NAME) || *metadata.level() <= Level::WARN)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(sink().settings.most_verbose().max(tenants::most_verbose()))
    }

    fn on_event(&self, event: &tracing::Event<'_>, _: layer::Context<'_, S>) {
        if let Some(tenancy) = tenancy::current() {
            return tenants::record(&tenancy, event);
        }
        let sink = sink();
        // It may have come this far only because some tenant is more verbose.
        if *event.metadata().level() > sink.settings.most_verbose() {
            return;
        }
        let line = Line::of(event);
        if line.level <= sink.settings.level_of(&line.logger) {
            sink.write(&line, true);
        }
    }
}
