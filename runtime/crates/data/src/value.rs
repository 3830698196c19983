//! The values and errors of statements, on either database.

use serde::Serialize;

use wasmboot_config::policy::QuotaExceeded;

/// A value in SQL. The variants are in the order of `value` in `wasmboot:data/sql`.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    Real(f64),
    Text(String),
    Blob(Vec<u8>),
}

/// The type that a placeholder has, whatever the statement does with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ParameterType {
    /// For a list, this is the kind of its items.
    pub kind: ValueKind,
    /// The value of a list is JSON.
    pub is_list: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ValueKind {
    /// A null that comes without a type.
    Unknown,
    Boolean,
    Integer,
    Real,
    Text,
    Json,
    Blob,
}

/// What is known of a column before its statement runs.
pub(super) struct Column {
    pub name: String,
    pub class: TypeClass,
    /// The database's name for the type.
    pub type_name: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TypeClass {
    Number,
    Float,
    Text,
    /// Text that is never JSON: a time, a UUID or an enum's label.
    Word,
    Array,
    Blob,
    Any,
    /// No `Value` stands for it.
    Unreadable,
}

/// Why a statement or a transaction has failed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct SqlError {
    pub kind: ErrorKind,
    pub message: String,
}

/// The cases of `error` in `wasmboot:data/sql`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ErrorKind {
    Unique,
    ForeignKey,
    NotNull,
    Check,
    Contention,
    RolledBack,
    Invalid,
    /// An argument does not fit where the statement puts it.
    #[serde(rename = "invalid")]
    InvalidValue,
    Unavailable,
}

impl SqlError {
    /// Reports an error to the invocation before a bean gets it, since the bean may pass it on in any form.
    pub fn report_to(&self, caller: &wasmboot_core::context::Caller) {
        caller.mark_confidential(&self.message);
        self.report_outage_to(caller);
    }

    pub fn report_outage_to(&self, caller: &wasmboot_core::context::Caller) {
        if self.kind == ErrorKind::Unavailable {
            caller.record_outage();
        }
    }
}

impl ErrorKind {
    pub fn because(self, message: impl Into<String>) -> SqlError {
        SqlError {
            kind: self,
            message: message.into(),
        }
    }
}

/// PostgreSQL's text cannot hold a NUL, and many of SQLite's functions stop at one.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{argument} holds a NUL character, which SQL's text cannot; remove it, or pass bytes")]
pub(crate) struct NulInText {
    pub argument: String,
}

impl From<QuotaExceeded> for SqlError {
    fn from(exceeded: QuotaExceeded) -> Self {
        ErrorKind::Unavailable.because(exceeded.to_string())
    }
}

impl Value {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Blob(bytes) => bytes,
            _ => &[],
        }
    }

    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self {
            Some(*number)
        } else {
            None
        }
    }

    pub(crate) fn parameter_type(&self) -> ParameterType {
        let kind = match self {
            Self::Null => ValueKind::Unknown,
            Self::Boolean(_) => ValueKind::Boolean,
            Self::Integer(_) => ValueKind::Integer,
            Self::Real(_) => ValueKind::Real,
            Self::Text(_) => ValueKind::Text,
            Self::Blob(_) => ValueKind::Blob,
        };
        ParameterType { kind, is_list: false }
    }

    /// Describes the value for a message, which must not show what is stored.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "a boolean",
            Self::Integer(_) => "an integer",
            Self::Real(_) => "a real number",
            Self::Text(_) => "text",
            Self::Blob(_) => "a blob",
        }
    }
}
