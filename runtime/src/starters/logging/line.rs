//! One line of the log. Whatever its message holds, it stays one line.

use std::fmt::{self, Write};

use serde_json::json;
use tracing::Level;
use tracing::field::{Field, Visit};

use super::settings::Format;
use crate::diagnostics::{Secrets, Trace, escape_controls};

pub(super) const OWN_NAME: &str = env!("CARGO_PKG_NAME");

pub(super) struct Line {
    pub level: Level,
    /// The bean that it is from or about, or else `wasmboot`.
    pub logger: String,
    is_of_bean: bool,
    message: String,
    time: jiff::Timestamp,
    trace: Option<Trace>,
}

impl Line {
    pub fn own(level: Level, message: String) -> Self {
        Self {
            level,
            logger: OWN_NAME.to_owned(),
            is_of_bean: false,
            message,
            time: jiff::Timestamp::now(),
            trace: Trace::current(),
        }
    }

    pub fn of(event: &tracing::Event<'_>) -> Self {
        let mut line = Self::own(*event.metadata().level(), String::new());
        event.record(&mut line);
        line
    }

    pub fn format(&self, format: Format, secrets: &Secrets, has_colour: bool) -> String {
        let Self {
            level, logger, time, ..
        } = self;
        let message = secrets.mask(&self.message);
        if format == Format::Json {
            let mut line = json!({ "timestamp": format!("{time:.3}"), "level": level.as_str(), "message": message });
            if self.is_of_bean {
                line["bean"] = json!(logger);
            }
            if let Some(trace) = &self.trace {
                (line["traceId"], line["spanId"]) = (
                    json!(format!("{:032x}", trace.id)),
                    json!(format!("{:016x}", trace.span)),
                );
            }
            return ascii_controls(&line.to_string()) + "\n";
        }
        let mut message = escape_controls(&message);
        if let Some(trace) = &self.trace {
            message = format!("[{:032x}-{:016x}] {message}", trace.id, trace.span).into();
        }
        if !has_colour {
            return format!("{time:.3} {level:>5} {logger:<12} {message}\n");
        }
        let colour = match *level {
            Level::ERROR => 31,
            Level::WARN => 33,
            Level::INFO => 32,
            _ => 34,
        };
        format!("\x1b[2m{time:.3}\x1b[0m \x1b[{colour}m{level:>5}\x1b[0m \x1b[36m{logger:<12}\x1b[0m {message}\n")
    }
}

/// JSON needs only the first 32 control characters escaped, but a terminal obeys more of them.
fn ascii_controls(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        match escape_controls(c.encode_utf8(&mut [0; 4])).len() > c.len_utf8() {
            true => _ = write!(escaped, "\\u{:04x}", u32::from(c)),
            false => escaped.push(c),
        }
    }
    escaped
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "bean" => (self.logger, self.is_of_bean) = (value.to_owned(), true),
            _ => self.record_debug(field, &value),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        _ = match field.name() {
            "message" => write!(self.message, "{value:?}"),
            name => write!(self.message, " {name}={value:?}"),
        };
    }
}
