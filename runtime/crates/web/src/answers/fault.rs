//! Why a request fails: what the client may be told, and what only the log is.

use std::borrow::Cow;

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde_json::{Value, json};

use super::Withholding;
use super::status;
use crate::Refusal;
use crate::body::Overrun;
use crate::exchange::Visit;
use crate::security::PasswordRefusal;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Failure, FailureKind};
use wasmboot_sandbox::{Flaw, TooLarge};

/// Boxed, since it is the error of many results.
pub(crate) struct Fault(pub Box<Details>);

pub(crate) struct Details {
    pub status: StatusCode,
    /// Empty for the status's own name.
    pub code: Cow<'static, str>,
    pub detail: String,
    pub cause: Option<Cause>,
    /// The payload of the function's error.
    pub error: Option<Value>,
    pub flaws: Vec<Flaw>,
    pub headers: HeaderMap,
}

pub(crate) enum Cause {
    Failure(Failure),
    Text(String),
}

impl Fault {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self(Box::new(Details {
            status,
            code: "".into(),
            detail: detail.into(),
            cause: None,
            error: None,
            flaws: Vec::new(),
            headers: HeaderMap::new(),
        }))
    }

    /// With nothing to say but its status.
    pub fn bare(status: StatusCode) -> Self {
        Self::new(status, format!("{}.", status::title(status)))
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "There is nothing at this path.")
    }

    pub fn internal(cause: impl Into<String>) -> Self {
        let mut fault = Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "The server could not answer. Its log has the cause, under the request's id.",
        );
        fault.0.cause = Some(Cause::Text(cause.into()));
        fault.coded("failed")
    }

    pub fn overloaded(cause: impl Into<String>) -> Self {
        let mut fault = Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The server cannot take the request now. Try again shortly.",
        );
        fault.0.cause = Some(Cause::Text(cause.into()));
        fault.coded("refused").header(RETRY_AFTER, "1")
    }

    pub fn invalid(flaws: Vec<Flaw>) -> Self {
        let mut fault = Self::new(StatusCode::BAD_REQUEST, "The request has wrong input.").coded("invalid");
        fault.0.flaws = flaws;
        fault
    }

    /// For a request's body that could not be read.
    pub fn of_body(error: BoxError) -> Self {
        error.downcast_ref::<Overrun>().map_or_else(
            || Self::new(StatusCode::BAD_REQUEST, format!("The body cannot be read: {error}.")),
            |overrun| (*overrun).into(),
        )
    }

    pub fn coded(mut self, code: impl Into<Cow<'static, str>>) -> Self {
        self.0.code = code.into();
        self
    }

    pub fn header(mut self, name: HeaderName, value: &str) -> Self {
        self.0
            .headers
            .extend(HeaderValue::from_str(value).ok().map(|value| (name, value)));
        self
    }

    pub fn code(&self) -> Cow<'_, str> {
        if self.0.code.is_empty() {
            status::name(self.0.status).into()
        } else {
            self.0.code.as_ref().into()
        }
    }

    pub fn cause(&self) -> Option<String> {
        self.0.cause.as_ref().map(|cause| match cause {
            Cause::Failure(failure) => failure.to_string(),
            Cause::Text(text) => text.clone(),
        })
    }

    /// The members that every problem has (RFC 9457), but for `requestId`.
    pub fn problem(&self) -> Value {
        let Details { status, detail, .. } = &*self.0;
        // How the server failed is for error handlers and the log.
        let code = match *status {
            StatusCode::INTERNAL_SERVER_ERROR => "failed".into(),
            _ => self.code(),
        };
        json!({ "type": "about:blank", "title": status::title(*status), "status": status.as_u16(), "detail": detail, "code": code })
    }

    pub fn withhold_database_messages(&mut self, visit: &Visit) {
        let details = &mut *self.0;
        let mut withholding = Withholding::new(&visit.caller);
        withholding.clean_text(&mut details.detail);
        for flaw in &mut details.flaws {
            withholding.clean_text(&mut flaw.message);
        }
        if let Some(error) = &mut details.error {
            withholding.clean_tree(error);
        }
        // A cause is logged anyway.
        if details.cause.is_none() {
            withholding.log(|| visit.lead());
        }
    }

    /// For a bean, or the log.
    pub fn reason(&self) -> String {
        self.cause().unwrap_or_else(|| self.0.detail.clone())
    }
}

impl Refusal {
    /// As `Fault::problem`, for what the host refuses past the error handlers.
    pub fn problem(status: StatusCode, detail: &str) -> Value {
        let is_overload = status == StatusCode::SERVICE_UNAVAILABLE;
        Fault::new(status, detail)
            .coded(if is_overload { "refused" } else { "" })
            .problem()
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        let mut fault = match failure.kind() {
            _ if failure.is_overload() => Self::overloaded(""),
            FailureKind::Refused => Self::internal("").coded("refused"),
            FailureKind::Timeout => Self::internal("").coded("timeout"),
            FailureKind::Trap | FailureKind::Exit(_) => Self::internal("").coded("trap"),
            FailureKind::Failed => Self::internal(""),
        };
        fault.0.cause = Some(Cause::Failure(failure));
        fault
    }
}

impl From<PasswordRefusal> for Fault {
    fn from(refusal: PasswordRefusal) -> Self {
        match refusal {
            PasswordRefusal::TooManyWrong(wait) => {
                let seconds = wait.as_secs() + 1;
                let detail = format!("There have been too many wrong passwords. Try again in {seconds} s.");
                Self::new(StatusCode::TOO_MANY_REQUESTS, detail).header(RETRY_AFTER, &seconds.to_string())
            }
            PasswordRefusal::Overloaded(_) | PasswordRefusal::ClientGone => Self::overloaded(refusal.to_string()),
        }
    }
}

impl From<Overrun> for Fault {
    fn from(overrun: Overrun) -> Self {
        match overrun {
            Overrun::Size(limit) => Self::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("The body is larger than the limit of {limit}."),
            ),
            Overrun::Time => Self::new(StatusCode::REQUEST_TIMEOUT, "The body arrived too slowly."),
        }
    }
}

impl From<TooLarge> for Fault {
    fn from(TooLarge: TooLarge) -> Self {
        Self::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "The values that the request stands for are too large.",
        )
    }
}
