//! Removes databases' messages from what is sent to clients. They name tables and constraints, and may hold other users' values.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde_json::Value;
use tokio_tungstenite::tungstenite::Message;

use wasmboot_core::context::{Caller, ConfidentialTexts, Identity};

pub(super) const REPLACEMENT: &str = "The database has refused this.";
/// A JSON tree takes tens of times as much memory as its text.
const MAX_JSON_TREE_BYTES: usize = 64 << 10;

/// Replaces each text that quotes a database, whichever bean has passed it on.
pub(crate) struct Redactor<'a> {
    texts: Option<&'a ConfidentialTexts>,
    last_redacted: Option<String>,
}

impl<'a> Redactor<'a> {
    pub fn new(caller: &'a Caller) -> Self {
        Self::of(caller.get::<Identity>().map(Identity::confidential_texts))
    }

    pub(super) fn of(texts: Option<&'a ConfidentialTexts>) -> Self {
        Self {
            texts: texts.filter(|texts| !texts.is_empty()),
            last_redacted: None,
        }
    }

    fn is_quoted_in(&self, output: impl AsRef<[u8]>) -> bool {
        self.texts.is_some_and(|texts| texts.are_quoted_in(output.as_ref()))
    }

    /// Records a text that has been removed in another way, for the log.
    pub(super) fn note_redacted(&mut self, text: &[u8]) {
        self.last_redacted = Some(String::from_utf8_lossy(text).into_owned());
    }

    pub fn redact_text(&mut self, text: &mut String) {
        if self.is_quoted_in(&*text) {
            self.last_redacted = Some(std::mem::replace(text, REPLACEMENT.to_owned()));
        }
    }

    pub fn redact_tree(&mut self, tree: &mut Value) {
        let mut values = vec![tree];
        while let Some(value) = values.pop() {
            match value {
                Value::String(text) => self.redact_text(text),
                Value::Array(items) => values.extend(items),
                Value::Object(members) => values.extend(members.values_mut()),
                _ => {}
            }
        }
    }

    /// JSON keeps its form, unless it is too large to parse. Any other body counts as one text.
    pub fn redact_body(&mut self, body: &mut Bytes) {
        if !self.is_quoted_in(&*body) {
            return;
        }
        if body.len() <= MAX_JSON_TREE_BYTES
            && let Ok(mut tree) = serde_json::from_slice(body)
        {
            self.redact_tree(&mut tree);
            *body = tree.to_string().into();
            return;
        }
        self.note_redacted(body);
        *body = REPLACEMENT.into();
    }

    /// Like `redact_body`, for the text of an event or of a WebSocket's message.
    pub fn redact_message(&mut self, text: &mut String) {
        if self.is_quoted_in(&*text) {
            let mut body = Bytes::from(std::mem::take(text));
            self.redact_body(&mut body);
            *text = String::from_utf8_lossy(&body).into_owned();
        }
    }

    pub fn redact_socket_message(&mut self, message: &mut Message) {
        match message {
            Message::Text(text) if self.is_quoted_in(text.as_str()) => {
                let mut redacted = text.as_str().to_owned();
                self.redact_message(&mut redacted);
                *text = redacted.into();
            }
            Message::Binary(bytes) => self.redact_body(bytes),
            _ => {}
        }
    }

    /// A header's value may be percent-encoded. A URL keeps its path and the other parameters of its query.
    pub fn redact_header(&mut self, value: &mut String) {
        if !self.is_quoted_in_header(value) {
            return;
        }
        let redacted = match value.split_once('?') {
            Some((path, query)) if !self.is_quoted_in_header(path) => {
                let mut redacted = form_urlencoded::Serializer::new(String::new());
                for (name, parameter) in form_urlencoded::parse(query.as_bytes()) {
                    let is_quoted = self.is_quoted_in(&*parameter);
                    redacted.append_pair(&name, if is_quoted { REPLACEMENT } else { &parameter });
                }
                Some(format!("{path}?{}", redacted.finish()))
            }
            _ => None,
        };
        let redacted = redacted.filter(|url| !self.is_quoted_in_header(url));
        self.last_redacted = Some(std::mem::replace(
            value,
            redacted.unwrap_or_else(|| REPLACEMENT.to_owned()),
        ));
    }

    fn is_quoted_in_header(&self, value: &str) -> bool {
        let quotes_when_decoded = |text: &str| {
            let decoded = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
            self.is_quoted_in(&*decoded)
        };
        self.is_quoted_in(value)
            || (value.contains(['%', '+'])
                && (quotes_when_decoded(value) || quotes_when_decoded(&value.replace('+', " "))))
    }

    /// Redacts one value with one of the methods above, and logs what that has removed.
    pub fn apply<T>(caller: &'a Caller, mut value: T, redact: impl FnOnce(&mut Self, &mut T)) -> T {
        let mut redactor = Self::new(caller);
        redact(&mut redactor, &mut value);
        redactor.log(String::new);
        value
    }

    pub(super) fn redact_headers(&mut self, headers: &mut HeaderMap) {
        if self.texts.is_none() {
            return;
        }
        for value in headers.values_mut() {
            let mut text = String::from_utf8_lossy(value.as_bytes()).into_owned();
            if self.is_quoted_in_header(&text) {
                self.redact_header(&mut text);
                *value = HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(REPLACEMENT));
            }
        }
    }

    /// Logs the last text that was removed, if any. `prefix` returns the start of the line.
    pub fn log(self, prefix: impl FnOnce() -> String) {
        if let Some(text) = self.last_redacted {
            tracing::info!("{}the client is not told the database's message: {text}", prefix());
        }
    }
}
