//! The embedded database. Statements run on threads that may block, apart from quick reads.

mod authority;
mod columns;
mod confinement;
mod constraints;
mod errors;
mod file;
#[cfg(test)]
mod fuzz;
mod heap;
mod ledger;
mod plan;
mod quick;
mod rewriting;
mod running;
mod searches;
mod times;
mod triggers;
mod uuids;
mod views;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::hooks::{AuthContext, Authorization};
use rusqlite::{ErrorCode, OpenFlags};

use super::connection::{Connection, Connector, Description, Dialect, Request};
use super::statement::tokens::tokens;
use super::value::{Column, ErrorKind, SqlError, Table};
use authority::Author;
use confinement::Confinement;
pub(super) use file::File;
use ledger::Ledger;
use plan::Plans;
use quick::QuickReads;
use rewriting::Edits;
use running::run_whole;
use wasmboot_config::tenancy::{self, Tenancy};
use wasmboot_core::context::lock;
use wasmboot_core::plan::advice::Isolation;

/// SQLite would keep the log as long as its largest transaction has made it. It usually fills 4 MB.
const LONGEST_KEPT_LOG: u64 = 8 << 20;

/// The flags of a function whose result depends on its arguments alone.
const PURE_FUNCTION: FunctionFlags =
    (FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS)).union(FunctionFlags::SQLITE_DETERMINISTIC);

fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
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
    /// What `now()` has given in this transaction, or else in this statement.
    now: Mutex<Option<jiff::Timestamp>>,
}

impl Flags {
    fn should_stop(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
            || lock(&self.deadline).is_some_and(|deadline| Instant::now() > deadline)
    }

    fn begin_statement(&self, connection: &rusqlite::Connection) {
        if connection.is_autocommit() {
            *lock(&self.now) = None;
        }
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
    plans: Plans,
}

struct Sqlite {
    inner: Arc<Mutex<Option<Open>>>,
    /// Of a value or a row.
    longest: usize,
    flags: Arc<Flags>,
    quick: Option<QuickReads>,
    is_in_transaction: bool,
    /// Set while a write runs outside a transaction.
    is_in_doubt: bool,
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
            let explain = |error| file::diagnose(&path).map_or(error, |reason| ErrorKind::Unavailable.because(reason));
            opener.open_confined(&path, theirs).map_err(explain)
        });
        Ok(Box::new(Sqlite {
            inner: Arc::new(Mutex::new(Some(inner.await?))),
            longest: self.longest(),
            flags,
            quick: self.tenancy.is_none().then(|| QuickReads::new(self.patience())),
            is_in_transaction: false,
            is_in_doubt: false,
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
                plans: Plans::default(),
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
            plans: Plans::default(),
        })
    }

    fn open(&self, path: &Path, flags: Arc<Flags>) -> rusqlite::Result<rusqlite::Connection> {
        let mut connection =
            rusqlite::Connection::open_with_flags(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
        let (patience, began, is_for_tenant) = (self.patience(), Instant::now(), self.tenancy.is_some());
        connection.busy_timeout(patience)?;
        connection.set_prepared_statement_cache_capacity(256);
        connection.execute_batch(&format!("pragma journal_size_limit = {LONGEST_KEPT_LOG}"))?;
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

        times::install(&connection, flags.clone())?;
        uuids::install(&connection)?;
        rewriting::install(&connection)?;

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
        work: impl FnOnce(&rusqlite::Connection, &mut Plans) -> Result<T, SqlError> + Send + 'static,
    ) -> Result<T, SqlError> {
        let (inner, flags) = (self.inner.clone(), self.flags.clone());
        let working = blocking(move || {
            let mut inner = lock(&inner);
            let Open {
                connection,
                confinement,
                plans,
            } = inner
                .as_mut()
                .ok_or_else(|| ErrorKind::Unavailable.because("the connection is closed"))?;
            flags.begin_statement(connection);
            let work = || flags.written_by(author, || work(connection, plans));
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
            && let Some(open) = &mut *lock(&self.inner)
            && let Some(table) = quick.try_here(open, &self.flags, &request)
        {
            return Ok(table);
        }
        let (flags, longest, read) = (
            self.flags.clone(),
            self.longest,
            (!request.may_write).then(|| request.text.clone()),
        );
        self.is_in_doubt = request.may_write && !self.is_in_transaction;
        let timed = self.with(Author::Bean, move |connection, plans| {
            let began = Instant::now();
            let plan = plans.get(connection, &request)?;
            if request.may_write && plan.is_dml {
                plans.guards.install(connection, &flags)?;
            } else if request.may_write {
                plans.guards.remove(connection, &flags)?;
            }
            let table = run_whole(connection, &plan, &request, longest, &flags);
            Ok((table.inspect_err(|_| plans.forget(&request.text))?, began.elapsed()))
        });
        let outcome = timed.await;
        self.is_in_doubt = false;
        let (table, took) = outcome?;
        if let Some((quick, text)) = self.quick.as_mut().zip(read) {
            quick.note(text, took);
        }
        Ok(table)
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
        let flags = self.flags.clone();
        self.with(Author::Migration, move |connection, plans| {
            // A migration must be able to copy the rows that are stored, whatever their spelling.
            plans.guards.remove(connection, &flags)?;
            let tokens = tokens(&text, Dialect::Sqlite);
            if rewriting::applies_to(&tokens) {
                plans.guards.rewrite_stored_triggers(connection, &flags)?;
                let columns = columns::of_tables_in(connection, &tokens)?;
                text = Edits::new(&text, &tokens, &columns).apply(&text, false);
            } else if let Some(rewritten) = triggers::rewrite(connection, &text, &tokens)? {
                text = rewritten;
            }
            Ok(connection.execute_batch(&text)?)
        })
        .await
    }

    /// A writer takes the lock at once: one that has read first could not wait for it later.
    async fn begin(&mut self, _: Isolation, is_read_only: bool) -> Result<(), SqlError> {
        self.with(Author::Host, move |connection, _| {
            // Or `last_insert_rowid()` would be another caller's.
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
        self.flags.is_closing.store(true, Ordering::Relaxed);
        _ = blocking(move || Ok(lock(&self.inner).take().is_some())).await;
    }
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
