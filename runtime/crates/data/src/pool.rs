//! A pool of connections, which takes back only those that are in a known state.
//!
//! It is behind the same `Gate` as beans' instances, and that is why it is not a library's pool: one search finds a
//! deadlock through singletons, pools and SQLite's writer.

use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::{Connection, Connector, Description, Request};
use super::value::{Column, ErrorKind, SqlError, Table};
use crate::transaction::Isolation;
use wasmboot_config::environment;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{AcquireError, Caller, Gate, Permit, deadline_after, until};
use wasmboot_starters::breaker::CircuitBreaker;

/// A connection that has been idle for longer is checked before it is used, since its server may be gone.
const MAX_UNCHECKED_IDLE_TIME: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    /// Its name in messages, such as "the write lock of the data source `default`".
    name: Arc<str>,
    /// The advice to give for a wait that can never end.
    deadlock_fix: &'static str,
    gate: Arc<Gate>,
    timeout: environment::Duration,
    connector: Box<dyn Connector>,
    breaker: CircuitBreaker<SqlError>,
    policy: Arc<Policy>,
    /// The most recently used connection is last.
    idle: Mutex<Vec<(Box<dyn Connection>, Instant)>>,
}

/// Exclusive use of a connection. If it is dropped during a statement or a transaction, the connection is closed, which
/// rolls that back.
pub(super) struct Lease {
    pool: Arc<Pool>,
    /// This is `None` only while the lease is dropped.
    checked_out: Option<(Box<dyn Connection>, Permit)>,
    is_unusable: bool,
    /// The time limit of a statement, and its key in `tenants.limits`.
    limit: Option<(Duration, &'static str)>,
}

impl Pool {
    pub fn new(
        name: String,
        deadlock_fix: &'static str,
        size: usize,
        timeout: environment::Duration,
        connector: impl Connector + 'static,
        policy: &Arc<Policy>,
    ) -> Arc<Self> {
        let name = name.into();
        Arc::new(Self {
            gate: Gate::new(&name, size),
            name,
            deadlock_fix,
            timeout,
            connector: Box::new(connector),
            breaker: CircuitBreaker::default(),
            policy: policy.clone(),
            idle: Mutex::default(),
        })
    }

    pub async fn acquire(self: &Arc<Self>, caller: &Caller, may_write: bool) -> Result<Lease, SqlError> {
        let deadline = deadline_after(self.timeout).into_iter().chain(caller.deadline()).min();
        let late = |what: &str| {
            ErrorKind::Unavailable.because(format!(
                "{} {what} in time; its `pool.timeout` is {}",
                self.name, self.timeout
            ))
        };
        let held = self
            .gate
            .acquire(caller, deadline, &self.policy)
            .await
            .map_err(|shut| match shut {
                AcquireError::TimedOut => late("was not free"),
                AcquireError::Deadlock(gates) => self.deadlock_error(&gates),
            })?;
        let connection = until(deadline, self.connection(may_write))
            .await
            .ok_or_else(|| late("got no answer"))??;
        Ok(Lease {
            pool: self.clone(),
            checked_out: Some((connection, held)),
            is_unusable: false,
            limit: self.policy.limits.call_timeout().map(|time| (time, "timeout")),
        })
    }

    /// `gates` are the ones that form the cycle of waits.
    pub fn deadlock_error(&self, gates: &[Arc<str>]) -> SqlError {
        let name = &self.name;
        let deadlock_fix = self.deadlock_fix;
        ErrorKind::Invalid.because(match gates {
            [] | [_] => format!("it would wait for ever for {name}, which is held by the transactions that led to such calls; {deadlock_fix}"),
            _ => format!(
                "it is in a loop of waits that could never end: {} → {name}; make those beans pooled, or their functions transactional",
                gates.join(" → ")
            ),
        })
    }

    async fn connection(&self, may_write: bool) -> Result<Box<dyn Connection>, SqlError> {
        if may_write && self.connector.has_several_servers() {
            self.close_standby_connections();
        }
        let next = || self.idle.lock().pop();
        while let Some((mut connection, since)) = next() {
            if connection.is_broken() {
                continue;
            }
            if since.elapsed() < MAX_UNCHECKED_IDLE_TIME || connection.is_alive().await {
                return Ok(connection);
            }
            // The older connections have been idle for longer still, and each would take as long to fail.
            self.idle.lock().retain(|(_, theirs)| *theirs > since);
        }
        self.breaker.attempt(self.connector.connect()).await
    }

    /// Closes the idle connections that cannot write, so that the next one is opened to the current primary.
    fn close_standby_connections(&self) {
        self.idle.lock().retain(|(connection, _)| !connection.is_read_only());
    }

    /// Returns how many connections are in use, how many are idle, and how many calls wait for one.
    pub fn usage(&self) -> [usize; 3] {
        [
            self.gate.permits_in_use(),
            self.idle.lock().len(),
            self.gate.queue_length(),
        ]
    }

    /// Closes all connections, after a short wait for those that are still in use.
    pub async fn close(&self) {
        self.gate
            .wait_until_idle(Some(Instant::now() + Duration::from_secs(2)))
            .await;
        let idle = std::mem::take(&mut *self.idle.lock());
        for (connection, _) in idle {
            connection.close().await;
        }
        self.connector.close().await;
    }
}

/// Calls a method of the connection. The connection counts as unusable until the call returns, in case it is cancelled.
macro_rules! using {
    ($lease:ident.$($work:tt)*) => {{
        let was_unfit = std::mem::replace(&mut $lease.is_unusable, true);
        let outcome = with_time_limit($lease.limit, $lease.connection().$($work)*).await?;
        $lease.is_unusable = was_unfit;
        outcome
    }};
}

/// Fails if `work` exceeds the time limit.
async fn with_time_limit<T>(limit: Option<(Duration, &str)>, work: impl Future<Output = T>) -> Result<T, SqlError> {
    let Some((time, key)) = limit else {
        return Ok(work.await);
    };
    tokio::time::timeout(time, work).await.map_err(|_| {
        ErrorKind::Unavailable.because(format!(
            "it took longer than `tenants.limits.{key}`, {}",
            environment::Duration(time)
        ))
    })
}

impl Lease {
    pub fn connection(&mut self) -> &mut dyn Connection {
        &mut *self.checked_out.as_mut().expect("it is taken only on drop").0
    }

    /// Whether it is in a transaction that can continue.
    pub fn is_in_transaction(&self) -> bool {
        !self.is_unusable
            && self
                .checked_out
                .as_ref()
                .is_some_and(|(connection, _)| connection.is_in_transaction())
    }

    /// Whether the database has answered every request.
    pub fn is_sound(&mut self) -> bool {
        !self.is_unusable && !self.connection().is_broken()
    }

    /// Has the connection closed after this use, so that its settings may be changed.
    pub fn close_after_use(&mut self) {
        self.is_unusable = true;
    }

    /// Raises the time limit of each statement to that of a whole start.
    pub fn allow_start_time(&mut self) {
        let time = self.pool.policy.limits.start_time;
        self.limit = (time != Duration::MAX).then_some((time, "start-time"));
    }

    pub async fn run(&mut self, request: Request) -> Result<Table, SqlError> {
        using!(self.run(request))
    }

    pub async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError> {
        using!(self.describe(text))
    }

    pub async fn check(&mut self, request: Request) -> Result<Description, SqlError> {
        using!(self.check(request))
    }

    pub async fn reset_settings(&mut self) -> Result<(), SqlError> {
        using!(self.reset_settings())
    }

    pub async fn migrate(&mut self, text: impl Into<String>) -> Result<(), SqlError> {
        using!(self.migrate(text.into()))
    }

    pub async fn control(&mut self, text: impl Into<String>) -> Result<(), SqlError> {
        using!(self.control(text.into()))
    }

    pub async fn begin(&mut self, isolation: Isolation, is_read_only: bool) -> Result<(), SqlError> {
        using!(self.begin(isolation, is_read_only))
    }

    pub async fn end(&mut self, commits: bool) -> Result<(), SqlError> {
        using!(self.end(commits))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((connection, mut held)) = self.checked_out.take() else {
            return;
        };
        // The server has refused a write. Its name may lead to another server by now, as it does after a failover.
        if connection.is_read_only() && connection.is_broken() {
            self.pool.close_standby_connections();
        }
        if !self.is_unusable && !connection.is_broken() && !connection.is_in_transaction() {
            self.pool.idle.lock().push((connection, Instant::now()));
        } else {
            held.detach();
            self.pool.policy.try_spawn(async move {
                connection.close().await;
                drop(held);
            });
        }
    }
}
