//! Where the lines of the process's log go: standard error, and optionally a file.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tracing::Level;

use super::file::FileOutput;
use super::host_secrets;
use super::line::Line;
use super::pipe::Pipe;
use super::settings::{Format, LoggingSettings};
use wasmboot_config::diagnostics::stderr_has_colour;
use wasmboot_config::policy::Policy;

static CURRENT: LazyLock<RwLock<Arc<Output>>> = LazyLock::new(RwLock::default);

static CONSOLE: LazyLock<Arc<Pipe>> = LazyLock::new(|| {
    let describe_loss = |count| describe_loss(count, Output::current().settings.structured.format.console);
    Pipe::new(std::io::stderr(), describe_loss)
});

/// How long a command waits for a reader that takes nothing. It may be a pager, with a person in front of it.
pub const COMMAND_PATIENCE: Duration = Duration::from_secs(30);
/// The same for a shutdown that has been asked for.
pub const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);

/// While a test runs, this collects what would have gone to standard error.
static CAPTURED: Mutex<Option<String>> = Mutex::new(None);

#[derive(Clone, Default)]
pub(super) struct Output {
    pub settings: LoggingSettings,
    pub file: Option<FileOutput>,
}

impl Output {
    pub fn current() -> Arc<Self> {
        CURRENT.read().clone()
    }

    pub fn replace(output: Self) {
        *CURRENT.write() = Arc::new(output);
        tracing::callsite::rebuild_interest_cache();
    }

    /// Changes the settings atomically. They stay as they were if `edit` fails.
    pub fn edit_settings<E>(edit: impl FnOnce(&mut LoggingSettings) -> Result<(), E>) -> Result<(), E> {
        let mut current = CURRENT.write();
        let mut output = Self::clone(&current);
        edit(&mut output.settings)?;
        *current = Arc::new(output);
        // Rebuilding the cache asks for the maximum level, which takes this lock.
        drop(current);
        tracing::callsite::rebuild_interest_cache();
        Ok(())
    }

    /// Writes a line to the console and to the file.
    pub fn write(&self, line: &Line) {
        static HAS_COLOUR: LazyLock<bool> = LazyLock::new(stderr_has_colour);
        let format = self.settings.structured.format.console;
        write_to_console(&line.format(format, host_secrets(), *HAS_COLOUR));
        self.write_to_file(line);
    }

    pub fn write_to_file(&self, line: &Line) {
        if let Some(file) = &self.file {
            let text = line.format(self.settings.structured.format.file, host_secrets(), false);
            file.write(&text);
        }
    }
}

pub(super) fn describe_loss(count: u64, format: Format) -> String {
    let message = format!("{count} lines were dropped here, since the log's reader did not keep up");
    Line::new(Level::WARN, message).format(format, host_secrets(), false)
}

pub(crate) fn write_to_console(text: &str) {
    if let Some(captured) = &mut *CAPTURED.lock() {
        captured.push_str(text);
        return;
    }
    CONSOLE.write(text);
}

fn pipes() -> impl Iterator<Item = Arc<Pipe>> {
    let file = match &Output::current().file {
        Some(FileOutput::Pipe(pipe)) => Some(pipe.clone()),
        _ => None,
    };
    [CONSOLE.clone()].into_iter().chain(file)
}

/// Blocks until the lines that wait for a slow reader have been written, or it has taken nothing for as long as `patience`.
pub fn flush(patience: Duration) {
    for pipe in pipes() {
        pipe.flush(patience);
    }
}

/// Like [`flush`], for async code.
pub async fn flushed(patience: Duration) {
    if pipes().any(|pipe| pipe.has_backlog()) {
        Policy::process().run_blocking(move || flush(patience)).await;
    }
}

/// Starts or stops capturing the console's output. Returns what has been captured since the previous call.
pub fn capture(is_enabled: bool) -> String {
    let buffer = is_enabled.then(String::new);
    std::mem::replace(&mut *CAPTURED.lock(), buffer).unwrap_or_default()
}
