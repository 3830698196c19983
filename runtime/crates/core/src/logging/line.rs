//! One line of the log. Control characters are escaped, so no message can forge another line.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::sync::Arc;

use serde_json::json;
use tracing::Level;
use tracing::field::{Field, Visit};

use super::settings::Format;
use wasmboot_config::diagnostics::{Problem, Secrets, Severity, Trace, escape_controls};

/// The logger of the lines that belong to no bean.
pub(super) const RUNTIME_LOGGER: &str = "wasmboot";
/// The length of `[TRACE-SPAN] `.
const TRACE_PREFIX_BYTES: usize = 52;

pub(super) struct Line {
    pub level: Level,
    /// The bean that the line is from or about, or else [`RUNTIME_LOGGER`].
    pub logger: String,
    logger_is_bean: bool,
    tenant: Option<Arc<str>>,
    pub message: String,
    time: jiff::Timestamp,
    trace: Option<Trace>,
}

impl Line {
    pub fn new(level: Level, message: String) -> Self {
        Self {
            level,
            logger: RUNTIME_LOGGER.to_owned(),
            logger_is_bean: false,
            tenant: None,
            message,
            time: jiff::Timestamp::now(),
            trace: Trace::current(),
        }
    }

    pub fn from_event(event: &tracing::Event<'_>) -> Self {
        let mut line = Self::new(*event.metadata().level(), String::new());
        event.record(&mut line);
        line
    }

    pub fn from_problem(problem: &Problem, notes: &[String]) -> Self {
        let level = match problem.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARN,
        };
        let mut message = problem.message.clone();
        if let Some(place) = &problem.place {
            _ = write!(message, " ({place})");
        }
        for note in notes {
            _ = write!(message, "; {note}");
        }
        if let Some(fix) = &problem.fix {
            _ = write!(message, "; fix: {fix}");
        }
        Self::new(level, message)
    }

    pub fn with_tenant(mut self, name: &Arc<str>) -> Self {
        self.tenant = Some(name.clone());
        self
    }

    /// The logger's name, as `tenant/logger` for a tenant's line.
    pub fn qualified_logger(&self) -> Cow<'_, str> {
        match &self.tenant {
            Some(tenant) => format!("{tenant}/{}", escape_controls(&self.logger)).into(),
            None => Cow::Borrowed(&self.logger),
        }
    }

    /// Its length as text in bytes, without the time and the level.
    pub fn text_size(&self) -> usize {
        let trace_bytes = if self.trace.is_some() { TRACE_PREFIX_BYTES } else { 0 };
        self.qualified_logger().len() + trace_bytes + escape_controls(&self.message).len()
    }

    /// Returns the line with secrets masked, and with a line break at its end.
    pub fn format(&self, format: Format, secrets: &Secrets, has_colour: bool) -> String {
        let message = secrets.mask(&self.message);
        match format {
            Format::Text => self.to_text(&message, has_colour),
            Format::Json => self.to_json(&message),
        }
    }

    fn to_text(&self, message: &str, has_colour: bool) -> String {
        let Self { level, time, .. } = self;
        let logger = self.qualified_logger();
        let mut message = escape_controls(message);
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

    fn to_json(&self, message: &str) -> String {
        let timestamp = format!("{:.3}", self.time);
        let mut line = json!({ "timestamp": timestamp, "level": self.level.as_str(), "message": message });
        if let Some(tenant) = &self.tenant {
            line["tenant"] = json!(**tenant);
        }
        if self.logger_is_bean {
            line["bean"] = json!(self.logger);
        }
        if let Some(trace) = &self.trace {
            line["traceId"] = json!(format!("{:032x}", trace.id));
            line["spanId"] = json!(format!("{:016x}", trace.span));
        }
        escape_controls_in_json(&line.to_string()) + "\n"
    }
}

/// JSON escapes only the first 32 control characters, but a terminal interprets more of them.
fn escape_controls_in_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len() + 1);
    for character in json.chars() {
        let is_control = escape_controls(character.encode_utf8(&mut [0; 4])).len() > character.len_utf8();
        if is_control {
            _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        if field.name() == "bean" {
            self.logger = value.to_owned();
            self.logger_is_bean = true;
        } else {
            self.record_debug(field, &value);
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        _ = match field.name() {
            "message" => write!(self.message, "{value:?}"),
            name => write!(self.message, " {name}={value:?}"),
        };
    }
}

/// Returns an event's logger without formatting its message.
pub(super) fn logger_of(event: &tracing::Event<'_>) -> Cow<'static, str> {
    struct LoggerVisitor(Cow<'static, str>);

    impl Visit for LoggerVisitor {
        fn record_str(&mut self, field: &Field, value: &str) {
            if field.name() == "bean" {
                self.0 = value.to_owned().into();
            }
        }

        fn record_debug(&mut self, _: &Field, _: &dyn fmt::Debug) {}
    }

    let mut visitor = LoggerVisitor(RUNTIME_LOGGER.into());
    event.record(&mut visitor);
    visitor.0
}
