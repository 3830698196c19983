//! A pool of connections, which takes back only those that are in a known state.
//!
//! It is behind the same `Gate` as beans' instances, and that is why it is not a library's pool: one search finds a
//! deadlock through singletons, pools and SQLite's writer.

use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::ThreadId;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::{Connection, Connector, Description, Request};
use super::table::Table;
use super::value::{Column, ErrorKind, SqlError};
use crate::transaction::Isolation;
use wasmboot_config::environment;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{AcquireError, Caller, Gate, Permit, deadline_after, until};
use wasmboot_starters::breaker::CircuitBreaker;

/// A connection that has been idle for longer is checked before it is used, since its server may be gone.
const MAX_UNCHECKED_IDLE_TIME: Duration = Duration::from_secs(1);
/// However often a busy pool's health is asked for, it opens at most one more connection in this time.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

thread_local! {
    static THREAD: ThreadId = std::thread::current().id();
}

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
    size: usize,
    /// The most recently used connection is last.
    idle: Mutex<Vec<Idle>>,
    /// How often the connections to standbys have been closed. It changes only while `idle` is locked.
    standby_closings: AtomicU64,
    /// When the database was last probed, and the outcome.
    latest_probe: tokio::sync::Mutex<Option<(Instant, Result<(), SqlError>)>>,
}

struct Idle {
    connection: Box<dyn Connection>,
    since: Instant,
    /// The thread that has last read inline with it, and so has its memory in its processor's cache.
    thread: Option<ThreadId>,
}

/// The right to one of a pool's connections, which may still have to be opened.
pub(super) struct Admission {
    permit: Permit,
    deadline: Option<Instant>,
}

/// Exclusive use of a connection. If it is dropped during a statement or a transaction, the connection is closed, which
/// rolls that back.
pub(super) struct Lease {
    pool: Arc<Pool>,
    /// This is `None` only while the lease is dropped.
    checked_out: Option<(Box<dyn Connection>, Permit)>,
    is_unusable: bool,
    /// The pool's count from before the connection was taken or opened.
    standby_closings: u64,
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
            size,
            idle: Mutex::default(),
            standby_closings: AtomicU64::new(0),
            latest_probe: Default::default(),
        })
    }

    pub async fn acquire(self: &Arc<Self>, caller: &Caller, may_write: bool) -> Result<Lease, SqlError> {
        let admission = self.admit(caller).await?;
        self.lease(admission, may_write).await
    }

    /// Waits until fewer than all connections are in use.
    pub async fn admit(&self, caller: &Caller) -> Result<Admission, SqlError> {
        let deadline = self.deadline_for(caller);
        match self.gate.acquire(caller, deadline, &self.policy).await {
            Ok(permit) => Ok(Admission { permit, deadline }),
            Err(AcquireError::TimedOut) => Err(self.timeout_error("was not free")),
            Err(AcquireError::Deadlock(gates)) => Err(self.deadlock_error(&gates)),
        }
    }

    pub fn try_admit(&self, caller: &Caller) -> Option<Admission> {
        Some(Admission {
            permit: self.gate.try_acquire(caller)?,
            deadline: self.deadline_for(caller),
        })
    }

    pub async fn lease(self: &Arc<Self>, admission: Admission, may_write: bool) -> Result<Lease, SqlError> {
        if may_write && self.connector.has_several_servers() {
            self.close_standby_connections();
        }
        let standby_closings = self.standby_closings.load(Ordering::Relaxed);
        let connection = until(admission.deadline, self.connection()).await;
        let connection = connection.ok_or_else(|| self.timeout_error("got no answer"))??;
        Ok(Lease {
            pool: self.clone(),
            checked_out: Some((connection, admission.permit)),
            is_unusable: false,
            standby_closings,
            limit: self.policy.limits.call_timeout().map(|time| (time, "timeout")),
        })
    }

    /// Runs a read on this thread, if there is an idle connection that can do so without a wait.
    pub fn try_inline(&self, caller: &Caller, request: &Request) -> Option<Table> {
        let _permit = self.gate.try_acquire(caller)?;
        let thread = Some(current_thread());
        let mut taken = {
            let mut idle = self.idle.lock();
            let own = idle.iter().rposition(|idle| idle.thread == thread);
            let at = own.or(idle.len().checked_sub(1))?;
            idle.remove(at)
        };
        let table = taken.connection.try_inline(request);
        taken.thread = thread;
        self.idle.lock().push(taken);
        table
    }

    /// Checks that the database answers, without waiting for one of the pool's connections.
    pub async fn probe(&self) -> Result<(), SqlError> {
        let mut latest = self.latest_probe.lock().await;
        match &*latest {
            Some((time, outcome)) if time.elapsed() < PROBE_INTERVAL => outcome.clone(),
            _ => {
                let outcome = self.connector.probe().await;
                *latest = Some((Instant::now(), outcome.clone()));
                outcome
            }
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn is_exhausted(&self) -> bool {
        self.gate.is_full()
    }

    pub fn has_waiters(&self) -> bool {
        self.gate.queue_length() > 0
    }

    fn deadline_for(&self, caller: &Caller) -> Option<Instant> {
        deadline_after(self.timeout).into_iter().chain(caller.deadline()).min()
    }

    fn timeout_error(&self, what: &str) -> SqlError {
        let Self { name, timeout, .. } = self;
        ErrorKind::Unavailable.because(format!("{name} {what} in time; its `pool.timeout` is {timeout}"))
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

    async fn connection(&self) -> Result<Box<dyn Connection>, SqlError> {
        let next = || self.idle.lock().pop();
        while let Some(Idle {
            mut connection, since, ..
        }) = next()
        {
            if connection.has_hung_up() {
                continue;
            }
            if since.elapsed() < MAX_UNCHECKED_IDLE_TIME || connection.is_alive().await {
                return Ok(connection);
            }
            // The older connections have been idle for longer still, and each would take as long to fail.
            self.idle.lock().retain(|idle| idle.since > since);
        }
        Box::pin(self.breaker.attempt(self.connector.connect())).await
    }

    /// Closes the connections that cannot write, so that the next one is opened to the current primary. Those in use are
    /// closed when they come back, since a read on one could miss what has been written meanwhile.
    fn close_standby_connections(&self) {
        let mut idle = self.idle.lock();
        self.standby_closings.fetch_add(1, Ordering::Relaxed);
        idle.retain(|idle| !idle.connection.is_read_only());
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
        for Idle { connection, .. } in idle {
            connection.close().await;
        }
        self.connector.close().await;
    }
}

// It is not inlined, because a guest's stack may have moved to another thread since the previous call.
#[inline(never)]
fn current_thread() -> ThreadId {
    THREAD.with(|id| *id)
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
    Box::pin(tokio::time::timeout(time, work)).await.map_err(|_| {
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

    /// Hands the connection to background work, which waits at no gate.
    pub fn detach(&mut self) {
        if let Some((_, permit)) = &mut self.checked_out {
            permit.detach();
        }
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

    pub async fn complete_schema(&mut self) -> Result<(), SqlError> {
        using!(self.complete_schema())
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
        let mut idle = self.pool.idle.lock();
        let is_outdated =
            connection.is_read_only() && self.standby_closings != self.pool.standby_closings.load(Ordering::Relaxed);
        if !self.is_unusable && !is_outdated && !connection.is_broken() && !connection.is_in_transaction() {
            idle.push(Idle {
                connection,
                since: Instant::now(),
                thread: None,
            });
        } else {
            drop(idle);
            held.detach();
            self.pool.policy.try_spawn(async move {
                connection.close().await;
                drop(held);
            });
        }
    }
}
