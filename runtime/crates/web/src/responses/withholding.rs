//! Keeps databases' messages from clients. They name tables and constraints, and may hold other users' values.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderValue, Response};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use serde_json::Value;
use tokio_tungstenite::tungstenite::Message;

use crate::body::Body;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::Caller;

const STAND_IN: &str = "The database has refused this.";

/// Replaces each text that quotes a database, whichever bean has passed it on.
pub(crate) struct Withholding<'a> {
    caller: &'a Caller,
    last_withheld: Option<String>,
}

impl<'a> Withholding<'a> {
    pub fn new(caller: &'a Caller) -> Self {
        Self {
            caller,
            last_withheld: None,
        }
    }

    pub fn clean_text(&mut self, text: &mut String) {
        if self.caller.quotes_a_database(&*text) {
            self.last_withheld = Some(std::mem::replace(text, STAND_IN.to_owned()));
        }
    }

    pub fn clean_tree(&mut self, tree: &mut Value) {
        let mut values = vec![tree];
        while let Some(value) = values.pop() {
            match value {
                Value::String(text) => self.clean_text(text),
                Value::Array(items) => values.extend(items),
                Value::Object(members) => values.extend(members.values_mut()),
                _ => {}
            }
        }
    }

    /// JSON keeps its form, unless it is too large to take apart. Any other body counts as one text.
    pub fn clean_body(&mut self, body: &mut Bytes) {
        if !self.caller.quotes_a_database(&*body) {
            return;
        }
        if body.len() <= super::json::LARGEST_TREE
            && let Ok(mut tree) = serde_json::from_slice(body)
        {
            self.clean_tree(&mut tree);
            *body = tree.to_string().into();
            return;
        }
        self.last_withheld = Some(String::from_utf8_lossy(body).into_owned());
        *body = STAND_IN.into();
    }

    /// As `clean_body`, for the text of an event or of a WebSocket's message.
    pub fn clean_message(&mut self, text: &mut String) {
        if self.caller.quotes_a_database(&*text) {
            let mut body = Bytes::from(std::mem::take(text));
            self.clean_body(&mut body);
            *text = String::from_utf8_lossy(&body).into_owned();
        }
    }

    pub fn clean_socket_message(&mut self, message: &mut Message) {
        match message {
            Message::Text(text) if self.caller.quotes_a_database(text.as_str()) => {
                let mut cleaned = text.as_str().to_owned();
                self.clean_message(&mut cleaned);
                *text = cleaned.into();
            }
            Message::Binary(bytes) => self.clean_body(bytes),
            _ => {}
        }
    }

    /// Cleans each line by itself, so that a stream's other records still arrive.
    pub fn clean_chunk(&mut self, chunk: &mut Bytes) {
        if !self.caller.quotes_a_database(&*chunk) {
            return;
        }
        let mut cleaned = Vec::with_capacity(chunk.len());
        for line in chunk.split_inclusive(|byte| *byte == b'\n') {
            let (content, line_break) = line.split_at(line.trim_ascii_end().len());
            let mut content = chunk.slice_ref(content);
            self.clean_body(&mut content);
            cleaned.extend_from_slice(&content);
            cleaned.extend_from_slice(line_break);
        }
        *chunk = cleaned.into();
    }

    /// A header's value may be percent-encoded. A URL keeps its path and the other parameters of its query.
    pub fn clean_header(&mut self, value: &mut String) {
        if !self.is_quoted_in_header(value) {
            return;
        }
        let cleaned = match value.split_once('?') {
            Some((path, query)) if !self.is_quoted_in_header(path) => {
                let mut cleaned = form_urlencoded::Serializer::new(String::new());
                for (name, parameter) in form_urlencoded::parse(query.as_bytes()) {
                    let is_quoted = self.caller.quotes_a_database(&*parameter);
                    cleaned.append_pair(&name, if is_quoted { STAND_IN } else { &parameter });
                }
                Some(format!("{path}?{}", cleaned.finish()))
            }
            _ => None,
        };
        let cleaned = cleaned.filter(|url| !self.is_quoted_in_header(url));
        self.last_withheld = Some(std::mem::replace(value, cleaned.unwrap_or_else(|| STAND_IN.to_owned())));
    }

    fn is_quoted_in_header(&self, value: &str) -> bool {
        let quotes_when_decoded = |text: &str| {
            let decoded = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
            self.caller.quotes_a_database(&*decoded)
        };
        self.caller.quotes_a_database(value)
            || (value.contains(['%', '+'])
                && (quotes_when_decoded(value) || quotes_when_decoded(&value.replace('+', " "))))
    }

    /// Cleans one value with one of the methods above, and logs what that has withheld.
    pub fn cleaned<T>(caller: &'a Caller, mut value: T, clean: impl FnOnce(&mut Self, &mut T)) -> T {
        let mut withholding = Self::new(caller);
        clean(&mut withholding, &mut value);
        withholding.log(String::new);
        value
    }

    /// Cleans the headers and the streamed body that a `wasi:http` handler has made without `wasmboot:web`.
    pub fn clean_response(caller: &Caller, mut response: Response<Body>) -> Response<Body> {
        for value in response.headers_mut().values_mut() {
            let text = String::from_utf8_lossy(value.as_bytes());
            if Withholding::new(caller).is_quoted_in_header(&text) {
                let cleaned = Withholding::cleaned(caller, text.into_owned(), Withholding::clean_header);
                *value = HeaderValue::try_from(cleaned).unwrap_or(HeaderValue::from_static(STAND_IN));
            }
        }
        let caller = caller.clone();
        response.map(|body| CleanedBody { body, caller }.boxed_unsync())
    }

    /// `lead` gives the start of the line.
    pub fn log(self, lead: impl FnOnce() -> String) {
        if let Some(text) = self.last_withheld {
            tracing::info!("{}the client is not told the database's message: {text}", lead());
        }
    }
}

/// Cleans each chunk of a body. Unlike `map_frame` it keeps the size hint, which decides on `Content-Length` and compression.
struct CleanedBody {
    body: Body,
    caller: Caller,
}

impl http_body::Body for CleanedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        frame
            .map_ok(|frame| frame.map_data(|chunk| Withholding::cleaned(&self.caller, chunk, Withholding::clean_chunk)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
