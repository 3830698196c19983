//! Concurrent reads outside transactions share connections.
//!
//! A worker holds one of the pool's connections, and sends all reads that have queued up as one batch. The server then
//! wakes once and writes once for all of them. Only a statement that reads plain tables and has been quick takes part,
//! so it can always be run again. That is the answer to anything unusual: if a batch stalls, fails or returns too much,
//! its reads go back to their callers, who run them on connections of their own. Errors, time-outs and cancellation
//! therefore work as they do without a pipeline.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

use super::errors::Failed;
use super::pace::MAX_SHARED_BYTES;
use super::plan::Plan;
use super::{Postgres, Server};
use crate::connection::Request;
use crate::pool::{Lease, Pool};
use crate::table::Table;
use crate::value::{ErrorKind, SqlError};
use wasmboot_core::context::Caller;

const MAX_BATCH: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// If the oldest read has been queued for longer, another worker starts.
const MAX_QUEUE_TIME: Duration = Duration::from_millis(2);
/// For each such part of the round trip, one more read gets its own connection before any waits for a batch.
const WAIT_WORTH_A_CONNECTION: Duration = Duration::from_micros(200);
/// The last worker waits this long for more reads.
const LINGER_TIME: Duration = Duration::from_millis(2);
/// A worker ends after so many batches of one read in a row.
const MAX_SINGLE_BATCHES: u32 = 8;
/// While calls wait for a connection, a worker keeps its own for this long.
const TIME_SLICE: Duration = Duration::from_millis(10);
/// A batch that has stalled may still finish within this time, which saves its connection. It is well below the
/// server's `deadlock_timeout`, so the locks that a batch holds make no migration fail.
const GRACE_TIME: Duration = Duration::from_millis(200);
/// How often a read is queued before it takes a connection of its own.
const MAX_ATTEMPTS: usize = 3;

#[derive(Default)]
pub(super) struct Pipeline {
    state: Mutex<State>,
    has_work: Notify,
    has_worker: Notify,
}

#[derive(Default)]
struct State {
    /// This is empty unless there is a worker.
    queue: VecDeque<Job>,
    workers: usize,
    idle_workers: usize,
    /// How many reads that could share a batch are running on their own connections.
    direct_reads: usize,
    latest_start: Option<Instant>,
}

struct Job {
    plan: Arc<Plan>,
    request: Request,
    queued: Instant,
    reply: oneshot::Sender<Reply>,
}

enum Reply {
    Rows(Table),
    /// The read has failed in its batch, or no batch can take it.
    RunAlone(Request),
    /// Its worker has ended without a result for it.
    Retry(Request),
}

/// What has become of a statement outside a transaction.
pub(crate) enum Route<'a> {
    Answered(Table),
    /// It must run on a connection of its own.
    Direct(Request, Option<DirectRead<'a>>),
}

/// Counts as a concurrent read until it is dropped.
pub(crate) struct DirectRead<'a>(&'a Pipeline);

/// Counts as a worker until it is dropped.
struct Worker(Arc<Server>);

impl State {
    fn has_prompt_worker(&self, now: Instant) -> bool {
        let is_long_ago = |time: Instant| now.saturating_duration_since(time) > MAX_QUEUE_TIME;
        let is_overdue = self.queue.front().is_some_and(|oldest| is_long_ago(oldest.queued));
        self.workers > 0 && !(is_overdue && self.latest_start.is_none_or(is_long_ago))
    }
}

impl Pipeline {
    /// Queues a job if `accepts` says so, and otherwise returns it.
    fn offer(&self, job: Job, accepts: impl FnOnce(&mut State) -> bool) -> Option<Job> {
        let mut state = self.state.lock();
        if !accepts(&mut state) {
            return Some(job);
        }
        let is_awaited = state.idle_workers > 0 && state.queue.is_empty();
        state.queue.push_back(job);
        drop(state);
        if is_awaited {
            self.has_work.notify_one();
        }
        None
    }

    /// Moves the oldest jobs to `batch`, and drops those whose callers have gone.
    fn take(&self, batch: &mut Vec<Job>) {
        let mut state = self.state.lock();
        while batch.len() < MAX_BATCH
            && let Some(job) = state.queue.pop_front()
        {
            if !job.reply.is_closed() {
                batch.push(job);
            }
        }
    }

    /// Returns `false` if the worker is not needed any more.
    async fn wait_for_work(&self) -> bool {
        {
            let mut state = self.state.lock();
            if !state.queue.is_empty() || state.workers > 1 {
                return !state.queue.is_empty();
            }
            state.idle_workers += 1;
        }
        let is_woken = timeout(LINGER_TIME, self.has_work.notified()).await.is_ok();
        self.state.lock().idle_workers -= 1;
        is_woken
    }
}

impl Server {
    /// Runs a statement in a batch if it can share one, and if other reads are running.
    pub(crate) async fn route(
        self: &Arc<Self>,
        pool: &Arc<Pool>,
        caller: &Caller,
        mut request: Request,
    ) -> Result<Route<'_>, SqlError> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(plan) = self.plan_for_sharing(&request) else {
                break;
            };
            let has_worker = self.pipeline.has_worker.notified();
            let now = Instant::now();
            let (reply, answer) = oneshot::channel();
            let job = Job {
                plan,
                request,
                queued: now,
                reply,
            };
            let own_connections = (self.round_trip.get().as_micros() / WAIT_WORTH_A_CONNECTION.as_micros()) as usize;
            let mut is_direct = false;
            let refused = self.pipeline.offer(job, |state| {
                let in_use = state.direct_reads + state.workers;
                is_direct = state.idle_workers == 0 && in_use < own_connections.min(pool.size() - 1).max(1);
                state.direct_reads += usize::from(is_direct);
                !is_direct && (state.has_prompt_worker(now) || (state.workers > 0 && pool.is_exhausted()))
            });
            let refused = match refused {
                Some(job) if is_direct => return Ok(Route::Direct(job.request, Some(DirectRead(&self.pipeline)))),
                Some(job) => Box::pin(self.find_worker(pool, caller, job, has_worker)).await?,
                None => None,
            };
            let reply = match refused {
                Some(reply) => reply,
                None => (answer.await).map_err(|_| ErrorKind::Unavailable.because("the application is stopping"))?,
            };
            request = match reply {
                Reply::Rows(table) => return Ok(Route::Answered(table)),
                Reply::RunAlone(request) => return Ok(Route::Direct(request, None)),
                Reply::Retry(request) => request,
            };
        }
        Ok(Route::Direct(request, None))
    }

    fn plan_for_sharing(&self, request: &Request) -> Option<Arc<Plan>> {
        if request.may_write || request.size() > MAX_REQUEST_BYTES {
            return None;
        }
        let plan = self.plans.get(&request.text)?;
        let is_quick = plan.pace.as_ref().is_some_and(|pace| pace.is_quick());
        (is_quick && plan.fits_request(request) && plan.validate(request).is_ok()).then_some(plan)
    }

    /// Waits for a connection and starts a worker on it, unless another call starts one first. The wait is the caller's
    /// own, so that the search for deadlocks sees it. Returns a reply if the job has not been queued.
    async fn find_worker(
        self: &Arc<Self>,
        pool: &Arc<Pool>,
        caller: &Caller,
        job: Job,
        has_worker: impl Future<Output = ()>,
    ) -> Result<Option<Reply>, SqlError> {
        let pipeline = &self.pipeline;
        let admission = tokio::select! {
            biased;
            () = has_worker => {
                let refused = pipeline.offer(job, |state| state.workers > 0);
                return Ok(refused.map(|job| Reply::Retry(job.request)));
            }
            admission = pool.admit(caller) => admission?,
        };
        let mut lease = pool.lease(admission, false).await?;
        // A worker would stay on a standby when the primary is back, and its reads would miss their callers' writes.
        if self.prefers_the_primary() && lease.connection().is_read_only() {
            return Ok(Some(Reply::RunAlone(job.request)));
        }
        let now = Instant::now();
        let mut starts = false;
        pipeline.offer(job, |state| {
            starts = !state.has_prompt_worker(now);
            if starts {
                state.workers += 1;
                state.latest_start = Some(now);
            }
            true
        });
        if starts {
            lease.detach();
            self.policy.spawn(Worker(self.clone()).run(pool.clone(), lease));
            pipeline.has_worker.notify_waiters();
        }
        Ok(None)
    }
}

impl Worker {
    async fn run(self, pool: Arc<Pool>, mut lease: Lease) {
        let server = self.0.clone();
        let Some(postgres) = (lease.connection() as &mut dyn Any).downcast_mut::<Postgres>() else {
            return;
        };
        let started = Instant::now();
        let mut batch = Vec::new();
        let mut tables = Vec::new();
        let mut single_batches = 0;
        while single_batches < MAX_SINGLE_BATCHES {
            // The tasks that are ready run first, so that their reads join this batch.
            tokio::task::yield_now().await;
            server.pipeline.take(&mut batch);
            if batch.is_empty() {
                if pool.has_waiters() || !server.pipeline.wait_for_work().await {
                    return;
                }
                continue;
            }
            single_batches = if batch.len() == 1 { single_batches + 1 } else { 0 };

            let began = Instant::now();
            let limit = server.round_trip.stall_limit();
            let outcome = timeout(limit, postgres.read_batch(&batch, &mut tables)).await;
            let took = began.elapsed();
            server.round_trip.note(took);
            if took > limit / 2 + server.round_trip.get() {
                for pace in batch.iter().filter_map(|job| job.plan.pace.as_ref()) {
                    pace.doubt();
                }
            }
            if !matches!(outcome, Ok(Ok(()))) {
                // No read may queue behind this connection again.
                drop(self);
                hand_back(batch, tables.len());
                drop(tables);
                _ = timeout(GRACE_TIME, postgres.abandon_batch()).await;
                return;
            }
            for (job, table) in batch.drain(..).zip(tables.drain(..)) {
                _ = job.reply.send(Reply::Rows(table));
            }
            if pool.has_waiters() && began + took > started + TIME_SLICE {
                return;
            }
        }
    }
}

/// Returns all reads of a failed batch to their callers, since a serializable read is valid only once it has committed.
/// `suspect` is the index of the first that got no rows, which may be the cause.
fn hand_back(batch: Vec<Job>, suspect: usize) {
    for (at, job) in batch.into_iter().enumerate() {
        let reply = if at == suspect { Reply::RunAlone } else { Reply::Retry };
        _ = job.reply.send(reply(job.request));
    }
}

impl Postgres {
    /// Adds a table for each read, up to the first that fails. The transaction is read-only, since a migration may
    /// have put code behind a name that was a plain table.
    async fn read_batch(&mut self, batch: &[Job], tables: &mut Vec<Table>) -> Result<(), Failed> {
        let client = &mut self.client;
        client.limit_prepared()?;
        client.queue_command("begin read only")?;
        for job in batch {
            job.plan.queue(client, &job.request)?;
        }
        client.queue_command("commit")?;
        client.queue_sync();

        client.read_command().await?;
        for job in batch {
            let max_bytes = job.request.max_bytes.map(|own| own.min(MAX_SHARED_BYTES));
            tables.push(job.plan.read(client, max_bytes, &self.server.policy).await?);
        }
        client.finish(Ok(())).await
    }

    /// Unless this succeeds, the connection counts as broken, and closing it cancels its statement.
    async fn abandon_batch(&mut self) -> Result<(), Failed> {
        if self.client.is_lost() {
            return Ok(());
        }
        self.client.drain().await?;
        if self.client.is_in_transaction() {
            self.client.execute("rollback").await?;
        }
        Ok(())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let mut state = self.0.pipeline.state.lock();
        state.workers -= 1;
        if state.workers > 0 {
            return;
        }
        let orphans = std::mem::take(&mut state.queue);
        drop(state);
        for job in orphans {
            _ = job.reply.send(Reply::Retry(job.request));
        }
    }
}

impl Drop for DirectRead<'_> {
    fn drop(&mut self) {
        self.0.state.lock().direct_reads -= 1;
    }
}
