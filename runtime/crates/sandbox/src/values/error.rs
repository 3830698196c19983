//! The error of converting values to or from JSON and WAVE.

use super::JsonError;
use crate::Type;

/// Values cannot be converted to or from JSON or WAVE.
#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("expected {expected} values, found {found}")]
    WrongCount { expected: usize, found: usize },
    /// A JSON value does not match its type. `subject` names the value or its field.
    #[error("{subject} {message}, in {excerpt}")]
    Mismatch {
        subject: String,
        message: String,
        excerpt: String,
    },
    #[error(transparent)]
    InvalidJson(#[from] JsonError),
    #[error("{0}")]
    InvalidWave(String),
    #[error("{0} cannot be written as text")]
    NoTextForm(Type),
    /// The serializer or the encoder rejected a value, such as a handle.
    #[error("{0}")]
    Unrepresentable(String),
}

impl ValueError {
    pub(super) fn unrepresentable(cause: impl ToString) -> Self {
        Self::Unrepresentable(cause.to_string())
    }
}
