//! What statements take and give, on either database.

use std::fmt;

use serde::Serialize;

/// Its cases are in the order of `value` in `wasmboot:data/sql`.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    Real(f64),
    Text(String),
    Blob(Vec<u8>),
}

#[derive(Debug, Default)]
pub(super) struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
    /// The rows that the statement changed, or else gave.
    pub count: u64,
    size: usize,
}

/// What is known of a column before its statement runs.
pub(super) struct Column {
    pub name: String,
    pub class: Class,
    /// As the database calls it.
    pub type_name: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Number,
    Text,
    Blob,
    Any,
    /// No `Value` stands for it.
    Unreadable,
}

#[derive(Debug, Clone)]
pub(super) struct SqlError {
    pub kind: ErrorKind,
    pub message: String,
}

/// The cases of `error` in `wasmboot:data/sql`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ErrorKind {
    Unique,
    ForeignKey,
    NotNull,
    Check,
    Contention,
    RolledBack,
    Invalid,
    Unavailable,
}

impl ErrorKind {
    pub fn because(self, message: impl Into<String>) -> SqlError {
        SqlError {
            kind: self,
            message: message.into(),
        }
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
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

    /// For a message, which must not show what is stored.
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
    pub fn new(columns: impl Iterator<Item = impl Into<String>>) -> Self {
        Self {
            columns: columns.map(Into::into).collect(),
            ..Self::default()
        }
    }

    pub fn push(&mut self, row: Vec<Value>, most_bytes: usize) -> Result<(), SqlError> {
        self.size += size_of::<Vec<Value>>()
            + row
                .iter()
                .map(|value| size_of::<Value>() + value.bytes().len())
                .sum::<usize>();
        if self.size > most_bytes {
            return Err(ErrorKind::Invalid
                .because("its rows take more than the bean's `limits.memory`; ask for fewer with `limit`"));
        }
        self.rows.push(row);
        Ok(())
    }

    /// The first row's first value.
    pub fn into_first(self) -> Option<Value> {
        self.rows.into_iter().next()?.into_iter().next()
    }
}
