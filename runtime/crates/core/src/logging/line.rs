//! One line of the log. Whatever its message holds, it stays one line.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::sync::Arc;

use serde_json::json;
use tracing::Level;
use tracing::field::{Field, Visit};

use super::settings::Format;
use wasmboot_config::diagnostics::{Problem, Secrets, Severity, Trace, escape_controls};

pub(super) const OWN_NAME: &str = "wasmboot";

pub(super) struct Line {
    pub level: Level,
    /// The bean that it is from or about, or else `wasmboot`.
    pub logger: String,
    is_of_bean: bool,
    tenant: Option<Arc<str>>,
    pub message: String,
    time: jiff::Timestamp,
    trace: Option<Trace>,
}

impl Line {
    pub fn own(level: Level, message: String) -> Self {
        Self {
            level,
            logger: OWN_NAME.to_owned(),
            is_of_bean: false,
            tenant: None,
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

    pub fn of_problem(problem: &Problem, notes: &[String]) -> Self {
        let level = match problem.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARN,
        };
        let mut message = problem.message.clone();
        message.extend(problem.place.iter().map(|place| format!(" ({place})")));
        message.extend(notes.iter().map(|note| format!("; {note}")));
        message.extend(problem.fix.iter().map(|fix| format!("; fix: {fix}")));
        Self::own(level, message)
    }

    pub fn of_tenant(self, name: &Arc<str>) -> Self {
        Self {
            tenant: Some(name.clone()),
            ..self
        }
    }

    /// Its logger, after its tenant.
    pub fn name(&self) -> Cow<'_, str> {
        match &self.tenant {
            Some(tenant) => format!("{tenant}/{}", escape_controls(&self.logger)).into(),
            None => Cow::Borrowed(&self.logger),
        }
    }

    /// The bytes that it takes as text, after its time and its level.
    pub fn size(&self) -> usize {
        const TRACE: usize = 52;
        self.name().len() + self.trace.as_ref().map_or(0, |_| TRACE) + escape_controls(&self.message).len()
    }

    pub fn format(&self, format: Format, secrets: &Secrets, has_colour: bool) -> String {
        let (Self { level, time, .. }, logger) = (self, self.name());
        let message = secrets.mask(&self.message);
        if format == Format::Json {
            let mut line = json!({ "timestamp": format!("{time:.3}"), "level": level.as_str(), "message": message });
            if let Some(tenant) = &self.tenant {
                line["tenant"] = json!(**tenant);
            }
            if self.is_of_bean {
                line["bean"] = json!(self.logger);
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

/// Without putting its message together.
pub(super) fn logger_of(event: &tracing::Event<'_>) -> Cow<'static, str> {
    struct Logger(Cow<'static, str>);

    impl Visit for Logger {
        fn record_str(&mut self, field: &Field, value: &str) {
            if field.name() == "bean" {
                self.0 = value.to_owned().into();
            }
        }

        fn record_debug(&mut self, _: &Field, _: &dyn fmt::Debug) {}
    }

    let mut logger = Logger(OWN_NAME.into());
    event.record(&mut logger);
    logger.0
}
