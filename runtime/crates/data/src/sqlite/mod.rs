//! The embedded database. Statements run on threads that may block, except for `inline_reads`.
//!
//! SQLite has no types for times, UUIDs and decimals, and stored values cannot be changed, so `rewriting` changes the
//! statements instead. Only `triggers` and `uuid_spellings` write to the schema, and other programs can still read the
//! file.

mod authorizer;
mod columns;
mod confinement;
mod constraints;
mod domains;
mod errors;
mod execution;
mod file;
#[cfg(test)]
mod fuzz;
mod heap;
mod inline_reads;
mod layout;
mod ledger;
mod plan;
mod rewriting;
mod search_limits;
mod times;
mod triggers;
mod uuid_spellings;
mod uuids;
mod views;

use parking_lot::Mutex;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::hooks::{AuthContext, Authorization};
use rusqlite::{ErrorCode, OpenFlags};

use super::connection::{Connection, Connector, Description, Dialect, Request};
use super::statement::tokens::{Token, tokens};
use super::table::Table;
use super::value::{Column, ErrorKind, SqlError};
use crate::transaction::Isolation;
use authorizer::Author;
use confinement::Confinement;
use execution::run_atomically;
pub(super) use file::File;
use ledger::Ledger;
use plan::Plans;
use rewriting::Edits;
use uuid_spellings::Spellings;
use wasmboot_config::policy::Policy;

/// Without a limit, the write-ahead log stays as large as its largest transaction has made it. It usually reaches 4 MB.
const WAL_SIZE_LIMIT: u64 = 8 << 20;

/// The flags of a function whose result depends on its arguments alone.
const PURE_FUNCTION: FunctionFlags =
    (FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS)).union(FunctionFlags::SQLITE_DETERMINISTIC);

fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

#[derive(Clone)]
pub(super) struct SqliteConnector {
    pub file: Arc<File>,
    pub is_writer: bool,
    /// How long to wait for another process's lock.
    pub busy_timeout: Duration,
    pub policy: Arc<Policy>,
}

/// The state that SQLite's callbacks read.
#[derive(Default)]
struct CallbackState {
    policy: Arc<Policy>,
    is_closing: AtomicBool,
    author: Mutex<Author>,
    /// This is set while a read runs on its caller's thread.
    deadline: Mutex<Option<Instant>>,
    /// What `now()` has returned in this transaction, or else in this statement.
    now: Mutex<Option<jiff::Timestamp>>,
}

impl CallbackState {
    fn should_stop(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
            || self.deadline.lock().is_some_and(|deadline| Instant::now() > deadline)
    }

    fn begin_statement(&self, connection: &rusqlite::Connection) {
        if connection.is_autocommit() {
            *self.now.lock() = None;
        }
    }

    fn with_author<T>(&self, author: Author, work: impl FnOnce() -> T) -> T {
        let before = std::mem::replace(&mut *self.author.lock(), author);
        let outcome = work();
        *self.author.lock() = before;
        outcome
    }
}

/// The fields are dropped in order, so the connection is metered until it is closed.
struct OpenConnection {
    connection: rusqlite::Connection,
    confinement: Option<Confinement>,
    plans: Plans,
}

struct Sqlite {
    inner: Arc<Mutex<Option<OpenConnection>>>,
    /// The limit on the size of a value or a row.
    max_length: usize,
    state: Arc<CallbackState>,
    /// The connection's busy timeout, if quick reads may run on their callers' threads.
    inline_reads: Option<Duration>,
    is_in_transaction: bool,
    /// This is set while a write runs outside a transaction.
    is_in_doubt: bool,
    _file: Arc<File>,
}

async fn blocking<T: Send + 'static>(
    policy: &Arc<Policy>,
    work: impl FnOnce() -> Result<T, SqlError> + Send + 'static,
) -> Result<T, SqlError> {
    policy
        .run_blocking(|| catch_unwind(AssertUnwindSafe(work)))
        .await
        .unwrap_or_else(|_| Err(ErrorKind::Unavailable.because("the driver panicked")))
}

#[async_trait]
impl Connector for SqliteConnector {
    async fn connect(&self) -> Result<Box<dyn Connection>, SqlError> {
        let opener = self.clone();
        let state = Arc::new(CallbackState {
            policy: self.policy.clone(),
            ..CallbackState::default()
        });
        let shared_state = state.clone();
        let inner = blocking(&self.policy, move || {
            let path = opener.file.prepare()?;
            let explain = |error| file::diagnose(&path).map_or(error, SqlError::from);
            opener.open_confined(&path, shared_state).map_err(explain)
        });
        Ok(Box::new(Sqlite {
            inner: Arc::new(Mutex::new(Some(inner.await?))),
            max_length: self.max_length(),
            state,
            inline_reads: (!self.policy.schedules_tasks()).then(|| self.busy_timeout()),
            is_in_transaction: false,
            is_in_doubt: false,
            _file: self.file.clone(),
        }))
    }
}

impl SqliteConnector {
    fn max_length(&self) -> usize {
        confinement::max_value_length(&self.policy)
    }

    fn busy_timeout(&self) -> Duration {
        let max_wait = self.policy.limits.timeout.min(Duration::from_millis(i32::MAX as u64));
        if self.busy_timeout.is_zero() {
            max_wait
        } else {
            self.busy_timeout.min(max_wait)
        }
    }

    fn open_confined(&self, path: &Path, state: Arc<CallbackState>) -> Result<OpenConnection, SqlError> {
        let can_count = heap::install();
        if !self.policy.memory.is_limited() {
            return Ok(OpenConnection {
                connection: self.open(path, state)?,
                confinement: None,
                plans: Plans::default(),
            });
        }
        if !can_count {
            return Err(ErrorKind::Unavailable.because(
                "the host's program used SQLite before wasmboot did, so a tenant's memory cannot be counted",
            ));
        }
        let ledger = self
            .file
            .ledger
            .get_or_init(|| Ledger::for_file(&self.policy.account, path));
        let mut confinement = Confinement::new(
            ledger.clone(),
            state.clone(),
            self.is_writer.then(|| self.busy_timeout()),
        );
        let connection = confinement.count(|| Ok(self.open(path, state)?))?;
        Ok(OpenConnection {
            connection,
            confinement: Some(confinement),
            plans: Plans::default(),
        })
    }

    fn open(&self, path: &Path, state: Arc<CallbackState>) -> rusqlite::Result<rusqlite::Connection> {
        let mut connection =
            rusqlite::Connection::open_with_flags(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
        let busy_timeout = self.busy_timeout();
        let began = Instant::now();
        let is_confined = self.policy.confinement().is_some();
        connection.busy_timeout(busy_timeout)?;
        connection.set_prepared_statement_cache_capacity(256);
        connection.execute_batch(&format!("pragma journal_size_limit = {WAL_SIZE_LIMIT}"))?;
        if is_confined {
            confinement::prepare(&connection, &state, self.max_length())?;
        }
        // The switch to WAL mode does not wait for another process that is making the same switch.
        while let Err(error) = connection.execute_batch("pragma journal_mode = wal") {
            if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || began.elapsed() > busy_timeout {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        connection.execute_batch(&format!(
            "pragma synchronous = full; pragma fullfsync = on; pragma foreign_keys = on; pragma query_only = {}",
            !self.is_writer
        ))?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        // Otherwise a misspelt "column" would be read as a string.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;

        times::install(&connection, state.clone())?;
        uuids::install(&connection)?;
        rewriting::install(&connection)?;

        let closing = state.clone();
        // Each step of a hostile statement may be slow.
        let steps = if is_confined { 100 } else { 1_000 };
        connection.progress_handler(steps, Some(move || closing.should_stop()))?;
        connection.authorizer(Some(move |context: AuthContext<'_>| {
            let author = *state.author.lock();
            if authorizer::is_allowed(context, author, is_confined) {
                Authorization::Allow
            } else {
                Authorization::Deny
            }
        }))?;
        Ok(connection)
    }
}

impl Sqlite {
    async fn with<T: Send + 'static>(
        &mut self,
        author: Author,
        work: impl FnOnce(&rusqlite::Connection, &mut Plans) -> Result<T, SqlError> + Send + 'static,
    ) -> Result<T, SqlError> {
        let inner = self.inner.clone();
        let state = self.state.clone();
        let working = blocking(&self.state.policy, move || {
            let mut inner = inner.lock();
            let OpenConnection {
                connection,
                confinement,
                plans,
            } = inner
                .as_mut()
                .ok_or_else(|| ErrorKind::Unavailable.because("the connection is closed"))?;
            state.begin_statement(connection);
            let work = || state.with_author(author, || work(connection, plans));
            let outcome = match confinement {
                Some(confinement) => confinement.run(connection, work),
                None => work(),
            };
            Ok((outcome, !connection.is_autocommit()))
        });
        let (outcome, is_in_transaction) = working.await?;
        self.is_in_transaction = is_in_transaction;
        outcome
    }
}

#[async_trait]
impl Connection for Sqlite {
    fn try_inline(&mut self, request: &Request) -> Option<Table> {
        let busy_timeout = self.inline_reads?;
        inline_reads::try_inline(self.inner.try_lock()?.as_mut()?, &self.state, request, busy_timeout)
    }

    async fn run(&mut self, request: Request) -> Result<Table, SqlError> {
        if let Some(table) = self.try_inline(&request) {
            return Ok(table);
        }
        let state = self.state.clone();
        let max_length = self.max_length;
        self.is_in_doubt = request.may_write && !self.is_in_transaction;
        let running = self.with(Author::Bean, move |connection, plans| {
            let began = Instant::now();
            let plan = plans.get(connection, &request)?;
            if request.may_write && plan.is_dml {
                plans.guards.install(connection, &state)?;
            } else if request.may_write {
                plans.guards.remove(connection, &state)?;
                uuid_spellings::make_way_for(connection, &tokens(&request.text, Dialect::Sqlite))?;
            }
            let table = run_atomically(connection, &plan, &request, max_length, &state);
            if table.is_err() {
                plans.forget(&request.text);
            } else if !request.may_write {
                plan.allowance.note(began.elapsed());
            }
            table
        });
        let outcome = running.await;
        self.is_in_doubt = false;
        outcome
    }

    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError> {
        self.with(Author::Bean, move |connection, _| describe(connection, &text))
            .await
    }

    async fn check(&mut self, request: Request) -> Result<Description, SqlError> {
        self.with(Author::Bean, move |connection, plans| {
            let columns = describe(connection, &request.text)?;
            let plan = plans.get(connection, &request);
            Ok(Description {
                columns,
                destinations: plan.as_ref().map(|plan| plan.destinations.clone()).unwrap_or_default(),
                may_write: request.may_write,
                refusal: plan.err(),
            })
        })
        .await
    }

    async fn control(&mut self, text: String) -> Result<(), SqlError> {
        self.with(Author::Host, move |connection, _| Ok(connection.execute_batch(&text)?))
            .await
    }

    async fn migrate(&mut self, mut text: String) -> Result<(), SqlError> {
        let state = self.state.clone();
        self.with(Author::Migration, move |connection, plans| {
            // A migration must be able to copy the rows that are stored, whatever their spelling.
            plans.guards.remove(connection, &state)?;
            let tokens = tokens(&text, Dialect::Sqlite);
            if rewriting::applies_to(&tokens) {
                plans.guards.rewrite_stored_triggers(connection, &state)?;
                text = rewrite_for_one_run(connection, &text, &tokens)?;
            } else if let Some(rewritten) = triggers::rewrite(connection, &text, &tokens)? {
                text = rewritten;
            } else {
                rewriting::refuse_casts_in_a_table(&text, &tokens)?;
                uuid_spellings::make_way_for(connection, &tokens)?;
            }
            Ok(connection.execute_batch(&text)?)
        })
        .await
    }

    async fn complete_schema(&mut self) -> Result<(), SqlError> {
        self.with(Author::Host, |connection, _| Ok(constraints::index_uuids(connection)?))
            .await
    }

    /// A writer takes the lock at once, because a transaction that has read first cannot wait for it later.
    async fn begin(&mut self, _: Isolation, is_read_only: bool) -> Result<(), SqlError> {
        self.with(Author::Host, move |connection, _| {
            // Otherwise `last_insert_rowid()` would return another caller's row.
            // SAFETY: the handle is that of a connection which is open, and which this thread alone is using.
            unsafe { rusqlite::ffi::sqlite3_set_last_insert_rowid(connection.handle(), 0) };
            Ok(connection.execute_batch(if is_read_only { "begin" } else { "begin immediate" })?)
        })
        .await
    }

    async fn end(&mut self, commits: bool) -> Result<(), SqlError> {
        self.control(if commits { "commit" } else { "rollback" }.to_owned())
            .await
    }

    fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    async fn close(self: Box<Self>) {
        self.state.is_closing.store(true, Ordering::Relaxed);
        let inner = self.inner.clone();
        _ = blocking(&self.state.policy, move || Ok(inner.lock().take().is_some())).await;
    }
}

/// Rewrites a migration's query or write for the UUIDs that are stored now.
fn rewrite_for_one_run(
    connection: &rusqlite::Connection,
    text: &str,
    tokens: &[Token<'_>],
) -> rusqlite::Result<String> {
    let columns = columns::of_tables_in(connection, tokens)?;
    let rewrite = |spellings| Edits::new(text, tokens, &columns, spellings).apply(text, false);
    let canonical = rewrite(Spellings::Canonical);
    let has_uuids = columns
        .iter()
        .any(|column| column.spelled() == Some(columns::Spelled::Uuid));
    if !has_uuids || canonical == rewrite(Spellings::Any) {
        return Ok(canonical);
    }
    let probe = uuid_spellings::probe(&uuid_spellings::columns_used_by(connection, tokens)?);
    Ok(rewrite(Spellings::from_rank(connection.query_row(
        &probe,
        [],
        |row| row.get(0),
    )?)))
}

fn describe(connection: &rusqlite::Connection, text: &str) -> Result<Vec<Column>, SqlError> {
    let statement = connection.prepare(text)?;
    let column = |column: rusqlite::Column<'_>| {
        let type_name = column.decl_type().unwrap_or_default().to_lowercase();
        Column {
            name: column.name().to_owned(),
            class: columns::class_of(&type_name),
            type_name,
        }
    };
    Ok(heap::without_refusals(|| statement.columns().map(column).collect()))
}
