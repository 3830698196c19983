//! The embedded database. Each statement runs on a thread that may block.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{ErrorCode, OpenFlags, ffi};

use super::connection::{Connection, Connector, Request};
use super::value::{Class, Column, ErrorKind, SqlError, Table, Value};
use crate::context::lock;
use crate::diagnostics::{display_path, io_reason};
use crate::plan::advice::Isolation;

/// The pragmas whose argument changes nothing beyond the transaction.
const HARMLESS_PRAGMAS: [&str; 10] = [
    "table_info",
    "table_xinfo",
    "table_list",
    "index_list",
    "index_info",
    "index_xinfo",
    "foreign_key_list",
    "foreign_key_check",
    "integrity_check",
    "defer_foreign_keys",
];

/// A database's file, which is in a temporary folder unless it has a path.
pub(super) struct File {
    path: Option<PathBuf>,
    temporary: OnceLock<std::io::Result<tempfile::TempDir>>,
}

impl File {
    pub fn new(path: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self {
            path,
            temporary: OnceLock::new(),
        })
    }

    /// With those that SQLite keeps beside it.
    pub fn paths(&self) -> Vec<PathBuf> {
        let beside =
            |path: &PathBuf| ["", "-wal", "-shm"].map(|ending| PathBuf::from(format!("{}{ending}", path.display())));
        self.path.iter().flat_map(beside).collect()
    }

    fn prepare(&self) -> Result<PathBuf, String> {
        let unmade = |error: &std::io::Error| format!("its folder cannot be made: {}", io_reason(error));
        let Some(path) = &self.path else {
            return self
                .temporary
                .get_or_init(tempfile::tempdir)
                .as_ref()
                .map(|folder| folder.path().join("temporary.db"))
                .map_err(unmade);
        };
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new(""))).map_err(|error| unmade(&error))?;
        // A relative path that begins with `file:` would be read as a URI.
        std::path::absolute(path).map_err(|error| unmade(&error))
    }
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path.as_deref().map_or("a temporary file".to_owned(), display_path))
    }
}

#[derive(Clone)]
pub(super) struct Opener {
    pub file: Arc<File>,
    pub is_writer: bool,
    /// For another process's lock.
    pub patience: Duration,
}

/// What SQLite's callbacks read.
#[derive(Default)]
struct Flags {
    is_closing: AtomicBool,
    is_trusted: AtomicBool,
}

struct Sqlite {
    inner: Arc<Mutex<Option<rusqlite::Connection>>>,
    flags: Arc<Flags>,
    is_in_transaction: bool,
    _file: Arc<File>,
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, SqlError> + Send + 'static,
) -> Result<T, SqlError> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|error| Err(ErrorKind::Unavailable.because(error.to_string())))
}

#[async_trait]
impl Connector for Opener {
    async fn connect(&self) -> Result<Box<dyn Connection>, SqlError> {
        let (opener, flags) = (self.clone(), Arc::<Flags>::default());
        let theirs = flags.clone();
        let inner = blocking(move || {
            let path = opener
                .file
                .prepare()
                .map_err(|reason| ErrorKind::Unavailable.because(reason))?;
            Ok(opener.open(&path, theirs)?)
        });
        Ok(Box::new(Sqlite {
            inner: Arc::new(Mutex::new(Some(inner.await?))),
            flags,
            is_in_transaction: false,
            _file: self.file.clone(),
        }))
    }
}

impl Opener {
    fn open(&self, path: &Path, flags: Arc<Flags>) -> rusqlite::Result<rusqlite::Connection> {
        let mut connection =
            rusqlite::Connection::open_with_flags(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
        let longest = Duration::from_millis(i32::MAX as u64);
        let (patience, began) = (
            if self.patience.is_zero() {
                longest
            } else {
                self.patience.min(longest)
            },
            Instant::now(),
        );
        connection.busy_timeout(patience)?;
        // The switch to WAL does not wait for another process that is making it too.
        while let Err(error) = connection.execute_batch("pragma journal_mode = wal") {
            if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || began.elapsed() > patience {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        connection.execute_batch(&format!(
            "pragma synchronous = full; pragma fullfsync = on; pragma foreign_keys = on; pragma query_only = {}",
            !self.is_writer
        ))?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        // Or a misspelt "column" would be a string.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        connection.set_prepared_statement_cache_capacity(256);
        let closing = flags.clone();
        connection.progress_handler(10_000, Some(move || closing.is_closing.load(Ordering::Relaxed)))?;
        connection.authorizer(Some(move |context: AuthContext<'_>| {
            match is_allowed(context, flags.is_trusted.load(Ordering::Relaxed)) {
                true => Authorization::Allow,
                false => Authorization::Deny,
            }
        }))?;
        Ok(connection)
    }
}

/// A connection is shared, so a bean's statement must leave nothing on it, and reach no other file.
fn is_allowed(context: AuthContext<'_>, is_trusted: bool) -> bool {
    match context.action {
        AuthAction::Attach { .. } => false,
        // That is how an ATTACH arrives whose file is not a literal.
        AuthAction::Unknown { code, .. } => code != ffi::SQLITE_ATTACH,
        _ if is_trusted => true,
        AuthAction::Transaction { .. } | AuthAction::Savepoint { .. } => false,
        AuthAction::CreateTempTable { .. }
        | AuthAction::CreateTempView { .. }
        | AuthAction::CreateTempTrigger { .. } => false,
        // That is how `create table temp.t` begins.
        AuthAction::Insert { .. } => context.database_name != Some("temp"),
        AuthAction::Pragma {
            pragma_name,
            pragma_value,
        } => {
            pragma_value.is_none()
                || HARMLESS_PRAGMAS
                    .iter()
                    .any(|name| name.eq_ignore_ascii_case(pragma_name))
        }
        _ => true,
    }
}

impl Sqlite {
    async fn with<T: Send + 'static>(
        &mut self,
        is_trusted: bool,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T, SqlError> + Send + 'static,
    ) -> Result<T, SqlError> {
        self.flags.is_trusted.store(is_trusted, Ordering::Relaxed);
        let inner = self.inner.clone();
        let working = blocking(move || {
            let inner = lock(&inner);
            let connection = inner
                .as_ref()
                .ok_or_else(|| ErrorKind::Unavailable.because("the connection is closed"))?;
            Ok((work(connection), !connection.is_autocommit()))
        });
        let outcome;
        (outcome, self.is_in_transaction) = working.await?;
        outcome
    }
}

#[async_trait]
impl Connection for Sqlite {
    async fn run(&mut self, request: Request) -> Result<Table, SqlError> {
        let flags = self.flags.clone();
        self.with(false, move |connection| run_whole(connection, &request, &flags))
            .await
    }

    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError> {
        self.with(false, move |connection| {
            let statement = connection.prepare(&text)?;
            let column = |column: rusqlite::Column<'_>| {
                let type_name = column.decl_type().unwrap_or_default().to_lowercase();
                Column {
                    name: column.name().to_owned(),
                    class: class_of(&type_name),
                    type_name,
                }
            };
            Ok(statement.columns().map(column).collect())
        })
        .await
    }

    async fn control(&mut self, text: String) -> Result<(), SqlError> {
        self.with(true, move |connection| Ok(connection.execute_batch(&text)?))
            .await
    }

    /// A writer takes the lock at once: one that has read first could not wait for it later.
    async fn begin(&mut self, _: Isolation, is_read_only: bool) -> Result<(), SqlError> {
        self.control(if is_read_only { "begin" } else { "begin immediate" }.to_owned())
            .await
    }

    async fn end(&mut self, commits: bool) -> Result<(), SqlError> {
        self.control(if commits { "commit" } else { "rollback" }.to_owned())
            .await
    }

    fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    async fn close(self: Box<Self>) {
        self.flags.is_closing.store(true, Ordering::Relaxed);
        _ = blocking(move || Ok(lock(&self.inner).take().is_some())).await;
    }
}

/// By SQLite's rules of affinity.
fn class_of(declared: &str) -> Class {
    let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
    match () {
        () if has(&["int", "real", "floa", "doub", "bool"]) => Class::Number,
        () if has(&["char", "clob", "text"]) => Class::Text,
        () if has(&["blob"]) => Class::Blob,
        () => Class::Any,
    }
}

/// SQLite keeps what a statement has written if it stops while it returns rows, or under `or fail`.
fn run_whole(connection: &rusqlite::Connection, request: &Request, flags: &Flags) -> Result<Table, SqlError> {
    let has = |word: &[u8]| {
        request
            .text
            .as_bytes()
            .windows(word.len())
            .any(|part| part.eq_ignore_ascii_case(word))
    };
    if !request.may_write || !(has(b"returning") || has(b"fail")) {
        return run(connection, request);
    }
    let control = |text| {
        flags.is_trusted.store(true, Ordering::Relaxed);
        let outcome = connection.execute_batch(text);
        flags.is_trusted.store(false, Ordering::Relaxed);
        outcome
    };
    let (begin, keep, undo) = match connection.is_autocommit() {
        true => ("begin immediate", "commit", "rollback"),
        false => ("savepoint whole", "release whole", "rollback to whole; release whole"),
    };
    control(begin)?;
    let outcome = run(connection, request).and_then(|table| Ok(control(keep).map(|()| table)?));
    outcome.inspect_err(|_| _ = control(undo))
}

fn run(connection: &rusqlite::Connection, request: &Request) -> Result<Table, SqlError> {
    let mut statement = connection.prepare_cached(&request.text)?;
    let longest = request
        .most_bytes
        .filter(|_| statement.readonly())
        .unwrap_or(usize::MAX);
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, longest.try_into().unwrap_or(i32::MAX))?;
    for (at, value) in request.values.iter().enumerate() {
        let value = match value {
            Value::Null => ValueRef::Null,
            Value::Boolean(flag) => ValueRef::Integer((*flag).into()),
            Value::Integer(number) => ValueRef::Integer(*number),
            Value::Real(number) => ValueRef::Real(*number),
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
            Value::Blob(bytes) => ValueRef::Blob(bytes),
        };
        statement.raw_bind_parameter(at + 1, value)?;
    }

    let (mut table, mut is_boolean, changes) = (Table::default(), Vec::new(), connection.total_changes());
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        table.count += 1;
        let Some(most_bytes) = request.most_bytes else { continue };
        if is_boolean.is_empty() {
            let is_bool = |name: &str| name.to_lowercase().starts_with("bool");
            is_boolean.extend(
                row.as_ref()
                    .columns()
                    .map(|column| column.decl_type().is_some_and(is_bool)),
            );
        }
        let values = is_boolean
            .iter()
            .enumerate()
            .map(|(at, is_boolean)| Ok(value_of(row.get_ref(at)?, *is_boolean)));
        table.push(values.collect::<rusqlite::Result<_>>()?, most_bytes)?;
    }
    drop(rows);
    // Only now, since SQLite prepares a statement again when the schema has changed.
    table.columns = statement.column_names().map(str::to_owned).collect();
    if connection.total_changes() != changes {
        table.count = connection.changes();
    }

    Ok(table)
}

fn value_of(value: ValueRef<'_>, is_boolean: bool) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(flag @ (0 | 1)) if is_boolean => Value::Boolean(flag == 1),
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Real(number) => Value::Real(number),
        ValueRef::Text(bytes) => {
            String::from_utf8(bytes.to_vec()).map_or_else(|error| Value::Blob(error.into_bytes()), Value::Text)
        }
        ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
    }
}

impl From<rusqlite::Error> for SqlError {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = match error {
            rusqlite::Error::SqliteFailure(code, message) => (code, message.unwrap_or_else(|| code.to_string())),
            rusqlite::Error::SqlInputError { error, msg, .. } => (error, msg),
            other => return ErrorKind::Invalid.because(other.to_string()),
        };
        let kind = match (code.code, code.extended_code.get()) {
            (_, ffi::SQLITE_CONSTRAINT_UNIQUE | ffi::SQLITE_CONSTRAINT_PRIMARYKEY | ffi::SQLITE_CONSTRAINT_ROWID) => {
                ErrorKind::Unique
            }
            (_, ffi::SQLITE_CONSTRAINT_NOTNULL) => ErrorKind::NotNull,
            (_, ffi::SQLITE_CONSTRAINT_DATATYPE) => ErrorKind::Invalid,
            // ON DELETE RESTRICT reports itself as a trigger.
            (ErrorCode::ConstraintViolation, _) if message.starts_with("FOREIGN KEY") => ErrorKind::ForeignKey,
            (ErrorCode::ConstraintViolation, _) => ErrorKind::Check,
            (ErrorCode::DatabaseBusy, _) => {
                return ErrorKind::Contention
                    .because("another process has kept the database locked for longer than `pool.timeout`");
            }
            (ErrorCode::ReadOnly, _) => {
                return ErrorKind::Invalid
                    .because("it writes, and the transaction or the database's file is read-only");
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
