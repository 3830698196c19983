//! Implements `wasi:logging`.

use tracing::Level;
use wasmtime::Result;
use wasmtime::component::{ComponentType, Lift, Linker};

use crate::state::State;

pub(super) const NAME: &str = "wasi:logging/logging@0.1.0-draft";

/// A guest's message is truncated to this length, so that one call cannot write megabytes.
pub(super) const MAX_LINE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, ComponentType, Lift)]
#[component(enum)]
#[repr(u8)]
#[expect(dead_code, reason = "only guests construct these")]
enum GuestLevel {
    #[component(name = "trace")]
    Trace,
    #[component(name = "debug")]
    Debug,
    #[component(name = "info")]
    Info,
    #[component(name = "warn")]
    Warn,
    #[component(name = "error")]
    Error,
    #[component(name = "critical")]
    Critical,
}

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    linker.instance(NAME)?.func_wrap(
        "log",
        |store, (level, context, message): (GuestLevel, String, String)| {
            let level = match level {
                GuestLevel::Trace => Level::TRACE,
                GuestLevel::Debug => Level::DEBUG,
                GuestLevel::Info => Level::INFO,
                GuestLevel::Warn => Level::WARN,
                GuestLevel::Error | GuestLevel::Critical => Level::ERROR,
            };
            let text = if context.is_empty() {
                message
            } else {
                format!("{context}: {message}")
            };
            let bean = &store.data().bean;
            let (start, truncated) = text.split_at(text.floor_char_boundary(MAX_LINE_BYTES));
            if truncated.is_empty() {
                log(bean, level, start);
            } else {
                log(bean, level, &format!("{start}… ({} more bytes)", truncated.len()));
            }
            Ok(())
        },
    )
}

/// The log's writer escapes control characters and masks secrets.
pub(super) fn log(bean: &str, level: Level, text: &str) {
    match level {
        Level::TRACE => tracing::trace!(bean, "{text}"),
        Level::DEBUG => tracing::debug!(bean, "{text}"),
        Level::INFO => tracing::info!(bean, "{text}"),
        Level::WARN => tracing::warn!(bean, "{text}"),
        Level::ERROR => tracing::error!(bean, "{text}"),
    }
}
