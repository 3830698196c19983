//! The values, results and errors of statements, on either database.

use serde::Serialize;

use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};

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

pub struct Table {
    pub columns: Vec<String>,
    /// On SQLite, the declared scale of each column. SQLite does not store trailing zeros.
    pub scales: Vec<Option<u8>>,
    pub rows: Vec<Vec<Value>>,
    /// The number of rows that the statement changed, or else returned.
    pub count: u64,
    size: usize,
    max_bytes: usize,
    /// The setting that `max_bytes` comes from.
    limit: &'static str,
    charge: Charge,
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

pub(super) fn too_many_rows(limit: &str) -> SqlError {
    ErrorKind::Invalid.because(format!("its rows take more than {limit}; ask for fewer with `limit`"))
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

impl Table {
    pub(crate) fn new(max_bytes: Option<usize>, policy: &Policy) -> Self {
        let requested = max_bytes.unwrap_or(usize::MAX);
        let allowed = policy.limits.value_size.try_into().unwrap_or(usize::MAX);
        let (max_bytes, limit) = if allowed < requested {
            (allowed, "`tenants.limits.value-size`")
        } else {
            (requested, "the bean's `limits.memory`")
        };
        Self {
            columns: Vec::new(),
            scales: Vec::new(),
            rows: Vec::new(),
            count: 0,
            size: 0,
            max_bytes,
            limit,
            charge: policy.memory.empty_charge(),
        }
    }

    pub fn push(&mut self, values: impl ExactSizeIterator<Item = Result<Value, SqlError>>) -> Result<(), SqlError> {
        let before = self.size;
        let mut row = Vec::with_capacity(values.len());
        self.size += size_of::<Vec<Value>>();
        for value in values {
            let value = value?;
            self.size += size_of::<Value>() + value.bytes().len();
            if self.size > self.max_bytes {
                return Err(too_many_rows(self.limit));
            }
            row.push(value);
        }
        self.charge.grow((self.size - before) as u64)?;
        self.rows.push(row);
        Ok(())
    }

    /// Returns the first row's first value.
    pub fn into_first(self) -> Option<Value> {
        self.rows.into_iter().next()?.into_iter().next()
    }
}
