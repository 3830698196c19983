//! SQL, transactions and key-value buckets, on SQLite or PostgreSQL.
//!
//! [`Data`] is the starter. It does nothing until a bean imports one of its interfaces, has the `sql` factory or is
//! `transactional`, or until there are migrations.
//!
//! A [`DataSource`] hands out connections from its `pool`s, which `sqlite` and `postgres` open. A `transaction` holds one
//! connection and travels with the call, so `imports`, `repository` and `keyvalue` all run their statements in it.
//! Quick reads outside one share connections on PostgreSQL, and run on their caller's thread on SQLite.
//! `statement` reads as much of the SQL as is needed to check each argument against its `destination`.

mod connection;
mod destination;
mod grants;
mod imports;
mod json_path;
mod keyvalue;
mod migrations;
mod numeral;
mod observation;
mod own_table;
mod pool;
mod postgres;
mod repository;
mod services;
mod settings;
mod source;
mod sources;
mod sqlite;
mod starter;
mod statement;
mod table;
mod transaction;
mod unknown_outcome;
mod value;

pub use settings::{DataSettings, DataTables, KeyValueSettings, MigrationSettings, SourceSettings};
pub use source::DataSource;
pub use sources::DataSources;
pub use starter::Data;
pub use table::Table;
pub use value::{ErrorKind, SqlError, Value};

/// The name of the data source, and of the bucket, that need no settings.
const DEFAULT: &str = "default";

/// The interfaces that this crate implements for beans.
mod interfaces {
    pub const SQL: &str = "wasmboot:data/sql@0.1.0";
    pub const TRANSACTION: &str = "wasmboot:data/transaction@0.1.0";

    /// The interfaces of each draft of `wasi:keyvalue`. The first defines the resources that the others use.
    pub const KEYVALUE: [[&str; 3]; 2] = [
        [
            "wasi:keyvalue/store@0.2.0-draft",
            "wasi:keyvalue/atomics@0.2.0-draft",
            "wasi:keyvalue/batch@0.2.0-draft",
        ],
        [
            "wasi:keyvalue/store@0.2.0-draft2",
            "wasi:keyvalue/atomics@0.2.0-draft2",
            "wasi:keyvalue/batch@0.2.0-draft2",
        ],
    ];

    pub fn is_keyvalue(interface: &str) -> bool {
        KEYVALUE.as_flattened().contains(&interface)
    }
}
