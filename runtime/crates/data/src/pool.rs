//! Lends connections, and takes back only those that are in a known state.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::connection::{Connection, Connector, Description, Request};
use super::value::{Column, ErrorKind, SqlError, Table};
use wasmboot_config::environment;
use wasmboot_config::tenancy::{self, Bounds};
use wasmboot_core::context::{Caller, Gate, Held, Shut, deadline_after, lock, until};
use wasmboot_core::plan::advice::Isolation;
use wasmboot_starters::breaker::Breaker;

/// A connection that has been idle for longer is tried before it is lent, since its server may be gone.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    /// Such as "the write lock of the data source `default`".
    name: Arc<str>,
    /// What would mend a wait that cannot end.
    remedy: &'static str,
    gate: Arc<Gate>,
    timeout: environment::Duration,
    connector: Box<dyn Connector>,
    breaker: Breaker<SqlError>,
    /// A tenant's.
    bounds: Option<Arc<Bounds>>,
    /// The most recently used last.
    idle: Mutex<Vec<(Box<dyn Connection>, Instant)>>,
}

/// The sole use of a connection. One that is dropped in a statement or a transaction is closed, which rolls that back.
pub(super) struct Lease {
    pool: Arc<Pool>,
    /// Taken only when it is dropped.
    lent: Option<(Box<dyn Connection>, Held)>,
    is_unfit: bool,
    /// How long a tenant's statement may take, and the key that says so.
    limit: Option<(Duration, &'static str)>,
}

impl Pool {
    pub fn new(
        name: String,
        remedy: &'static str,
        size: usize,
        timeout: environment::Duration,
        connector: impl Connector + 'static,
    ) -> Arc<Self> {
        let name = name.into();
        Arc::new(Self {
            gate: Gate::new(&name, size),
            name,
            remedy,
            timeout,
            connector: Box::new(connector),
            breaker: Breaker::default(),
            bounds: tenancy::current().map(|tenancy| tenancy.account.bounds.clone()),
            idle: Mutex::default(),
        })
    }

    pub async fn lend(self: &Arc<Self>, caller: &Caller, may_write: bool) -> Result<Lease, SqlError> {
        let deadline = deadline_after(self.timeout).into_iter().chain(caller.deadline).min();
        let late = |what: &str| {
            ErrorKind::Unavailable.because(format!(
                "{} {what} in time; its `pool.timeout` is {}",
                self.name, self.timeout
            ))
        };
        let held = self.gate.enter(caller, deadline).await.map_err(|shut| match shut {
            Shut::Late => late("was not free"),
            Shut::Loop(gates) => self.endless(&gates),
        })?;
        let connection = until(deadline, self.connection(may_write))
            .await
            .ok_or_else(|| late("got no answer"))??;
        Ok(Lease {
            pool: self.clone(),
            lent: Some((connection, held)),
            is_unfit: false,
            limit: self.bounds.as_ref().map(|bounds| (bounds.timeout, "timeout")),
        })
    }

    /// `gates` are those in the loop of waits.
    pub fn endless(&self, gates: &[Arc<str>]) -> SqlError {
        let (name, remedy) = (&self.name, self.remedy);
        ErrorKind::Invalid.because(match gates {
            [] | [_] => format!("it would wait for ever for {name}, which is held by the transactions that led to such calls; {remedy}"),
            _ => format!(
                "it is in a loop of waits that could never end: {} → {name}; make those beans pooled, or their functions transactional",
                gates.join(" → ")
            ),
        })
    }

    async fn connection(&self, may_write: bool) -> Result<Box<dyn Connection>, SqlError> {
        if may_write && self.connector.has_several_servers() {
            self.leave_standbys();
        }
        let next = || lock(&self.idle).pop();
        while let Some((mut connection, since)) = next() {
            if connection.is_broken() {
                continue;
            }
            if since.elapsed() < TRUSTED_FOR || connection.is_alive().await {
                return Ok(connection);
            }
            // The others have been idle for longer still, and each would take as long to fail.
            lock(&self.idle).retain(|(_, theirs)| *theirs > since);
        }
        self.breaker.attempt(self.connector.connect()).await
    }

    /// Closes the idle connections that cannot write, so that the next one is opened to whichever server can by now.
    fn leave_standbys(&self) {
        lock(&self.idle).retain(|(connection, _)| !connection.is_read_only());
    }

    /// How many connections are lent, how many are idle, and how many calls wait for one.
    pub fn usage(&self) -> [usize; 3] {
        [self.gate.occupancy(), lock(&self.idle).len(), self.gate.queue_length()]
    }

    /// It waits a moment for those that are being closed.
    pub async fn close(&self) {
        self.gate.vacated(Some(Instant::now() + Duration::from_secs(2))).await;
        let idle = std::mem::take(&mut *lock(&self.idle));
        for (connection, _) in idle {
            connection.close().await;
        }
        self.connector.close().await;
    }
}

/// Does something with the connection, which is unfit until that has ended.
macro_rules! using {
    ($lease:ident.$($work:tt)*) => {{
        let was_unfit = std::mem::replace(&mut $lease.is_unfit, true);
        let outcome = in_time($lease.limit, $lease.connection().$($work)*).await?;
        $lease.is_unfit = was_unfit;
        outcome
    }};
}

/// The error is that it was cut short.
async fn in_time<T>(limit: Option<(Duration, &str)>, work: impl Future<Output = T>) -> Result<T, SqlError> {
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
        &mut *self.lent.as_mut().expect("it is taken only on drop").0
    }

    /// Whether it is in a transaction that can go on.
    pub fn is_in_transaction(&self) -> bool {
        !self.is_unfit
            && self
                .lent
                .as_ref()
                .is_some_and(|(connection, _)| connection.is_in_transaction())
    }

    /// Whether all that it was asked to do has been answered.
    pub fn is_sound(&mut self) -> bool {
        !self.is_unfit && !self.connection().is_broken()
    }

    /// It is closed after this use, so its settings may be changed.
    pub fn retire(&mut self) {
        self.is_unfit = true;
    }

    /// Gives each statement of a tenant's the time of a whole start.
    pub fn allow_start_time(&mut self) {
        self.limit = self
            .pool
            .bounds
            .as_ref()
            .map(|bounds| (bounds.start_time, "start-time"));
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
        let Some((connection, mut held)) = self.lent.take() else {
            return;
        };
        // It has refused a write. One name may lead to another server by now, as it does after a failover.
        if connection.is_read_only() && connection.is_broken() {
            self.pool.leave_standbys();
        }
        if !self.is_unfit && !connection.is_broken() && !connection.is_in_transaction() {
            lock(&self.pool.idle).push((connection, Instant::now()));
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            held.disown();
            runtime.spawn(tenancy::inherit(async move {
                connection.close().await;
                drop(held);
            }));
        }
    }
}
