//! What statements take and give, on either database.

use std::fmt;

use serde::Serialize;

use wasmboot_config::tenancy::{self, Charge, Exceeded};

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

/// The type that a placeholder has, whatever the statement does with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ParameterType {
    /// Of its items, if it is a list.
    pub kind: ValueKind,
    /// Its value is then JSON.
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

pub(super) struct Table {
    pub columns: Vec<String>,
    /// On SQLite, how many decimals each column is declared to have. It does not store the zeros at the end.
    pub scales: Vec<Option<u8>>,
    pub rows: Vec<Vec<Value>>,
    /// The rows that the statement changed, or else gave.
    pub count: u64,
    size: usize,
    most_bytes: usize,
    /// The setting that `most_bytes` comes from.
    limit: &'static str,
    charge: Charge,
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
    /// An argument does not fit where the statement puts it.
    #[serde(rename = "invalid")]
    InvalidValue,
    Unavailable,
}

impl SqlError {
    /// Tells the invocation of an error that a bean is about to get, and may pass on in any form.
    pub fn report_to(&self, caller: &wasmboot_core::context::Caller) {
        caller.note_database_message(&self.message);
        self.report_outage_to(caller);
    }

    pub fn report_outage_to(&self, caller: &wasmboot_core::context::Caller) {
        if self.kind == ErrorKind::Unavailable {
            caller.note_outage();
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

/// PostgreSQL's text cannot hold one, and many of SQLite's functions stop at it.
pub(super) fn holds_a_nul(argument: &str) -> String {
    format!("{argument} holds a NUL character, which SQL's text cannot; remove it, or pass bytes")
}

impl From<Exceeded> for SqlError {
    fn from(exceeded: Exceeded) -> Self {
        ErrorKind::Unavailable.because(exceeded.to_string())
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

    pub fn parameter_type(&self) -> ParameterType {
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
    pub fn new(most_bytes: Option<usize>) -> Self {
        let (tenancy, own) = (tenancy::current(), most_bytes.unwrap_or(usize::MAX));
        let (most_bytes, limit) = match tenancy
            .as_ref()
            .and_then(|tenancy| tenancy.bounds().value_size.try_into().ok())
        {
            Some(most) if most < own => (most, "`tenants.limits.value-size`"),
            _ => (own, "the bean's `limits.memory`"),
        };
        Self {
            columns: Vec::new(),
            scales: Vec::new(),
            rows: Vec::new(),
            count: 0,
            size: 0,
            most_bytes,
            limit,
            charge: tenancy.map(|tenancy| tenancy.memory.empty_charge()).unwrap_or_default(),
        }
    }

    pub fn push(&mut self, values: impl ExactSizeIterator<Item = Result<Value, SqlError>>) -> Result<(), SqlError> {
        let (before, mut row) = (self.size, Vec::with_capacity(values.len()));
        self.size += size_of::<Vec<Value>>();
        for value in values {
            let value = value?;
            self.size += size_of::<Value>() + value.bytes().len();
            if self.size > self.most_bytes {
                return Err(too_many_rows(self.limit));
            }
            row.push(value);
        }
        self.charge.grow((self.size - before) as u64)?;
        self.rows.push(row);
        Ok(())
    }

    /// The first row's first value.
    pub fn into_first(self) -> Option<Value> {
        self.rows.into_iter().next()?.into_iter().next()
    }
}
