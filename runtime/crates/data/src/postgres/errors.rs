//! Maps PostgreSQL's error codes to the errors that beans see, and to what the connection must do about them.

use tokio_postgres::error::{Severity, SqlState};

use crate::value::{ErrorKind, SqlError};

pub(super) struct Failed(pub SqlError, pub Cause);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// The statement may have been planned for a schema that has changed since.
    Stale,
    /// A lock was not free, which fails only the statement.
    Locked,
    /// The server may still be sending rows.
    CutOff,
    /// The server's answer has not arrived.
    Lost,
    /// The transaction or the server takes no writes.
    ReadOnly,
    Other,
}

impl From<tokio_postgres::Error> for Failed {
    fn from(error: tokio_postgres::Error) -> Self {
        let code = error.code().cloned();
        let is_refusal = (error.as_db_error()).is_some_and(|report| report.parsed_severity() == Some(Severity::Error));
        let error = SqlError::from(error);
        let cause = match code {
            _ if error.kind == ErrorKind::Unavailable && !is_refusal => Cause::Lost,
            Some(SqlState::LOCK_NOT_AVAILABLE) => Cause::Locked,
            Some(SqlState::READ_ONLY_SQL_TRANSACTION) => Cause::ReadOnly,
            // These classes cover a changed result type, a value that the old type cannot hold, a lost prepared
            // statement, and a type mismatch.
            Some(code)
                if ["0A", "22", "26", "42"]
                    .iter()
                    .any(|class| code.code().starts_with(class)) =>
            {
                Cause::Stale
            }
            _ => Cause::Other,
        };
        Self(error, cause)
    }
}

impl From<tokio_postgres::Error> for SqlError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(report) = error.as_db_error() else {
            let first: &dyn std::error::Error = &error;
            let causes: Vec<_> = std::iter::successors(Some(first), |cause| cause.source()).collect();
            let is_broken = error.is_closed() || causes.iter().any(|cause| cause.is::<std::io::Error>());
            let words = Vec::from_iter(causes.iter().map(ToString::to_string)).join(": ");
            return if is_broken {
                ErrorKind::Unavailable
            } else {
                ErrorKind::Invalid
            }
            .because(words);
        };
        let code = report.code().code();
        let kind = match (code, code.get(..2).unwrap_or_default()) {
            _ if matches!(report.parsed_severity(), Some(Severity::Fatal | Severity::Panic)) => ErrorKind::Unavailable,
            ("23505", _) => ErrorKind::Unique,
            ("23503" | "23001", _) => ErrorKind::ForeignKey,
            ("23502", _) => ErrorKind::NotNull,
            ("P0001", _) | (_, "23") => ErrorKind::Check,
            (_, "22") => ErrorKind::InvalidValue,
            ("55P03", _) | (_, "40") => ErrorKind::Contention,
            (_, "08" | "53" | "57" | "58" | "XX") => ErrorKind::Unavailable,
            _ => ErrorKind::Invalid,
        };
        // The detail is left out, because it quotes the rows' values.
        kind.because(report.message())
    }
}
