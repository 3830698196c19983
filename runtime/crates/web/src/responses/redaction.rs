//! Removes databases' messages from what is sent to clients. They name tables and constraints, and may hold other users' values.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderValue, Response};
use http_body::{Frame, SizeHint};
use serde_json::Value;
use tokio_tungstenite::tungstenite::Message;

use crate::body::Body;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::Caller;

const REPLACEMENT: &str = "The database has refused this.";
/// A JSON tree takes tens of times as much memory as its text.
const MAX_JSON_TREE_BYTES: usize = 64 << 10;

/// Replaces each text that quotes a database, whichever bean has passed it on.
pub(crate) struct Redactor<'a> {
    caller: &'a Caller,
    last_redacted: Option<String>,
}

impl<'a> Redactor<'a> {
    pub fn new(caller: &'a Caller) -> Self {
        Self {
            caller,
            last_redacted: None,
        }
    }

    pub fn redact_text(&mut self, text: &mut String) {
        if self.caller.quotes_confidential(&*text) {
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
        if !self.caller.quotes_confidential(&*body) {
            return;
        }
        if body.len() <= MAX_JSON_TREE_BYTES
            && let Ok(mut tree) = serde_json::from_slice(body)
        {
            self.redact_tree(&mut tree);
            *body = tree.to_string().into();
            return;
        }
        self.last_redacted = Some(String::from_utf8_lossy(body).into_owned());
        *body = REPLACEMENT.into();
    }

    /// Like `redact_body`, for the text of an event or of a WebSocket's message.
    pub fn redact_message(&mut self, text: &mut String) {
        if self.caller.quotes_confidential(&*text) {
            let mut body = Bytes::from(std::mem::take(text));
            self.redact_body(&mut body);
            *text = String::from_utf8_lossy(&body).into_owned();
        }
    }

    pub fn redact_socket_message(&mut self, message: &mut Message) {
        match message {
            Message::Text(text) if self.caller.quotes_confidential(text.as_str()) => {
                let mut redacted = text.as_str().to_owned();
                self.redact_message(&mut redacted);
                *text = redacted.into();
            }
            Message::Binary(bytes) => self.redact_body(bytes),
            _ => {}
        }
    }

    /// Redacts each line by itself, so that a stream's other records still arrive.
    pub fn redact_chunk(&mut self, chunk: &mut Bytes) {
        if !self.caller.quotes_confidential(&*chunk) {
            return;
        }
        let mut redacted = Vec::with_capacity(chunk.len());
        for line in chunk.split_inclusive(|byte| *byte == b'\n') {
            let (content, line_break) = line.split_at(line.trim_ascii_end().len());
            let mut content = chunk.slice_ref(content);
            self.redact_body(&mut content);
            redacted.extend_from_slice(&content);
            redacted.extend_from_slice(line_break);
        }
        *chunk = redacted.into();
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
                    let is_quoted = self.caller.quotes_confidential(&*parameter);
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
            self.caller.quotes_confidential(&*decoded)
        };
        self.caller.quotes_confidential(value)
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

    /// Redacts the headers and the streamed body that a `wasi:http` handler has made without `wasmboot:web`.
    pub fn redact_response(caller: &Caller, mut response: Response<Body>) -> Response<Body> {
        for value in response.headers_mut().values_mut() {
            let text = String::from_utf8_lossy(value.as_bytes());
            if Redactor::new(caller).is_quoted_in_header(&text) {
                let redacted = Redactor::apply(caller, text.into_owned(), Redactor::redact_header);
                *value = HeaderValue::try_from(redacted).unwrap_or(HeaderValue::from_static(REPLACEMENT));
            }
        }
        let caller = caller.clone();
        response.map(|body| Body::new(RedactedBody { body, caller }))
    }

    /// Logs the last text that was removed, if any. `prefix` returns the start of the line.
    pub fn log(self, prefix: impl FnOnce() -> String) {
        if let Some(text) = self.last_redacted {
            tracing::info!("{}the client is not told the database's message: {text}", prefix());
        }
    }
}

/// Redacts each chunk of a body. Unlike `map_frame` it keeps the size hint, which decides on `Content-Length` and compression.
struct RedactedBody {
    body: Body,
    caller: Caller,
}

impl http_body::Body for RedactedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        frame.map_ok(|frame| frame.map_data(|chunk| Redactor::apply(&self.caller, chunk, Redactor::redact_chunk)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
