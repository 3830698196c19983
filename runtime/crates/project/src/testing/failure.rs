//! Why a test has failed.

use std::fmt::Display;

use wasmboot_config::diagnostics::{Error, Place};

#[derive(Debug, thiserror::Error)]
pub enum TestFailure {
    #[error("{place}: the application does not start{}:\n{error}", if *.has_stubs { " with this test's `stubs`" } else { "" })]
    Start {
        place: Place,
        has_stubs: bool,
        error: Error,
    },
    #[error("a runner ended the application with the exit code {0}")]
    RunnerExited(u8),
    /// `action` is the step's call or request, as it is written.
    #[error("{place}: {action}\n{failure}")]
    Step {
        place: Place,
        action: String,
        failure: StepFailure,
    },
}

/// Why one call or request has failed.
#[derive(Debug, thiserror::Error)]
pub enum StepFailure {
    #[error("{subject} differs\nexpected: {expected}\n   found: {found}")]
    Differs {
        subject: String,
        expected: String,
        found: String,
    },
    #[error("it was to fail, and returned {0}")]
    DidNotFail(String),
    #[error("it returned {0}")]
    ReturnedError(String),
    /// `excerpt` is empty, or is a colon and the answer.
    #[error("{text:?} is not in the answer{excerpt}")]
    MissingText { text: String, excerpt: String },
    #[error("{text:?} is in the answer{excerpt}")]
    UnwantedText { text: String, excerpt: String },
    #[error("the body is not JSON: {0}")]
    BodyIsNotJson(serde_json::Error),
    #[error("the response's JSON has no `{0}` to save")]
    NoJsonValue(String),
    #[error("the response has no header `{name}` to save; a value in its JSON is \"/{pointer}\"")]
    NoHeader { name: String, pointer: String },
    /// Another failure, with the response that caused it.
    #[error("{failure}\nthe response: {status}\n{body}")]
    InResponse {
        failure: Box<Self>,
        status: http::StatusCode,
        body: String,
    },
    #[error("no earlier step has saved `{0}`")]
    NotSaved(String),
    #[error("write a call as bean.function(arguments)")]
    InvalidCall,
    #[error("the test's JSON is not valid: {0}")]
    InvalidJson(serde_json::Error),
    #[error("the request is not valid: {0}")]
    InvalidRequest(#[from] http::Error),
    #[error("{0}")]
    Application(#[from] Error),
}

impl StepFailure {
    pub(super) fn differs(subject: impl Display, expected: impl Display, found: impl Display) -> Self {
        Self::Differs {
            subject: subject.to_string(),
            expected: expected.to_string(),
            found: found.to_string(),
        }
    }
}
