//! The embedded database. Statements run on threads that may block, apart from quick reads.

mod authority;
mod confinement;
mod heap;
mod ledger;
mod quick;
mod searches;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{ErrorCode, OpenFlags, ffi};

use super::connection::{Connection, Connector, Request};
use super::value::{Class, Column, ErrorKind, SqlError, Table, Value};
use crate::context::lock;
use crate::diagnostics::{display_path, io_reason};
use crate::plan::advice::Isolation;
use crate::tenancy::{self, Tenancy};
use authority::Author;
use confinement::Confinement;
use ledger::Ledger;
use quick::QuickReads;

/// A database's file, which is in a temporary folder unless it has a path.
pub(super) struct File {
    path: Option<PathBuf>,
    temporary: OnceLock<std::io::Result<tempfile::TempDir>>,
    /// A tenant's. It is dropped after the temporary folder, and so gives that back.
    ledger: OnceLock<Arc<Ledger>>,
}

impl File {
    pub fn new(path: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self {
            path,
            temporary: OnceLock::new(),
            ledger: OnceLock::new(),
        })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.path.as_deref().into_iter().flat_map(with_companions).collect()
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

/// A database's file, with those that SQLite keeps beside it.
fn with_companions(path: &Path) -> [PathBuf; 3] {
    ["", "-wal", "-shm"].map(|ending| PathBuf::from(format!("{}{ending}", path.display())))
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |path: &Path| match tenancy::current() {
            Some(_) => "SQLite".to_owned(),
            None => display_path(path),
        };
        f.write_str(&self.path.as_deref().map_or("a temporary file".to_owned(), shown))
    }
}

#[derive(Clone)]
pub(super) struct Opener {
    pub file: Arc<File>,
    pub is_writer: bool,
    /// For another process's lock.
    pub patience: Duration,
    pub tenancy: Option<Arc<Tenancy>>,
}

/// What SQLite's callbacks read.
#[derive(Default)]
struct Flags {
    is_closing: AtomicBool,
    author: Mutex<Author>,
    /// Set while a read runs on its caller's thread.
    deadline: Mutex<Option<Instant>>,
}

impl Flags {
    fn should_stop(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
            || lock(&self.deadline).is_some_and(|deadline| Instant::now() > deadline)
    }

    fn written_by<T>(&self, author: Author, work: impl FnOnce() -> T) -> T {
        let before = std::mem::replace(&mut *lock(&self.author), author);
        let outcome = work();
        *lock(&self.author) = before;
        outcome
    }
}

/// The connection is closed first, so that it counts until then.
struct Open {
    connection: rusqlite::Connection,
    confinement: Option<Confinement>,
}

struct Sqlite {
    inner: Arc<Mutex<Option<Open>>>,
    /// Of a value or a row.
    longest: usize,
    flags: Arc<Flags>,
    quick: Option<QuickReads>,
    is_in_transaction: bool,
    _file: Arc<File>,
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, SqlError> + Send + 'static,
) -> Result<T, SqlError> {
    tenancy::run_blocking(|| catch_unwind(AssertUnwindSafe(work)))
        .await
        .unwrap_or_else(|_| Err(ErrorKind::Unavailable.because("the driver panicked")))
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
            opener.open_confined(&path, theirs)
        });
        Ok(Box::new(Sqlite {
            inner: Arc::new(Mutex::new(Some(inner.await?))),
            longest: self.longest(),
            flags,
            quick: self.tenancy.is_none().then(|| QuickReads::new(self.patience())),
            is_in_transaction: false,
            _file: self.file.clone(),
        }))
    }
}

impl Opener {
    fn longest(&self) -> usize {
        self.tenancy.as_deref().map_or(usize::MAX, confinement::longest_value)
    }

    fn patience(&self) -> Duration {
        let longest = self
            .tenancy
            .iter()
            .map(|tenancy| tenancy.bounds().timeout)
            .fold(Duration::from_millis(i32::MAX as u64), Duration::min);
        if self.patience.is_zero() {
            longest
        } else {
            self.patience.min(longest)
        }
    }

    fn open_confined(&self, path: &Path, flags: Arc<Flags>) -> Result<Open, SqlError> {
        let can_count = heap::install();
        let Some(tenancy) = &self.tenancy else {
            return Ok(Open {
                connection: self.open(path, flags)?,
                confinement: None,
            });
        };
        if !can_count {
            return Err(ErrorKind::Unavailable.because(
                "the host's program used SQLite before wasmboot did, so a tenant's memory cannot be counted",
            ));
        }
        let ledger = self.file.ledger.get_or_init(|| Ledger::of(&tenancy.account, path));
        let mut confinement = Confinement::new(
            tenancy,
            ledger.clone(),
            flags.clone(),
            self.is_writer.then(|| self.patience()),
        );
        let connection = confinement.count(|| Ok(self.open(path, flags)?))?;
        Ok(Open {
            connection,
            confinement: Some(confinement),
        })
    }

    fn open(&self, path: &Path, flags: Arc<Flags>) -> rusqlite::Result<rusqlite::Connection> {
        let mut connection =
            rusqlite::Connection::open_with_flags(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
        let (patience, began, is_for_tenant) = (self.patience(), Instant::now(), self.tenancy.is_some());
        connection.busy_timeout(patience)?;
        connection.set_prepared_statement_cache_capacity(256);
        if is_for_tenant {
            confinement::prepare(&connection, &flags, self.longest())?;
        }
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

        let closing = flags.clone();
        // Each of a hostile statement's steps may be a slow one.
        let steps = if is_for_tenant { 100 } else { 1_000 };
        connection.progress_handler(steps, Some(move || closing.should_stop()))?;
        connection.authorizer(Some(move |context: AuthContext<'_>| {
            let author = *lock(&flags.author);
            match authority::is_allowed(context, author, is_for_tenant) {
                true => Authorization::Allow,
                false => Authorization::Deny,
            }
        }))?;
        Ok(connection)
    }
}

impl Sqlite {
    async fn with<T: Send + 'static>(
        &mut self,
        author: Author,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T, SqlError> + Send + 'static,
    ) -> Result<T, SqlError> {
        let (inner, flags) = (self.inner.clone(), self.flags.clone());
        let working = blocking(move || {
            let mut inner = lock(&inner);
            let Open {
                connection,
                confinement,
            } = inner
                .as_mut()
                .ok_or_else(|| ErrorKind::Unavailable.because("the connection is closed"))?;
            let work = || flags.written_by(author, || work(connection));
            let outcome = match confinement {
                Some(confinement) => confinement.run(connection, work),
                None => work(),
            };
            Ok((outcome, !connection.is_autocommit()))
        });
        let outcome;
        (outcome, self.is_in_transaction) = working.await?;
        outcome
    }
}

#[async_trait]
impl Connection for Sqlite {
    async fn run(&mut self, request: Request) -> Result<Table, SqlError> {
        if let Some(quick) = &mut self.quick
            && let Some(Open { connection, .. }) = &*lock(&self.inner)
            && let Some(table) = quick.try_here(connection, &self.flags, &request)
        {
            return Ok(table);
        }
        let (flags, longest, read) = (
            self.flags.clone(),
            self.longest,
            (!request.may_write).then(|| request.text.clone()),
        );
        let timed = self.with(Author::Bean, move |connection| {
            let began = Instant::now();
            Ok((run_whole(connection, &request, longest, &flags)?, began.elapsed()))
        });
        let (table, took) = timed.await?;
        if let Some((quick, text)) = self.quick.as_mut().zip(read) {
            quick.note(text, took);
        }
        Ok(table)
    }

    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError> {
        self.with(Author::Bean, move |connection| {
            let statement = connection.prepare(&text)?;
            let column = |column: rusqlite::Column<'_>| {
                let type_name = column.decl_type().unwrap_or_default().to_lowercase();
                Column {
                    name: column.name().to_owned(),
                    class: class_of(&type_name),
                    type_name,
                }
            };
            Ok(heap::without_refusals(|| statement.columns().map(column).collect()))
        })
        .await
    }

    async fn control(&mut self, text: String) -> Result<(), SqlError> {
        self.with(Author::Host, move |connection| Ok(connection.execute_batch(&text)?))
            .await
    }

    async fn migrate(&mut self, text: String) -> Result<(), SqlError> {
        self.with(
            Author::Migration,
            move |connection| Ok(connection.execute_batch(&text)?),
        )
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
fn run_whole(
    connection: &rusqlite::Connection,
    request: &Request,
    longest: usize,
    flags: &Flags,
) -> Result<Table, SqlError> {
    let has = |word: &[u8]| {
        request
            .text
            .as_bytes()
            .windows(word.len())
            .any(|part| part.eq_ignore_ascii_case(word))
    };
    if !request.may_write || !(has(b"returning") || has(b"fail")) {
        return run(connection, request, longest);
    }
    let control = |text| flags.written_by(Author::Host, || connection.execute_batch(text));
    let (begin, keep, undo) = match connection.is_autocommit() {
        true => ("begin immediate", "commit", "rollback"),
        false => ("savepoint whole", "release whole", "rollback to whole; release whole"),
    };
    control(begin)?;
    let outcome = run(connection, request, longest).and_then(|table| Ok(control(keep).map(|()| table)?));
    outcome.inspect_err(|_| _ = control(undo))
}

fn run(connection: &rusqlite::Connection, request: &Request, longest: usize) -> Result<Table, SqlError> {
    let mut statement = connection.prepare_cached(&request.text)?;
    let longest = request
        .most_bytes
        .filter(|_| statement.readonly())
        .map_or(longest, |most| most.min(longest));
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

    let (mut table, mut is_boolean, changes) = (Table::new(request.most_bytes), Vec::new(), connection.total_changes());
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        table.count += 1;
        if request.most_bytes.is_some() {
            heap::without_refusals(|| keep(row, &mut is_boolean, &mut table))?;
        }
    }
    drop(rows);
    // Only now, since SQLite prepares a statement again when the schema has changed.
    table.columns = heap::without_refusals(|| statement.column_names().map(str::to_owned).collect());
    if connection.total_changes() != changes {
        table.count = connection.changes();
    }

    Ok(table)
}

/// Each value counts before the next is read, since one row may repeat a large one a thousand times.
fn keep(row: &rusqlite::Row<'_>, is_boolean: &mut Vec<bool>, table: &mut Table) -> Result<(), SqlError> {
    if is_boolean.is_empty() {
        let is_bool = |name: &str| name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("bool"));
        is_boolean.extend(
            row.as_ref()
                .columns()
                .map(|column| column.decl_type().is_some_and(is_bool)),
        );
    }
    table.push(
        is_boolean
            .iter()
            .enumerate()
            .map(|(at, is_boolean)| Ok(value_of(row.get_ref(at)?, *is_boolean))),
    )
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
            (ErrorCode::DiskFull, _) if tenancy::current().is_some() => return ledger::full(),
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
