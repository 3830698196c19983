//! SQL on the application's databases. A statement runs in the call's transaction, or else commits at once.
//!
//! ```no_run
//! use wasmboot_sdk::serde::Deserialize;
//! use wasmboot_sdk::sql::{self, ErrorKind};
//!
//! // A record of the bean's WIT works as it is.
//! #[derive(Deserialize)]
//! #[serde(crate = "wasmboot_sdk::serde")]
//! struct Product {
//!     id: String,
//!     in_stock: u32,
//! }
//!
//! let scarce: Vec<Product> = sql::query("select * from products where in_stock < ?", &[&5])?;
//! let count: u64 = sql::one("select count(*) from products", &[])?;
//! match sql::execute("insert into products (id, in_stock) values (?, ?)", &[&"tea", &20]) {
//!     Err(error) if error.kind == ErrorKind::Unique => println!("There is tea already"),
//!     other => _ = other?,
//! }
//! # Ok::<(), sql::Error>(())
//! ```
//!
//! A row becomes a struct by its columns' names, in any case; a tuple by their order; or, if it has one column, that
//! column's value. A struct inside a struct is a column of JSON, or a column for each field: `price_cents`.

mod arguments;
mod rows;

use std::fmt;

pub use arguments::{Json, ToValue};
use serde::de::DeserializeOwned;

use crate::host::wasmboot::data::sql as host;
pub use crate::host::wasmboot::data::sql::Value;

/// Why a statement or a transaction failed. `?` turns it into a `String`, and into the case `internal(string)` of a
/// variant in the bean's WIT.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Error {
    /// What a program can act on.
    pub kind: ErrorKind,
    /// The database's message, which names the constraint or its column.
    pub message: String,
}

/// The same on both databases.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// It would break a primary key or a unique constraint.
    Unique,
    /// It would break a foreign key.
    ForeignKey,
    /// It would put null where that is not allowed.
    NotNull,
    /// It would break another constraint.
    Check,
    /// It conflicted with another transaction. Running the whole transaction again may succeed.
    Contention,
    /// The transaction has been rolled back.
    RolledBack,
    /// The statement or its arguments are wrong, it is not allowed, or its rows do not fit the type.
    Invalid,
    /// The database cannot be reached or written now.
    Unavailable,
    /// [`one`] found no row.
    NotFound,
}

impl Error {
    pub(crate) fn from_host(error: host::Error) -> Self {
        let (kind, message) = match error {
            host::Error::Unique(message) => (ErrorKind::Unique, message),
            host::Error::ForeignKey(message) => (ErrorKind::ForeignKey, message),
            host::Error::NotNull(message) => (ErrorKind::NotNull, message),
            host::Error::Check(message) => (ErrorKind::Check, message),
            host::Error::Contention(message) => (ErrorKind::Contention, message),
            host::Error::RolledBack(message) => (ErrorKind::RolledBack, message),
            host::Error::Invalid(message) => (ErrorKind::Invalid, message),
            host::Error::Unavailable(message) => (ErrorKind::Unavailable, message),
        };
        Self { kind, message }
    }

    fn invalid(message: impl fmt::Display) -> Self {
        Self {
            kind: ErrorKind::Invalid,
            message: message.to_string(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Error> for String {
    fn from(error: Error) -> Self {
        error.message
    }
}

impl From<Error> for crate::Error {
    fn from(error: Error) -> Self {
        error.message.into()
    }
}

/// A data source. [`on`] returns one, and the module's functions use `default`.
#[derive(Debug, Clone, Copy)]
pub struct DataSource<'a>(Option<&'a str>);

/// A data source in the bean's `allow.datasources`.
pub fn on(name: &str) -> DataSource<'_> {
    DataSource(Some(name))
}

fn values(arguments: &[&dyn ToValue]) -> Result<Vec<Value>, Error> {
    arguments.iter().map(|argument| argument.to_value()).collect()
}

impl DataSource<'_> {
    /// As [`execute`].
    pub fn execute(self, statement: &str, arguments: &[&dyn ToValue]) -> Result<u64, Error> {
        host::execute(statement, &values(arguments)?, self.0).map_err(Error::from_host)
    }

    /// As [`query`].
    pub fn query<T: DeserializeOwned>(self, statement: &str, arguments: &[&dyn ToValue]) -> Result<Vec<T>, Error> {
        let table = host::query(statement, &values(arguments)?, self.0).map_err(Error::from_host)?;
        table.rows.iter().map(|row| rows::read(&table.columns, row)).collect()
    }

    /// As [`optional`].
    pub fn optional<T: DeserializeOwned>(
        self,
        statement: &str,
        arguments: &[&dyn ToValue],
    ) -> Result<Option<T>, Error> {
        let mut rows = self.query(statement, arguments)?;
        match rows.len() {
            0 | 1 => Ok(rows.pop()),
            count => Err(Error::invalid(format!(
                "it gave {count} rows, where there is room for one"
            ))),
        }
    }

    /// As [`one`].
    pub fn one<T: DeserializeOwned>(self, statement: &str, arguments: &[&dyn ToValue]) -> Result<T, Error> {
        self.optional(statement, arguments)?.ok_or_else(|| Error {
            kind: ErrorKind::NotFound,
            message: "there is no such row".to_owned(),
        })
    }
}

/// Runs a statement, and returns the number of rows that it changed. Its placeholders are all `?`, all `$1` or all
/// `:name`; names take the arguments in the order they first appear.
pub fn execute(statement: &str, arguments: &[&dyn ToValue]) -> Result<u64, Error> {
    DataSource(None).execute(statement, arguments)
}

/// Runs a statement, and returns its rows.
pub fn query<T: DeserializeOwned>(statement: &str, arguments: &[&dyn ToValue]) -> Result<Vec<T>, Error> {
    DataSource(None).query(statement, arguments)
}

/// Runs a statement, and returns its row if it has one. More than one is an error.
pub fn optional<T: DeserializeOwned>(statement: &str, arguments: &[&dyn ToValue]) -> Result<Option<T>, Error> {
    DataSource(None).optional(statement, arguments)
}

/// Runs a statement, and returns its only row.
pub fn one<T: DeserializeOwned>(statement: &str, arguments: &[&dyn ToValue]) -> Result<T, Error> {
    DataSource(None).one(statement, arguments)
}
