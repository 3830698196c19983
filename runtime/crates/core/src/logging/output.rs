//! Where the lines of the process's log go: standard error, and optionally a file.

use std::io::Write;
use std::sync::{Arc, LazyLock};

use parking_lot::{Mutex, RwLock};

use super::file::LogFile;
use super::host_secrets;
use super::line::Line;
use super::settings::LoggingSettings;
use wasmboot_config::diagnostics::stderr_has_colour;

static CURRENT: LazyLock<RwLock<Arc<Output>>> = LazyLock::new(RwLock::default);

/// While a test runs, this collects what would have gone to standard error.
static CAPTURED: Mutex<Option<String>> = Mutex::new(None);

#[derive(Clone, Default)]
pub(super) struct Output {
    pub settings: LoggingSettings,
    pub file: Option<Arc<Mutex<LogFile>>>,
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
            file.lock().write(&text);
        }
    }
}

pub(super) fn write_to_console(text: &str) {
    match &mut *CAPTURED.lock() {
        Some(captured) => captured.push_str(text),
        None => _ = std::io::stderr().write_all(text.as_bytes()),
    }
}

/// Starts or stops capturing the console's output. Returns what has been captured since the previous call.
pub fn capture(is_enabled: bool) -> String {
    let buffer = is_enabled.then(String::new);
    std::mem::replace(&mut *CAPTURED.lock(), buffer).unwrap_or_default()
}
