//! Maps SQLite's result codes to the errors that beans see.

use rusqlite::{ErrorCode, ffi};

use crate::value::{ErrorKind, SqlError};

pub(super) const DISK_FULL: &str = "database or disk is full";

/// A function or a trigger can report only a message, so these beginnings of one stand for a kind of error.
const INVALID_VALUE_PREFIX: &str = "invalid value: ";
pub(super) const UNIQUE_PREFIX: &str = "UNIQUE constraint failed: ";

/// Returns the error with which a function refuses a value.
pub(super) fn invalid_value(reason: &str) -> rusqlite::Error {
    rusqlite::Error::UserFunctionError(format!("{INVALID_VALUE_PREFIX}{reason}").into())
}

impl From<rusqlite::Error> for SqlError {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = match error {
            rusqlite::Error::SqliteFailure(code, message) => (code, message.unwrap_or_else(|| code.to_string())),
            rusqlite::Error::SqlInputError { error, msg, .. } => (error, msg),
            other => return ErrorKind::Invalid.because(other.to_string()),
        };
        if let Some(reason) = message.strip_prefix(INVALID_VALUE_PREFIX) {
            return ErrorKind::InvalidValue.because(reason);
        }
        let kind = match (code.code, code.extended_code.get()) {
            (_, ffi::SQLITE_CONSTRAINT_UNIQUE | ffi::SQLITE_CONSTRAINT_PRIMARYKEY | ffi::SQLITE_CONSTRAINT_ROWID) => {
                ErrorKind::Unique
            }
            (_, ffi::SQLITE_CONSTRAINT_NOTNULL) => ErrorKind::NotNull,
            (_, ffi::SQLITE_CONSTRAINT_DATATYPE) => ErrorKind::Invalid,
            (ErrorCode::ConstraintViolation, _) if message.starts_with(UNIQUE_PREFIX) => ErrorKind::Unique,
            // ON DELETE RESTRICT reports itself as a trigger.
            (ErrorCode::ConstraintViolation, _) if message.starts_with("FOREIGN KEY") => ErrorKind::ForeignKey,
            (ErrorCode::ConstraintViolation, _) => ErrorKind::Check,
            (ErrorCode::DatabaseBusy, _) => {
                return ErrorKind::Contention
                    .because("another process has kept the database locked for longer than `pool.timeout`");
            }
            (ErrorCode::DiskFull, _) => return ErrorKind::Unavailable.because(DISK_FULL),
            (_, ffi::SQLITE_READONLY) => {
                return ErrorKind::Invalid.because("it writes, and its transaction is read-only");
            }
            (ErrorCode::DatabaseCorrupt, _) => {
                return ErrorKind::Unavailable.because(format!(
                    "the database's file is damaged ({message}); restore a backup, or save what is left with `.recover` in sqlite3"
                ));
            }
            (ErrorCode::SystemIoFailure, extended) => {
                return ErrorKind::Unavailable.because(format!(
                    "the database's disk is full or failing ({message}, code {extended})"
                ));
            }
            (ErrorCode::AuthorizationForStatementDenied, _) => {
                return ErrorKind::Invalid
                    .because("it would change the connection or open another file, which is not allowed");
            }
            (ErrorCode::Unknown | ErrorCode::TooBig | ErrorCode::TypeMismatch | ErrorCode::ParameterOutOfRange, _) => {
                ErrorKind::Invalid
            }
            _ => ErrorKind::Unavailable,
        };
        kind.because(message)
    }
}
