//! Maps PostgreSQL's error codes to the errors that beans see, and to what the connection must do about them.

use std::io;

use tokio_postgres::error::{Severity, SqlState};

use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::io_reason;

/// The start of the message for a login that exceeds a limit on connections. The server's own depends on its language.
pub(super) const NO_ROOM: &str = "the server has no room for another connection";

pub(super) struct Failed {
    pub error: SqlError,
    pub cause: Cause,
    /// This is set if the error is the server's.
    pub code: Option<SqlState>,
    /// The number of the character at which the server has found the error, from 1.
    pub position: Option<usize>,
}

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

impl Failed {
    pub fn new(error: SqlError, cause: Cause) -> Self {
        Self {
            error,
            cause,
            code: None,
            position: None,
        }
    }

    pub fn schema_changed() -> Self {
        Self::new(
            ErrorKind::Invalid.because("its table has changed while it ran"),
            Cause::Stale,
        )
    }

    pub fn unexpected_message() -> Self {
        let error = ErrorKind::Unavailable.because("the server has sent an unexpected message");
        Self::new(error, Cause::Lost)
    }

    /// Reads an `ErrorResponse`, in which each field is a letter and a text that ends with a NUL.
    pub fn from_response(body: &[u8]) -> Self {
        let field = |letter: u8| {
            let found = (body.split(|byte| *byte == 0)).find_map(|field| field.strip_prefix(&[letter]));
            String::from_utf8_lossy(found.unwrap_or_default())
        };
        let is_fatal = matches!(&*field(b'V'), "FATAL" | "PANIC") || field(b'S') == "FATAL";
        let code = SqlState::from_code(&field(b'C'));
        let cause = match code {
            // A pooler reports the loss of its own connection as an ordinary error of this class.
            _ if is_fatal || code.code().starts_with("08") => Cause::Lost,
            SqlState::LOCK_NOT_AVAILABLE => Cause::Locked,
            SqlState::READ_ONLY_SQL_TRANSACTION => Cause::ReadOnly,
            // This is how the server reports a parameter whose type has been dropped.
            SqlState::INTERNAL_ERROR => Cause::Stale,
            // These classes cover a changed result type, a value that the old type cannot hold, a lost prepared
            // statement, and a type mismatch.
            _ if matches!(code.code().get(..2), Some("0A" | "22" | "26" | "42")) => Cause::Stale,
            _ => Cause::Other,
        };
        Self {
            // The detail is left out, because it quotes the rows' values.
            error: kind_of(&code, is_fatal).because(field(b'M')),
            cause,
            code: Some(code),
            position: field(b'P').parse().ok(),
        }
    }

    /// Whether the rest of the server's answer cannot simply be waited for.
    pub fn is_unfinished(&self) -> bool {
        matches!(self.cause, Cause::Lost | Cause::CutOff)
    }
}

fn kind_of(code: &SqlState, is_fatal: bool) -> ErrorKind {
    let code = code.code();
    match (code, code.get(..2).unwrap_or_default()) {
        _ if is_fatal => ErrorKind::Unavailable,
        ("23505", _) => ErrorKind::Unique,
        ("23503" | "23001", _) => ErrorKind::ForeignKey,
        ("23502", _) => ErrorKind::NotNull,
        ("P0001", _) | (_, "23") => ErrorKind::Check,
        (_, "22") => ErrorKind::InvalidValue,
        ("55P03", _) | (_, "40") => ErrorKind::Contention,
        (_, "08" | "53" | "57" | "58" | "XX") => ErrorKind::Unavailable,
        _ => ErrorKind::Invalid,
    }
}

impl From<Failed> for SqlError {
    fn from(failed: Failed) -> Self {
        failed.error
    }
}

impl From<io::Error> for Failed {
    fn from(error: io::Error) -> Self {
        let message = match error.kind() {
            io::ErrorKind::UnexpectedEof => "connection closed".to_owned(),
            _ => format!("error communicating with the server: {}", io_reason(&error)),
        };
        Self::new(ErrorKind::Unavailable.because(message), Cause::Lost)
    }
}

impl From<bytes::TryGetError> for Failed {
    fn from(_: bytes::TryGetError) -> Self {
        Self::unexpected_message()
    }
}

/// The errors of a URL and of a login.
impl From<tokio_postgres::Error> for SqlError {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(report) = error.as_db_error() {
            if *report.code() == SqlState::TOO_MANY_CONNECTIONS {
                return ErrorKind::Unavailable.because(format!("{NO_ROOM}: {}", report.message()));
            }
            let is_fatal = matches!(report.parsed_severity(), Some(Severity::Fatal | Severity::Panic));
            return kind_of(report.code(), is_fatal).because(report.message());
        }
        let first: &dyn std::error::Error = &error;
        let causes = std::iter::successors(Some(first), |cause| cause.source());
        ErrorKind::Unavailable.because(Vec::from_iter(causes.map(ToString::to_string)).join(": "))
    }
}
