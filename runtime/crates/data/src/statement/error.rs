//! Why a statement is refused before any database has seen it.

use wasmboot_config::diagnostics::counted;

use super::{MAX_NAMES, MAX_PLACEHOLDERS};
use crate::value::{ErrorKind, NulInText, SqlError};

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum StatementError {
    #[error("it is longer than 1 MiB or holds a NUL; pass values as arguments")]
    TooLongOrNul,
    #[error("there is no statement")]
    Empty,
    #[error("these are several statements; send one at a time")]
    Several,
    #[error("`{0}` is refused, since wasmboot begins and ends transactions")]
    TransactionControl(String),
    #[error("`{0}` is refused, since it would change the connection, which other beans share")]
    SessionControl(String),
    #[error("`COPY` cannot take rows from a migration, or give it any")]
    CopyInMigration,
    #[error("`{0}` does not begin a placeholder here; write `?`, `$1` or `:name`")]
    NotAPlaceholder(String),
    #[error("it mixes `?`, `$1` and `:name`; {advice}")]
    MixedPlaceholders { advice: &'static str },
    #[error("placeholders are numbered from 1 to {MAX_PLACEHOLDERS}, and at most {MAX_NAMES} have names")]
    TooManyPlaceholders,
    #[error("{}; {}", .0.reason, .0.fix)]
    Mistake(Mistake),
    #[error(transparent)]
    Nul(NulInText),
    #[error("the statement has placeholders (`?`, `$1` or `:name`) for {}, and was given {given}", counted(*.expected, "argument"))]
    ArgumentCount { expected: usize, given: usize },
    #[error("it uses a large argument too many times")]
    ArgumentRepeated,
}

/// Why a valid statement cannot do what its author meant.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mistake {
    pub reason: String,
    pub fix: String,
}

impl Mistake {
    pub fn new(reason: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            fix: fix.into(),
        }
    }
}

impl StatementError {
    pub fn fix_in_a_migration(&self) -> &'static str {
        match self {
            Self::CopyInMigration => "write `insert` statements, as `pg_dump --inserts` does",
            _ => "remove it; each migration is one transaction",
        }
    }
}

impl From<StatementError> for SqlError {
    fn from(error: StatementError) -> Self {
        ErrorKind::Invalid.because(error.to_string())
    }
}
