//! Sends the records of the `log` crate to the application's log.

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::host::wasi::logging::logging;

struct Logger;

/// With link-time optimisation, a bean that never logs drops this, and the import with it.
pub(crate) fn install() {
    // A bean may have installed a logger of its own.
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(LevelFilter::Trace);
    }
}

impl Log for Logger {
    /// The host knows the bean's level.
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let level = match record.level() {
            Level::Error => logging::Level::Error,
            Level::Warn => logging::Level::Warn,
            Level::Info => logging::Level::Info,
            Level::Debug => logging::Level::Debug,
            Level::Trace => logging::Level::Trace,
        };
        let context = Some(record.target()).filter(|target| Some(*target) != record.module_path());
        logging::log(level, context.unwrap_or_default(), &record.args().to_string());
    }

    fn flush(&self) {}
}
