//! Why a request fails: what the client may be told, and what only the log gets.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::{Deref, DerefMut};

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde_json::{Value, json};

use super::{Redactor, status};
use crate::body::BodyLimitError;
use crate::exchange::RequestContext;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Failure, FailureKind};
use wasmboot_sandbox::{FieldError, TooLarge};

/// An error that becomes a response. It dereferences to its details, which are boxed to keep results small.
pub struct HttpError(Box<ErrorDetails>);

pub struct ErrorDetails {
    pub status: StatusCode,
    /// An empty code stands for the status's name.
    pub code: Cow<'static, str>,
    /// A sentence for the client.
    pub detail: String,
    /// Only error handlers and the log see the cause.
    pub cause: Option<Cause>,
    /// The payload of the function's error.
    pub error: Option<Value>,
    pub field_errors: Vec<FieldError>,
    pub headers: HeaderMap,
    /// Whether it gets the default response, since no bean is to be given more to do.
    pub(crate) skips_error_handlers: bool,
}

pub enum Cause {
    Failure(Failure),
    Text(String),
}

impl Deref for HttpError {
    type Target = ErrorDetails;

    fn deref(&self) -> &ErrorDetails {
        &self.0
    }
}

impl DerefMut for HttpError {
    fn deref_mut(&mut self) -> &mut ErrorDetails {
        &mut self.0
    }
}

impl HttpError {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self(Box::new(ErrorDetails {
            status,
            code: "".into(),
            detail: detail.into(),
            cause: None,
            error: None,
            field_errors: Vec::new(),
            headers: HeaderMap::new(),
            skips_error_handlers: false,
        }))
    }

    /// Returns an error whose detail is only the status's title.
    pub fn from_status(status: StatusCode) -> Self {
        Self::new(status, format!("{}.", status::title(status)))
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "There is nothing at this path.")
    }

    /// Returns a 500 whose cause the client is not told.
    pub fn internal(cause: impl Display) -> Self {
        let detail = "The server could not answer. Its log has the cause, under the request's id.";
        let mut error = Self::new(StatusCode::INTERNAL_SERVER_ERROR, detail);
        error.cause = Some(Cause::Text(cause.to_string()));
        error.with_code("failed")
    }

    /// Returns a 503 that asks the client to retry. The client is not told the cause.
    pub fn overloaded(cause: impl Display) -> Self {
        let detail = "The server cannot take the request now. Try again shortly.";
        let mut error = Self::new(StatusCode::SERVICE_UNAVAILABLE, detail);
        error.cause = Some(Cause::Text(cause.to_string()));
        error.with_code("refused").with_header(RETRY_AFTER, "1")
    }

    /// Returns a 503 for a request that the server itself turns away.
    pub(crate) fn shed(cause: impl Display) -> Self {
        let mut error = Self::overloaded(cause);
        error.skips_error_handlers = true;
        error
    }

    /// Only filters, the access log and the metrics see this error. They get the status that nginx has for it.
    pub(crate) fn client_gone() -> Self {
        let status = StatusCode::from_u16(499).unwrap_or(StatusCode::BAD_REQUEST);
        let mut error = Self::new(status, "The client has gone before the request's turn came.");
        error.skips_error_handlers = true;
        error.with_code("client-gone")
    }

    /// Returns a 400 that lists the invalid fields.
    pub fn invalid(field_errors: Vec<FieldError>) -> Self {
        let mut error = Self::new(StatusCode::BAD_REQUEST, "The request has wrong input.");
        error.field_errors = field_errors;
        error.with_code("invalid")
    }

    /// Converts the error of a request's body that could not be read.
    pub fn from_body_error(error: BoxError) -> Self {
        match error.downcast_ref::<BodyLimitError>() {
            Some(limit) => (*limit).into(),
            None => Self::new(StatusCode::BAD_REQUEST, format!("The body cannot be read: {error}.")),
        }
    }

    pub fn with_code(mut self, code: impl Into<Cow<'static, str>>) -> Self {
        self.code = code.into();
        self
    }

    /// Sets a header of the response. A value that no header can hold is left out.
    pub fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        if let Ok(value) = HeaderValue::from_str(value) {
            self.headers.insert(name, value);
        }
        self
    }

    pub(crate) fn code_or_status_name(&self) -> Cow<'_, str> {
        if self.code.is_empty() {
            status::name(self.status).into()
        } else {
            self.code.as_ref().into()
        }
    }

    pub(crate) fn cause_text(&self) -> Option<String> {
        self.cause.as_ref().map(|cause| match cause {
            Cause::Failure(failure) => failure.to_string(),
            Cause::Text(text) => text.clone(),
        })
    }

    /// Returns the cause, or else the detail. This is for a bean or the log, and not for the client.
    pub fn reason(&self) -> String {
        self.cause_text().unwrap_or_else(|| self.detail.clone())
    }

    /// Returns the members that every problem (RFC 9457) has, except for `requestId`.
    pub(crate) fn problem(&self) -> Value {
        // Only error handlers and the log learn how the server failed.
        let code = match self.status {
            StatusCode::INTERNAL_SERVER_ERROR => "failed".into(),
            _ => self.code_or_status_name(),
        };
        json!({
            "type": "about:blank",
            "title": status::title(self.status),
            "status": self.status.as_u16(),
            "detail": self.detail,
            "code": code,
        })
    }

    /// Removes databases' messages from everything that the client would see.
    pub(crate) fn redact(&mut self, request: &RequestContext) {
        let mut redactor = Redactor::new(&request.caller);
        redactor.redact_text(&mut self.detail);
        for field_error in &mut self.field_errors {
            redactor.redact_text(&mut field_error.message);
        }
        if let Some(payload) = &mut self.error {
            redactor.redact_tree(payload);
        }
        // An error with a cause is logged anyway.
        if self.cause.is_none() {
            redactor.log(|| request.log_prefix());
        }
    }
}

impl From<Failure> for HttpError {
    fn from(failure: Failure) -> Self {
        let mut error = match failure.kind() {
            _ if failure.is_overload() => Self::overloaded(""),
            FailureKind::Refused => Self::internal("").with_code("refused"),
            FailureKind::Timeout => Self::internal("").with_code("timeout"),
            FailureKind::Trap | FailureKind::Exit(_) => Self::internal("").with_code("trap"),
            FailureKind::Failed => Self::internal(""),
        };
        error.cause = Some(Cause::Failure(failure));
        error
    }
}

impl From<BodyLimitError> for HttpError {
    fn from(error: BodyLimitError) -> Self {
        match error {
            BodyLimitError::TooLarge(limit) => Self::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("The body is larger than the limit of {limit}."),
            ),
            BodyLimitError::TooSlow => Self::new(StatusCode::REQUEST_TIMEOUT, "The body arrived too slowly."),
        }
    }
}

impl From<TooLarge> for HttpError {
    fn from(TooLarge: TooLarge) -> Self {
        Self::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "The values that the request stands for are too large.",
        )
    }
}
