//! A connection to PostgreSQL, through tokio-postgres: its transactions, and what each statement runs in.

mod arrays;
mod effects;
mod errors;
mod metered;
mod plan;
mod pooler;
mod preparer;
mod server;
mod session;
mod temporary;
mod tls;
mod types;
mod typing;
mod url;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::maybe_done;
pub(super) use server::Server;
use tokio::task::JoinHandle;
use tokio_postgres::Client;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::{BackendPid, Connection, Description, Request};
use super::value::{Column, ErrorKind, SqlError, Table, too_many_rows};
use crate::transaction::Isolation;
use effects::Effects;
use errors::{Cause, Failed};
use plan::Plan;
use preparer::Preparer;
use session::{BeginStatements, Reset, Session};
use wasmboot_config::policy::Policy;

const MAX_PLANS: usize = 256;
/// How long to wait for a server that may have disappeared without closing the connection.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

struct Postgres {
    client: Client,
    /// The task that reads and writes the socket.
    driver: JoinHandle<()>,
    tls: MakeRustlsConnect,
    /// This is set if the policy limits the size of values.
    meter: Option<Arc<metered::Meter>>,
    session: Session,
    policy: Arc<Policy>,
    /// The database's name, if it is a temporary one.
    temporary_database: Option<String>,
    plans: HashMap<Arc<str>, Plan>,
    transaction: Option<Transaction>,
    /// The reset that the statements so far require.
    needed_reset: Reset,
    is_busy: bool,
    is_broken: bool,
    is_in_doubt: bool,
}

#[derive(Default)]
struct Transaction {
    is_read_only: bool,
    /// Whether the savepoint of the latest statement is still to be released.
    has_savepoint: bool,
    /// The statements that began it. They are remembered while it has done nothing, and so would lose nothing by
    /// beginning again.
    restart: Option<String>,
}

impl Transaction {
    fn after_release(&mut self, text: &str) -> String {
        if std::mem::take(&mut self.has_savepoint) {
            format!("release savepoint wasmboot_statement; {text}")
        } else {
            text.to_owned()
        }
    }
}

impl Postgres {
    fn new(
        client: Client,
        driver: JoinHandle<()>,
        tls: MakeRustlsConnect,
        meter: Option<Arc<metered::Meter>>,
        session: Session,
        policy: Arc<Policy>,
    ) -> Self {
        Self {
            client,
            driver,
            tls,
            meter,
            session,
            policy,
            temporary_database: None,
            plans: HashMap::new(),
            transaction: None,
            needed_reset: Reset::None,
            is_busy: false,
            is_broken: false,
            is_in_doubt: false,
        }
    }

    fn begin_statement(&mut self) {
        self.is_busy = true;
        if let Some(meter) = &self.meter {
            meter.begin_statement();
        }
    }

    fn finish_statement<T>(&mut self, outcome: Result<T, SqlError>) -> Result<T, SqlError> {
        if self.meter.as_ref().is_some_and(|meter| meter.is_exceeded()) {
            self.is_broken = true;
            return outcome.map_err(|_| too_many_rows("`tenants.limits.value-size`"));
        }
        self.is_busy = false;
        self.is_broken |= outcome
            .as_ref()
            .is_err_and(|error| error.kind == ErrorKind::Unavailable);
        outcome
    }

    /// Returns the text to send in place of a statement that would reach beyond a temporary database.
    fn confine(&self, text: &str) -> Result<Option<String>, SqlError> {
        (self.temporary_database.as_ref()).map_or(Ok(None), |name| temporary::confine(text, name))
    }

    fn cache_plan(&mut self, request: &Request, plan: Option<Plan>) {
        if self.plans.len() >= MAX_PLANS {
            self.plans.clear();
        }
        if request.text.len() <= self.policy.caps.cached_statement_bytes {
            self.plans.extend(plan.map(|plan| (request.text.clone(), plan)));
        }
    }

    /// Runs a statement once. `plan` holds the cached plan, if there is one, and afterwards the plan to cache.
    async fn attempt(&mut self, request: &Request, plan: &mut Option<Plan>) -> Result<Table, Failed> {
        if self.transaction.is_some() {
            return self.attempt_in_transaction(request, plan).await;
        }
        if self.session.is_pooled() {
            // Only a transaction keeps the same connection to the server from one message to the next.
            let BeginStatements { first, again } = self.session.begin_statements("begin");
            let undo = format!("rollback; {again}");
            let outcome = self.attempt_after(Some(first), &undo, request, plan).await;
            return self.end_implicit_transaction(outcome, plan.as_ref()).await;
        }
        let mut preparer = Preparer::new(&self.client, &mut self.session, None);
        let (plan, statement) = Plan::prepare(plan, &mut preparer, request).await?;
        plan.validate(request)?;
        self.needed_reset = self.needed_reset.max(plan.reset(request));
        if plan.may_be_refused_afterwards(request) {
            let executing = plan.execute(&self.client, statement, request, &self.policy);
            let (begun, outcome) = tokio::join!(biased; self.client.batch_execute("begin"), executing);
            self.is_broken |= begun.is_err();
            return self.end_implicit_transaction(outcome, Some(plan)).await;
        }
        self.is_in_doubt = plan.effects == Effects::Writes;
        let executing = plan.execute(&self.client, statement, request, &self.policy);
        let reset = self.session.reset(std::mem::take(&mut self.needed_reset));
        let outcome = if !reset.is_empty() {
            let (outcome, is_reset) = execute_and_reset(executing, &self.client, reset).await;
            self.is_broken |= !is_reset;
            outcome
        } else {
            executing.await
        };
        self.is_in_doubt &= matches!(outcome, Err(Failed(_, Cause::Lost | Cause::CutOff)));
        outcome
    }

    /// Ends the transaction that was begun for a single statement.
    async fn end_implicit_transaction(
        &mut self,
        outcome: Result<Table, Failed>,
        plan: Option<&Plan>,
    ) -> Result<Table, Failed> {
        self.transaction = None;
        // The connection will be closed, which rolls the transaction back.
        if self.is_broken || matches!(outcome, Err(Failed(_, Cause::CutOff | Cause::Lost))) {
            self.is_broken = true;
            return outcome.and_then(|_| {
                Err(Failed(
                    ErrorKind::Unavailable.because("its connection broke"),
                    Cause::Other,
                ))
            });
        }
        // The meter must not count the reply to the commit as more rows.
        self.begin_statement();
        self.is_in_doubt = outcome.is_ok() && plan.is_some_and(|plan| plan.effects == Effects::Writes);
        let ended = self.close_transaction(outcome.is_ok()).await;
        self.is_in_doubt &= matches!(ended, Err(Failed(_, Cause::Lost)));
        outcome.and_then(|table| ended.map(|()| table))
    }

    /// PostgreSQL aborts a whole transaction at its first error, while SQLite lets it continue. A savepoint confines
    /// the error to the statement, and costs no round trip because it is sent with the statement. The first statement
    /// usually needs none: if it fails, the transaction begins again.
    async fn attempt_in_transaction(&mut self, request: &Request, plan: &mut Option<Plan>) -> Result<Table, Failed> {
        let (savepoint, undo) = self.savepoint();
        let outcome = self.attempt_after(savepoint, &undo, request, plan).await;
        let is_lost = |Failed(error, cause): &Failed| {
            *cause != Cause::Locked && [ErrorKind::Contention, ErrorKind::Unavailable].contains(&error.kind)
        };
        self.is_broken = self.is_broken
            || outcome.as_ref().is_err_and(is_lost)
            || (outcome.is_err() && self.client.batch_execute(&undo).await.is_err());
        outcome
    }

    /// Runs a statement in a transaction. `savepoint` is sent together with it, and `undo` rolls back to that point.
    async fn attempt_after(
        &mut self,
        savepoint: Option<String>,
        undo: &str,
        request: &Request,
        plan: &mut Option<Plan>,
    ) -> Result<Table, Failed> {
        let process = self.session.process.clone();
        let saving = async {
            match savepoint {
                Some(savepoint) => session::send(&self.client, &savepoint, &process).await.is_ok(),
                None => true,
            }
        };
        let running = async {
            let mut preparer = Preparer::new(&self.client, &mut self.session, Some(undo));
            let (plan, statement) = Plan::prepare(plan, &mut preparer, request).await?;
            plan.validate(request)?;
            self.needed_reset = self.needed_reset.max(plan.reset(request));
            plan.execute(&self.client, statement, request, &self.policy).await
        };
        let (has_saved, outcome) = tokio::join!(biased; saving, running);
        self.is_broken |= !has_saved;
        outcome
    }

    /// Returns what to send before the next statement of a transaction, and what undoes that statement.
    fn savepoint(&mut self) -> (Option<String>, String) {
        let transaction = self.transaction.get_or_insert_default();
        // After an error, `rollback and chain` would forget the isolation level, and `read only`.
        if let Some(begin) = transaction.restart.take() {
            return (None, format!("rollback; {begin}"));
        }
        let savepoint = transaction.after_release("savepoint wasmboot_statement");
        transaction.has_savepoint = true;
        (Some(savepoint), "rollback to savepoint wasmboot_statement".to_owned())
    }

    async fn open_transaction(&mut self, begin: &str, may_begin_again: bool) -> Result<(), Failed> {
        let BeginStatements { first, again } = self.session.begin_statements(begin);
        let begun = session::send(&self.client, &first, &self.session.process).await;
        self.is_broken |= begun.is_err();
        begun?;
        self.transaction = Some(Transaction {
            restart: Some(again).filter(|_| may_begin_again),
            ..Transaction::default()
        });
        Ok(())
    }

    async fn close_transaction(&mut self, commits: bool) -> Result<(), Failed> {
        self.transaction = None;
        let reset = std::mem::take(&mut self.needed_reset);
        let (outcome, is_clean) = self.session.end_transaction(&self.client, commits, reset).await;
        self.is_broken |= !is_clean;
        Ok(outcome?)
    }

    /// Lets `work` prepare statements. Unless a transaction is open, it does so in one that is rolled back.
    async fn inspect<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Preparer<'_>) -> Result<T, Failed>,
    ) -> Result<T, SqlError> {
        self.begin_statement();
        let outcome = async {
            let is_own = self.transaction.is_none();
            if is_own {
                self.open_transaction("begin", true).await?;
            }
            let (savepoint, undo) = self.savepoint();
            if let Some(savepoint) = savepoint {
                self.client.batch_execute(&savepoint).await?;
            }
            let outcome = work(&mut Preparer::new(&self.client, &mut self.session, Some(&undo))).await;
            if is_own {
                self.close_transaction(false).await?;
            }
            outcome
        };
        let outcome = outcome.await;
        self.finish_statement(outcome.map_err(|Failed(error, _)| error))
    }
}

/// Sends the reset right behind the statement, so that it costs no round trip. Also returns whether the reset has
/// succeeded.
async fn execute_and_reset(
    executing: impl Future<Output = Result<Table, Failed>>,
    client: &Client,
    reset: &str,
) -> (Result<Table, Failed>, bool) {
    let mut reset = std::pin::pin!(maybe_done(client.batch_execute(reset)));
    let meanwhile = async {
        reset.as_mut().await;
        std::future::pending().await
    };
    let outcome = tokio::select! {
        biased;
        outcome = executing => outcome,
        never = meanwhile => never,
    };
    // After a cut-off, the reset would wait for all the remaining rows.
    if !matches!(outcome, Err(Failed(_, Cause::CutOff))) {
        reset.as_mut().await;
    }
    (outcome, matches!(reset.take_output(), Some(Ok(()))))
}

#[async_trait]
impl Connection for Postgres {
    async fn run(&mut self, mut request: Request) -> Result<Table, SqlError> {
        if let Some(text) = self.confine(&request.text)? {
            request.text = text.into();
        }
        self.begin_statement();
        let mut plan = self.plans.remove(&request.text);
        let is_planned = plan.as_ref().is_some_and(|plan| plan.fits_request(&request));
        let mut outcome = self.attempt(&request, &mut plan).await;
        // A cached plan must never be why a statement fails, and the schema may have changed since it was made.
        if is_planned && !self.is_broken && matches!(outcome, Err(Failed(_, Cause::Stale))) {
            plan = None;
            outcome = self.attempt(&request, &mut plan).await;
        }
        self.cache_plan(&request, plan);

        let cause = outcome.as_ref().err().map(|Failed(_, cause)| *cause);
        let is_still_running = self.transaction.is_none() && cause == Some(Cause::CutOff);
        let outcome = self.finish_statement(outcome.map_err(|Failed(error, _)| error));
        self.is_busy |= is_still_running;
        self.is_broken |= is_still_running;
        if cause == Some(Cause::ReadOnly) && !self.transaction.as_ref().is_some_and(|open| open.is_read_only) {
            self.session.is_read_only = true;
            self.is_broken = true;
        }
        outcome
    }

    async fn describe(&mut self, text: Arc<str>) -> Result<Vec<Column>, SqlError> {
        self.inspect(async |preparer| {
            let statement = preparer.prepare(&text, &[]).await?;
            Ok(statement.columns().iter().map(types::describe).collect())
        })
        .await
    }

    async fn check(&mut self, request: Request) -> Result<Description, SqlError> {
        let (plan, description) = self
            .inspect(async |preparer| Plan::check(preparer, &request).await)
            .await?;
        self.cache_plan(&request, Some(plan));
        Ok(description)
    }

    async fn control(&mut self, text: String) -> Result<(), SqlError> {
        self.begin_statement();
        let text = match &mut self.transaction {
            Some(transaction) => {
                transaction.restart = None;
                transaction.after_release(&text)
            }
            None => text,
        };
        let outcome = self.client.batch_execute(&text).await;
        // The server has aborted the transaction, and a COMMIT would roll it back without any error.
        self.is_broken |= outcome.is_err() && self.transaction.is_some();
        self.finish_statement(outcome.map_err(Into::into))
    }

    async fn migrate(&mut self, text: String) -> Result<(), SqlError> {
        self.needed_reset = Reset::Thorough;
        self.control(self.confine(&text)?.unwrap_or(text)).await
    }

    async fn reset_settings(&mut self) -> Result<(), SqlError> {
        self.control(self.session.reset_settings()).await
    }

    async fn begin(&mut self, isolation: Isolation, is_read_only: bool) -> Result<(), SqlError> {
        let level = match isolation {
            Isolation::Default => "",
            Isolation::ReadUncommitted => " isolation level read uncommitted",
            Isolation::ReadCommitted => " isolation level read committed",
            Isolation::RepeatableRead => " isolation level repeatable read",
            Isolation::Serializable => " isolation level serializable",
        };
        let begin = format!("begin{level}{}", if is_read_only { " read only" } else { "" });
        // At the stricter levels, the snapshot that a failed statement has seen must stay in force.
        let may_begin_again = !matches!(isolation, Isolation::RepeatableRead | Isolation::Serializable);
        self.begin_statement();
        let outcome = self.open_transaction(&begin, may_begin_again).await;
        if let Some(transaction) = &mut self.transaction {
            transaction.is_read_only = is_read_only;
        }
        self.finish_statement(outcome.map_err(|Failed(error, _)| error))
    }

    async fn end(&mut self, commits: bool) -> Result<(), SqlError> {
        self.begin_statement();
        let outcome = self.close_transaction(commits).await;
        self.finish_statement(outcome.map_err(|Failed(error, _)| error))
    }

    fn is_in_transaction(&self) -> bool {
        self.transaction.is_some() && !self.is_broken()
    }

    fn is_broken(&self) -> bool {
        self.is_broken || self.client.is_closed()
    }

    fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    fn is_read_only(&self) -> bool {
        self.session.is_read_only
    }

    async fn is_alive(&mut self) -> bool {
        matches!(
            tokio::time::timeout(RESPONSE_TIMEOUT, self.client.check_connection()).await,
            Ok(Ok(()))
        )
    }

    fn process(&self) -> Option<BackendPid> {
        Some(self.session.process.clone())
    }

    /// The server notices a closed socket only when it next uses it, so a statement is cancelled first.
    async fn close(self: Box<Self>) {
        let Self {
            client,
            mut driver,
            tls,
            meter,
            session,
            is_busy,
            ..
        } = *self;
        let token = client.cancel_token();
        drop(client);
        let closing = async {
            match meter {
                // PgBouncer 1.18 crashes if the sender of a cancellation hangs up at once, as the driver does. A pooler
                // closes its own connection anyway, which the server then notices.
                _ if !is_busy || session.is_pooled() => {}
                None => _ = token.cancel_query(tls).await,
                Some(meter) => {
                    if let Ok((socket, tls)) = meter.connect(tls).await {
                        _ = token.cancel_query_raw(socket, tls).await;
                    }
                }
            }
            _ = (&mut driver).await;
        };
        if tokio::time::timeout(RESPONSE_TIMEOUT, closing).await.is_err() {
            driver.abort();
        }
    }
}
