//! A data source: its pools, and how a statement gets its connection.

use std::fmt;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::connection::{BackendPid, Dialect, Request};
use super::migrations::Folder;
use super::pool::{Lease, Pool};
use super::postgres::Route;
use super::settings::{DataTables, PoolSettings, SourceSettings};
use super::statement::{Statement, StatementCache};
use super::table::Table;
use super::transaction::{Scope, Transaction};
use super::value::{ErrorKind, SqlError, Value};
use super::{DEFAULT, postgres, sqlite};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{CallEvent, Caller, until};
use wasmboot_starters::traces::Tracer;

/// How often to check whether a running statement waits for a lock of its own caller.
const DEADLOCK_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A SQLite or PostgreSQL database, with its connections.
pub struct DataSource {
    pub name: String,
    pub(crate) dialect: Dialect,
    pub(crate) migrations: Folder,
    pub(crate) policy: Arc<Policy>,
    /// Its location for messages, without any secret.
    location: String,
    pub(super) place: Option<Place>,
    /// On PostgreSQL, `writers` and `readers` are the same pool.
    pub(super) writers: Arc<Pool>,
    pub(super) readers: Arc<Pool>,
    /// How many transactions have committed, have rolled back, and have ended in an unknown way.
    pub(super) outcome_counts: [AtomicU64; 3],
    statements: StatementCache,
    file: Option<Arc<sqlite::File>>,
    server: Option<Arc<postgres::Server>>,
}

impl DataSource {
    /// Checks the settings, and opens nothing yet. `folder` is the manifest's.
    pub(crate) fn new(
        name: &str,
        settings: &SourceSettings,
        tables: &DataTables,
        folder: &Path,
        policy: &Arc<Policy>,
    ) -> Result<Arc<Self>, Problem> {
        let data = &tables.data;
        let Located { value: url, place } = &settings.url;
        if !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) || Folder::is_dialect_name(name) {
            let problem =
                Problem::error("invalid-name", format!("`{name}` cannot be the name of a data source")).at(place);
            return Err(problem.fix(
                "use letters, digits, `-` and `_`, and not a database's name, which is for its migrations' folder",
            ));
        }
        let migrations = Folder::new(
            name,
            settings.migrations.as_ref(),
            folder,
            tables.datasources.keys(),
            policy,
        );
        let path = match url.trim_start_matches("jdbc:").split_once(':') {
            Some(("postgres" | "postgresql", rest)) if rest.starts_with("//") => {
                return Self::postgres(name, settings, data.temporary, migrations, policy);
            }
            Some(("sqlite", ":memory:" | "//:memory:")) => None,
            Some(("sqlite", path)) if !path.is_empty() && !path.contains('?') => Some(
                Located {
                    value: PathBuf::from(path.strip_prefix("//").unwrap_or(path)),
                    place: place.clone(),
                }
                .resolve_for_writing(policy),
            ),
            Some(("sqlite", path)) if path.contains('?') => {
                let message = format!("the `url` of the data source `{name}` has options, and SQLite's takes none");
                return Err(Problem::error("invalid-value", message)
                    .at(place)
                    .fix("remove the `?` and what follows it; WAL mode and foreign keys are always on"));
            }
            _ if url.is_empty() => Some(data.folder_in(folder, policy).join(format!("{name}.db"))),
            _ => {
                let problem = Problem::error(
                    "invalid-value",
                    format!("the `url` of the data source `{name}` is neither PostgreSQL's nor SQLite's"),
                );
                return Err(problem
                    .at(place)
                    .fix("write postgres://user@host:5432/database or sqlite:path/to/file.db, or leave it out"));
            }
        };
        let file = sqlite::File::new(path.filter(|_| !data.temporary));
        Ok(Arc::new(Self {
            place: place.clone(),
            ..Self::sqlite(name, file, settings.pool, migrations, policy)
        }))
    }

    fn postgres(
        name: &str,
        settings: &SourceSettings,
        is_temporary: bool,
        migrations: Folder,
        policy: &Arc<Policy>,
    ) -> Result<Arc<Self>, Problem> {
        let mut server = postgres::Server::new(settings, policy).map_err(|problem| problem.at(&settings.url.place))?;
        if is_temporary {
            server.use_temporary_database();
        }
        let server = Arc::new(server);
        let location = server.to_string();
        let pool = Self::pool(name, settings.pool, server.clone(), policy);
        Ok(Arc::new(Self {
            name: name.to_owned(),
            dialect: Dialect::Postgres,
            migrations,
            policy: policy.clone(),
            location,
            place: settings.url.place.clone(),
            writers: pool.clone(),
            readers: pool,
            statements: StatementCache::default(),
            file: None,
            server: Some(server),
            outcome_counts: Default::default(),
        }))
    }

    fn sqlite(
        name: &str,
        file: Arc<sqlite::File>,
        mut pool: PoolSettings,
        migrations: Folder,
        policy: &Arc<Policy>,
    ) -> Self {
        pool.max = pool
            .max
            .min(NonZeroU16::new(policy.caps.database_readers).unwrap_or(NonZeroU16::MIN));
        let connector = |is_writer| sqlite::SqliteConnector {
            file: file.clone(),
            is_writer,
            busy_timeout: pool.timeout.0,
            policy: policy.clone(),
        };
        let deadlock_fix =
            "SQLite has one writer, so use the propagation `nested`, write after the commit, or use PostgreSQL";
        Self {
            name: name.to_owned(),
            dialect: Dialect::Sqlite,
            migrations,
            policy: policy.clone(),
            location: file.describe(policy),
            place: None,
            writers: Pool::new(
                format!("the write lock of the data source `{name}`"),
                deadlock_fix,
                1,
                pool.timeout,
                connector(true),
                policy,
            ),
            readers: Self::pool(name, pool, connector(false), policy),
            statements: StatementCache::default(),
            file: Some(file),
            server: None,
            outcome_counts: Default::default(),
        }
    }

    fn pool(
        name: &str,
        settings: PoolSettings,
        connector: impl super::connection::Connector + 'static,
        policy: &Arc<Policy>,
    ) -> Arc<Pool> {
        let deadlock_fix = "raise its `pool.max`, or use the propagation `nested`";
        Pool::new(
            format!("the pool of the data source `{name}`"),
            deadlock_fix,
            settings.max.get().into(),
            settings.timeout,
            connector,
            policy,
        )
    }

    /// Returns an empty database of the same kind, if that needs no server.
    pub(crate) fn empty_database(&self) -> Option<Arc<Self>> {
        let empty = || {
            Self::sqlite(
                &self.name,
                sqlite::File::new(None),
                PoolSettings::default(),
                self.migrations.clone(),
                &self.policy,
            )
        };
        self.file.as_ref().map(|_| Arc::new(empty()))
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.file.iter().flat_map(|file| file.paths()).collect()
    }

    /// Returns `false` for a SQLite database whose file does not exist, since looking into it would create it.
    pub(crate) fn may_hold_data(&self) -> bool {
        self.dialect == Dialect::Postgres || self.files().iter().any(|file| file.exists())
    }

    /// Runs a statement of host code, in the caller's transaction if it has one on this data source.
    pub async fn query(&self, caller: &Caller, sql: &str, arguments: Vec<Value>) -> Result<Table, SqlError> {
        let request = self.parse(sql)?.bind(arguments, Some(usize::MAX))?;
        self.run(caller, request).await
    }

    pub(crate) fn parse(&self, sql: &str) -> Result<Arc<Statement>, SqlError> {
        Ok(self.statements.parse(sql, self.dialect)?)
    }

    /// Acquires a connection outside the caller's transactions.
    pub(crate) async fn acquire(&self, caller: &Caller, may_write: bool) -> Result<Lease, SqlError> {
        let holds_the_writer = || Scope::transactions(caller, self).any(|transaction| !transaction.is_read_only);
        if !may_write {
            return self.readers.acquire(caller, false).await;
        }
        if self.dialect == Dialect::Sqlite && holds_the_writer() {
            return Err(self.writers.deadlock_error(&[]));
        }
        self.writers.acquire(caller, true).await
    }

    /// Acquires a connection during the start, which stops if the database cannot be used.
    pub(crate) async fn acquire_at_start(&self) -> Result<Lease, Problem> {
        self.acquire(&Caller::default(), true)
            .await
            .map_err(|error| self.unusable(&error))
    }

    pub fn unusable(&self, error: &SqlError) -> Problem {
        let table = if self.name == DEFAULT {
            "app.datasource".to_owned()
        } else {
            format!("app.datasources.{}", self.name)
        };
        Problem::error("database", format!("{self} cannot be used: {error}"))
            .at(&self.place)
            .fix(match self.dialect {
                _ if !self.policy.sees_host_details => "try again, or tell whoever runs the host".to_owned(),
                Dialect::Sqlite => {
                    format!("check that file and its folder, or set `app.data.folder` or `{table}.url`")
                }
                Dialect::Postgres => {
                    format!("check that the server runs, and check `{table}.url`, its `username` and its `password`")
                }
            })
    }

    /// Runs a statement in the caller's transaction, if it has one here. If the statement has ended that transaction,
    /// as under SQLite's `or rollback`, the error's kind says so.
    pub(crate) async fn run(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        if let Some(table) = self.try_inline(caller, &request) {
            return Ok(table);
        }
        let outcome = Box::pin(self.run_last(caller, request)).await;
        let is_lost = || Scope::level(caller, self).is_some_and(|level| level.transaction.is_lost());
        outcome.map_err(|error| match error.kind {
            ErrorKind::Contention | ErrorKind::Unavailable => error,
            _ if is_lost() => ErrorKind::RolledBack.because(error.message),
            _ => error,
        })
    }

    /// Runs a quick read on SQLite at once. A traced one takes the longer way, which records its span.
    fn try_inline(&self, caller: &Caller, request: &Request) -> Option<Table> {
        let is_plain_read = self.dialect == Dialect::Sqlite && !request.may_write && !request.needs_transaction;
        if !is_plain_read || Scope::level(caller, self).is_some() || caller.get::<Tracer>().is_some() {
            return None;
        }
        self.readers.try_inline(caller, request)
    }

    /// As `run`, for a statement after which its transaction ends anyway.
    pub(crate) async fn run_last(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        // The request may wait a long time for its connection, so its memory is charged.
        let _held = self.policy.charge_memory(request.size())?;
        let span = self.span(caller, &request.text);
        let outcome = self.run_in_scope(caller, request).await;
        if let Some(span) = span {
            span.end(outcome.as_ref().err().map(|error| format!("{:?}", error.kind)));
        }
        outcome.inspect_err(|error| error.report_to(caller))
    }

    async fn run_in_scope(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        let Some(level) = Scope::level(caller, self) else {
            return self.run_alone(caller, request).await;
        };
        let suspended = Scope::transactions(caller, self)
            .filter(|other| !Arc::ptr_eq(other, &level.transaction))
            .collect();
        let deadline = level.deadline_for(caller);
        let mut guard = level.lock_connection(deadline).await?;
        let outcome = until(
            deadline,
            run_detecting_deadlock(guard.lease.connection().process(), suspended, guard.lease.run(request)),
        )
        .await;
        guard.end(outcome.unwrap_or_else(|| Err(level.expire())))
    }

    async fn run_alone(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        if request.needs_transaction {
            return Err(ErrorKind::Invalid.because(
                "it asks what its connection did last, which outside a transaction is another caller's work; use `returning`",
            ));
        }
        let suspended = Vec::from_iter(Scope::transactions(caller, self));
        let route = match &self.server {
            // A read that could wait for its own caller's locks needs a connection that can be watched.
            Some(server) if suspended.is_empty() => server.route(&self.readers, caller, request).await?,
            _ => Route::Direct(request, None),
        };
        let (request, _counted) = match route {
            Route::Answered(table) => return Ok(table),
            Route::Direct(request, counted) => (request, counted),
        };
        let lease = self.acquire(caller, request.may_write).await?;
        let mut alone = Autocommit { lease, caller };
        let process = alone.lease.connection().process();
        match run_detecting_deadlock(process, suspended, alone.lease.run(request)).await {
            Err(error) if alone.lease.connection().is_in_doubt() => Err(error
                .kind
                .because(format!("it is not known whether the statement has committed: {error}"))),
            outcome => outcome,
        }
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

/// A statement outside a transaction. If it is cancelled or its reply is lost, `retry` must not repeat it.
struct Autocommit<'a> {
    lease: Lease,
    caller: &'a Caller,
}

impl Drop for Autocommit<'_> {
    fn drop(&mut self) {
        if self.lease.connection().is_in_doubt() {
            self.caller.record(CallEvent::MayHaveCommitted);
        }
    }
}

impl fmt::Display for DataSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the data source `{}` ({})", self.name, self.location)
    }
}

/// Runs `work`, and fails if it waits for a lock of one of the caller's suspended transactions. The server cannot know
/// that such a transaction waits for this statement, so it would never detect that deadlock.
pub(super) async fn run_detecting_deadlock<T>(
    process: Option<BackendPid>,
    suspended: Vec<&Arc<Transaction>>,
    work: impl Future<Output = Result<T, SqlError>>,
) -> Result<T, SqlError> {
    let Some(process) = process.filter(|_| !suspended.is_empty()) else {
        return work.await;
    };
    Box::pin(watch_for_deadlock(process, suspended, work)).await
}

async fn watch_for_deadlock<T>(
    process: BackendPid,
    suspended: Vec<&Arc<Transaction>>,
    work: impl Future<Output = Result<T, SqlError>>,
) -> Result<T, SqlError> {
    let mut running = std::pin::pin!(work);
    loop {
        if let Ok(outcome) = tokio::time::timeout(DEADLOCK_CHECK_INTERVAL, &mut running).await {
            return outcome;
        }
        for transaction in &suspended {
            if transaction.blocks(process.load(Ordering::Relaxed)).await {
                return Err(ErrorKind::Invalid.because(format!(
                    "it would wait for ever for a lock of the transaction {}, which is suspended for this call; use the propagation `nested`, or write after the commit",
                    transaction.name
                )));
            }
        }
    }
}
