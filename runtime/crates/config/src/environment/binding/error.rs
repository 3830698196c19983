//! The binder's error, and its conversion to a problem that names the value's origin.

use std::fmt;

use super::binder::Binder;
use crate::diagnostics::{MASK, Problem};
use crate::environment::Key;

#[derive(Debug)]
pub(super) enum Error {
    /// Raised by a type, which does not know which property it was given.
    Invalid {
        expected: Option<String>,
        fix: String,
    },
    /// There is nothing to bind after all.
    Absent,
    Known(Problem),
    Located(Box<Rejection>),
}

#[derive(Debug)]
pub(super) struct Rejection {
    pub key: Key,
    pub problem: Option<Problem>,
}

impl Error {
    pub fn expected(expected: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Invalid {
            expected: Some(expected.into()),
            fix: fix.into(),
        }
    }

    pub fn locate(self, binder: &Binder<'_>) -> Self {
        Self::Located(Box::new(self.into_rejection(binder)))
    }

    pub fn into_rejection(self, binder: &Binder<'_>) -> Rejection {
        let problem = match self {
            Self::Located(rejection) => return *rejection,
            Self::Absent => None,
            Self::Known(problem) => Some(problem),
            Self::Invalid { expected, fix } => invalid(binder, expected).map(|problem| problem.fix(fix)),
        };
        Rejection {
            key: binder.cursor.key.clone(),
            problem: problem.map(|problem| problem.at(&binder.place())),
        }
    }
}

fn invalid(binder: &Binder<'_>, expected: Option<String>) -> Option<Problem> {
    let key = &binder.cursor.key;
    let is_secret = binder
        .found()
        .is_some_and(|found| binder.view.environment.is_secret(found));
    let text = match binder.resolved() {
        // As in Spring, an empty value unsets whatever is not text.
        Ok(text) if text.is_empty() => return None,
        Ok(_) if is_secret => Some(MASK.to_owned()),
        Ok(text) => Some(displayed_value(binder, text)),
        Err(_) => None,
    };
    let message = match (expected, text) {
        (Some(expected), Some(text)) => format!("`{key}` must be {expected}, but is `{text}`"),
        (Some(expected), None) => format!("`{key}` must be {expected}"),
        (None, Some(text)) => format!("`{key}` cannot be `{text}`"),
        (None, None) => format!("`{key}` is not valid"),
    };
    Some(Problem::error("invalid-value", message))
}

/// The value is masked before it is shortened, since half of a secret or of a URL would not be recognized.
fn displayed_value(binder: &Binder<'_>, text: String) -> String {
    let masked_source = binder
        .cursor
        .value()
        .and_then(|found| binder.view.masked().resolve(found).ok());
    let text = masked_source.unwrap_or(text);
    let masked = binder.view.environment.secrets.mask(&text);
    if masked.chars().count() <= 80 {
        return masked.into_owned();
    }
    masked.chars().take(80).chain(['…']).collect()
}

impl serde::de::Error for Error {
    fn custom<T: fmt::Display>(fix: T) -> Self {
        Self::Invalid {
            expected: None,
            fix: fix.to_string(),
        }
    }

    fn invalid_value(_: serde::de::Unexpected<'_>, expected: &dyn serde::de::Expected) -> Self {
        // serde's own wording for its non-zero integers.
        match expected.to_string() {
            nonzero if nonzero.contains("nonzero") => Self::expected("at least 1", "raise it"),
            other => Self::expected(other, "change the value"),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl std::error::Error for Error {}
