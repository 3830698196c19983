//! A data source: its pools, and the way that a statement finds its connection.

use std::fmt;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::connection::{Dialect, Process, Request};
use super::migrations::Folder;
use super::pool::{Lease, Pool};
use super::settings::{DataSettings, PoolSettings, SourceSettings};
use super::transaction::{Scope, Transaction};
use super::value::{ErrorKind, SqlError, Table};
use super::{DEFAULT, postgres, sqlite};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::Located;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Caller, Happening, until};

/// How long a statement runs before it is asked whether it waits for its own caller.
const PATIENCE: Duration = Duration::from_millis(100);

/// Of SQLite's readers. Each takes descriptors and a cache, and a tenant has only a few threads for them.
const MOST_OF_A_TENANT: NonZeroU16 = NonZeroU16::new(4).unwrap();

pub(super) struct DataSource {
    pub name: String,
    pub dialect: Dialect,
    pub migrations: Folder,
    /// Where it is, without any secret.
    shown: String,
    pub(super) place: Option<Place>,
    /// On PostgreSQL these are one.
    pub(super) writers: Arc<Pool>,
    pub(super) readers: Arc<Pool>,
    /// How many transactions have committed, have rolled back, and have ended in an unknown way.
    pub(super) endings: [AtomicU64; 3],
    file: Option<Arc<sqlite::File>>,
}

wasmboot_config::threads::send_and_sync!(DataSource: name dialect migrations shown place writers readers endings file);

impl DataSource {
    /// It touches nothing yet. `folder` is the manifest's, and `others` are the names of the named sources.
    pub fn new<'a>(
        name: &str,
        settings: &SourceSettings,
        data: &DataSettings,
        folder: &Path,
        others: impl Iterator<Item = &'a String>,
    ) -> Result<Arc<Self>, Problem> {
        let Located { value: url, place } = &settings.url;
        if !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) || Folder::is_for_a_dialect(name) {
            let problem =
                Problem::error("invalid-name", format!("`{name}` cannot be the name of a data source")).at(place);
            return Err(problem.fix(
                "use letters, digits, `-` and `_`, and not a database's name, which is for its migrations' folder",
            ));
        }
        let migrations = Folder::new(name, settings.migrations.as_ref(), folder, others);
        let path = match url.trim_start_matches("jdbc:").split_once(':') {
            Some(("postgres" | "postgresql", rest)) if rest.starts_with("//") => {
                return Self::postgres(name, settings, data.temporary, migrations);
            }
            Some(("sqlite", ":memory:" | "//:memory:")) => None,
            Some(("sqlite", path)) if !path.is_empty() && !path.contains('?') => Some(
                Located {
                    value: PathBuf::from(path.strip_prefix("//").unwrap_or(path)),
                    place: place.clone(),
                }
                .resolved_for_writing(),
            ),
            Some(("sqlite", path)) if path.contains('?') => {
                let message = format!("the `url` of the data source `{name}` has options, and SQLite's takes none");
                return Err(Problem::error("invalid-value", message)
                    .at(place)
                    .fix("remove the `?` and what follows it; WAL mode and foreign keys are always on"));
            }
            _ if url.is_empty() => Some(data.folder_in(folder).join(format!("{name}.db"))),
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
            ..Self::sqlite(name, file, settings.pool, migrations)
        }))
    }

    fn postgres(
        name: &str,
        settings: &SourceSettings,
        is_temporary: bool,
        migrations: Folder,
    ) -> Result<Arc<Self>, Problem> {
        let mut server = postgres::Server::new(settings).map_err(|problem| problem.at(&settings.url.place))?;
        if is_temporary {
            server.use_a_temporary_database();
        }
        let shown = server.to_string();
        let pool = Self::pool(name, settings.pool, server);
        Ok(Arc::new(Self {
            name: name.to_owned(),
            dialect: Dialect::Postgres,
            migrations,
            shown,
            place: settings.url.place.clone(),
            writers: pool.clone(),
            readers: pool,
            file: None,
            endings: Default::default(),
        }))
    }

    fn sqlite(name: &str, file: Arc<sqlite::File>, mut pool: PoolSettings, migrations: Folder) -> Self {
        if tenancy::current().is_some() {
            pool.max = pool.max.min(MOST_OF_A_TENANT);
        }
        let connector = |is_writer| sqlite::Opener {
            file: file.clone(),
            is_writer,
            patience: pool.timeout.0,
            tenancy: tenancy::current(),
        };
        let remedy =
            "SQLite has one writer, so use the propagation `nested`, write after the commit, or use PostgreSQL";
        Self {
            name: name.to_owned(),
            dialect: Dialect::Sqlite,
            migrations,
            shown: file.to_string(),
            place: None,
            writers: Pool::new(
                format!("the write lock of the data source `{name}`"),
                remedy,
                1,
                pool.timeout,
                connector(true),
            ),
            readers: Self::pool(name, pool, connector(false)),
            file: Some(file),
            endings: Default::default(),
        }
    }

    fn pool(name: &str, settings: PoolSettings, connector: impl super::connection::Connector + 'static) -> Arc<Pool> {
        let remedy = "raise its `pool.max`, or use the propagation `nested`";
        Pool::new(
            format!("the pool of the data source `{name}`"),
            remedy,
            settings.max.get().into(),
            settings.timeout,
            connector,
        )
    }

    /// An empty database of the same kind, if that needs no server.
    pub fn rehearsal(&self) -> Option<Arc<Self>> {
        let empty = || {
            Self::sqlite(
                &self.name,
                sqlite::File::new(None),
                PoolSettings::default(),
                self.migrations.clone(),
            )
        };
        self.file.as_ref().map(|_| Arc::new(empty()))
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.file.iter().flat_map(|file| file.paths()).collect()
    }

    /// A connection outside the caller's transactions.
    pub async fn lend(&self, caller: &Caller, may_write: bool) -> Result<Lease, SqlError> {
        let holds_the_writer = || Scope::transactions(caller, self).any(|transaction| !transaction.is_read_only);
        match may_write {
            true if self.dialect == Dialect::Sqlite && holds_the_writer() => Err(self.writers.endless(&[])),
            true => self.writers.lend(caller, true).await,
            false => self.readers.lend(caller, false).await,
        }
    }

    /// For the start, which a database that cannot be used stops.
    pub async fn lend_at_start(&self) -> Result<Lease, Problem> {
        self.lend(&Caller::default(), true)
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
                _ if tenancy::current().is_some() => "try again, or tell whoever runs the host".to_owned(),
                Dialect::Sqlite => {
                    format!("see to that file and its folder, or set `app.data.folder` or `{table}.url`")
                }
                Dialect::Postgres => {
                    format!("see that the server runs, and check `{table}.url`, its `username` and its `password`")
                }
            })
    }

    /// In the caller's transaction, if it has one here. If that has ended with the statement, as under SQLite's
    /// `or rollback`, the error is of a kind that says so.
    pub async fn run(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        let outcome = self.run_last(caller, request).await;
        let is_lost = || Scope::level(caller, self).is_some_and(|level| level.transaction.is_lost());
        outcome.map_err(|error| match error.kind {
            ErrorKind::Contention | ErrorKind::Unavailable => error,
            _ if is_lost() => ErrorKind::RolledBack.because(error.message),
            _ => error,
        })
    }

    /// For a statement after which its transaction does not go on anyway.
    pub async fn run_last(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        // It may wait a long time for its connection.
        let _held = tenancy::charge_memory(request.size())?;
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
        let mut turn = level.turn(deadline).await?;
        let outcome = until(
            deadline,
            beside(turn.lease.connection().process(), suspended, turn.lease.run(request)),
        )
        .await;
        turn.end(outcome.unwrap_or_else(|| Err(level.expire())))
    }

    async fn run_alone(&self, caller: &Caller, request: Request) -> Result<Table, SqlError> {
        if request.needs_transaction {
            return Err(ErrorKind::Invalid.because(
                "it asks what its connection did last, which outside a transaction is another caller's work; use `returning`",
            ));
        }
        let lease = self.lend(caller, request.may_write).await?;
        let mut alone = Autocommit { lease, caller };
        let process = alone.lease.connection().process();
        let suspended = Scope::transactions(caller, self).collect();
        match beside(process, suspended, alone.lease.run(request)).await {
            Err(error) if alone.lease.connection().is_in_doubt() => Err(error
                .kind
                .because(format!("it is not known whether the statement has committed: {error}"))),
            outcome => outcome,
        }
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

/// A statement outside a transaction. If it is cut short or its answer is lost, `retry` must not repeat it.
struct Autocommit<'a> {
    lease: Lease,
    caller: &'a Caller,
}

impl Drop for Autocommit<'_> {
    fn drop(&mut self) {
        if self.lease.connection().is_in_doubt() {
            self.caller.note(Happening::MayHaveCommitted);
        }
    }
}

impl fmt::Display for DataSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the data source `{}` ({})", self.name, self.shown)
    }
}

/// The server cannot know that a suspended transaction waits for this statement, so it would never see that loop.
pub(super) async fn beside<T>(
    process: Option<Process>,
    suspended: Vec<&Arc<Transaction>>,
    work: impl Future<Output = Result<T, SqlError>>,
) -> Result<T, SqlError> {
    let Some(process) = process.filter(|_| !suspended.is_empty()) else {
        return work.await;
    };
    let mut running = std::pin::pin!(work);
    loop {
        if let Ok(outcome) = tokio::time::timeout(PATIENCE, &mut running).await {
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
