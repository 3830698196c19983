//! The error that the library returns, and the one that extensions return to it.

use std::fmt;

use super::{Problem, Problems, Secrets, Severity};

/// What an extension fails with. Any error, or a string, converts to it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Everything that went wrong in a start or a call. It displays as the command's report does, with
/// secrets masked.
pub struct Error {
    problems: Box<Problems>,
    secrets: Secrets,
}

impl Error {
    pub fn new(problems: impl Into<Problems>, secrets: &Secrets) -> Self {
        Self {
            problems: Box::new(problems.into()),
            secrets: secrets.clone(),
        }
    }

    /// The code of each error, such as `no-provider`, as `wasmboot check --format json` gives it.
    pub fn codes(&self) -> Vec<&str> {
        let errors = self
            .problems
            .iter()
            .filter(|problem| problem.severity == Severity::Error);
        errors.map(|problem| problem.code).collect()
    }

    /// Whether a call was made and failed, as opposed to being requested wrongly.
    pub fn is_call_failure(&self) -> bool {
        const WRONG_REQUESTS: [&str; 5] = [
            "no-such-bean",
            "no-such-function",
            "ambiguous-function",
            "invalid-arguments",
            "unsupported",
        ];
        !self.codes().iter().any(|code| WRONG_REQUESTS.contains(code))
    }

    pub fn problems(&self) -> &Problems {
        &self.problems
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.problems.render(&self.secrets, false).trim_end())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

impl Problem {
    /// Converts an extension's error. One that is not a `Problem` already becomes one that names the extension.
    pub fn from_extension_error(extension: &str, error: BoxError) -> Self {
        match error.downcast::<Self>() {
            Ok(problem) => *problem,
            Err(error) => Self::error("extension-failed", format!("{extension} failed: {error}"))
                .fix("correct the extension, or remove it"),
        }
    }
}
