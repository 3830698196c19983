//! PostgreSQL, through tokio-postgres. This file has a connection: its transactions, and what each statement runs in.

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

use super::connection::{Connection, Description, Process, Request};
use super::value::{Column, ErrorKind, SqlError, Table, too_many_rows};
use effects::Effects;
use errors::{Cause, Failed};
use plan::Plan;
use preparer::Preparer;
use session::{Beginning, Reset, Session};
use wasmboot_config::tenancy;
use wasmboot_core::plan::advice::Isolation;

const MAX_PLANS: usize = 256;
const LONGEST_KEPT_FOR_A_TENANT: usize = 4096;
/// For a server that may be gone without a word.
const PATIENCE: Duration = Duration::from_secs(2);

struct Postgres {
    client: Client,
    /// The task that does the talking.
    driver: JoinHandle<()>,
    tls: MakeRustlsConnect,
    /// A tenant's.
    meter: Option<Arc<metered::Meter>>,
    session: Session,
    /// Its name, if the database is one.
    temporary_database: Option<String>,
    plans: HashMap<Arc<str>, Plan>,
    transaction: Option<Transaction>,
    /// For what statements may have left on it.
    needed_reset: Reset,
    is_busy: bool,
    is_broken: bool,
    is_in_doubt: bool,
}

#[derive(Default)]
struct Transaction {
    is_read_only: bool,
    /// Whether the savepoint of the latest statement is still to be released.
    has_mark: bool,
    /// How it began, while it has done nothing and would lose nothing by beginning again.
    blank: Option<String>,
}

impl Transaction {
    fn after_release(&mut self, text: &str) -> String {
        if std::mem::take(&mut self.has_mark) {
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
    ) -> Self {
        Self {
            client,
            driver,
            tls,
            meter,
            session,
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
        self.meter.iter().for_each(|meter| meter.begin_statement());
    }

    fn note<T>(&mut self, outcome: Result<T, SqlError>) -> Result<T, SqlError> {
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

    /// What to send in place of a statement, if that would reach beyond a temporary database.
    fn confine(&self, text: &str) -> Result<Option<String>, SqlError> {
        (self.temporary_database.as_ref()).map_or(Ok(None), |name| temporary::confine(text, name))
    }

    fn keep(&mut self, request: &Request, plan: Option<Plan>) {
        if self.plans.len() >= MAX_PLANS {
            self.plans.clear();
        }
        if request.text.len() <= LONGEST_KEPT_FOR_A_TENANT || tenancy::current().is_none() {
            self.plans.extend(plan.map(|plan| (request.text.clone(), plan)));
        }
    }

    /// `plan` is the one to try, if there is one, and afterwards the one to keep.
    async fn attempt(&mut self, request: &Request, plan: &mut Option<Plan>) -> Result<Table, Failed> {
        if self.transaction.is_some() {
            return self.attempt_in_transaction(request, plan).await;
        }
        if self.session.is_pooled() {
            // Only a transaction keeps the same connection to the server from one message to the next.
            let Beginning { first, again } = self.session.beginning("begin");
            let undo = format!("rollback; {again}");
            let outcome = self.attempt_after(Some(first), &undo, request, plan).await;
            return self.conclude(outcome, plan.as_ref()).await;
        }
        let mut preparer = Preparer::new(&self.client, &mut self.session, None);
        let (plan, statement) = Plan::prepare(plan, &mut preparer, request).await?;
        plan.admit(request)?;
        self.needed_reset = self.needed_reset.max(plan.reset(request));
        if plan.may_be_refused_afterwards(request) {
            let executing = plan.execute(&self.client, statement, request);
            let (begun, outcome) = tokio::join!(biased; self.client.batch_execute("begin"), executing);
            self.is_broken |= begun.is_err();
            return self.conclude(outcome, Some(plan)).await;
        }
        self.is_in_doubt = plan.effects == Effects::Writes;
        let executing = plan.execute(&self.client, statement, request);
        let reset = self.session.reset(std::mem::take(&mut self.needed_reset));
        let outcome = if !reset.is_empty() {
            let (outcome, is_reset) = followed_by_a_reset(executing, &self.client, reset).await;
            self.is_broken |= !is_reset;
            outcome
        } else {
            executing.await
        };
        self.is_in_doubt &= matches!(outcome, Err(Failed(_, Cause::Lost | Cause::CutOff)));
        outcome
    }

    /// Ends the transaction that a statement was given for itself.
    async fn conclude(&mut self, outcome: Result<Table, Failed>, plan: Option<&Plan>) -> Result<Table, Failed> {
        self.transaction = None;
        // The connection is closed, which rolls it back.
        if self.is_broken || matches!(outcome, Err(Failed(_, Cause::CutOff | Cause::Lost))) {
            self.is_broken = true;
            return outcome.and_then(|_| {
                Err(Failed(
                    ErrorKind::Unavailable.because("its connection broke"),
                    Cause::Other,
                ))
            });
        }
        // Its answer must not count as more rows.
        self.begin_statement();
        self.is_in_doubt = outcome.is_ok() && plan.is_some_and(|plan| plan.effects == Effects::Writes);
        let ended = self.close_transaction(outcome.is_ok()).await;
        self.is_in_doubt &= matches!(ended, Err(Failed(_, Cause::Lost)));
        outcome.and_then(|table| ended.map(|()| table))
    }

    /// PostgreSQL gives up a whole transaction at its first error. A savepoint, which goes out together with the
    /// statement, confines that to the statement, as it is on SQLite. The first needs none.
    async fn attempt_in_transaction(&mut self, request: &Request, plan: &mut Option<Plan>) -> Result<Table, Failed> {
        let (mark, undo) = self.mark();
        let outcome = self.attempt_after(mark, &undo, request, plan).await;
        let is_lost = |Failed(error, cause): &Failed| {
            *cause != Cause::Locked && [ErrorKind::Contention, ErrorKind::Unavailable].contains(&error.kind)
        };
        self.is_broken = self.is_broken
            || outcome.as_ref().is_err_and(is_lost)
            || (outcome.is_err() && self.client.batch_execute(&undo).await.is_err());
        outcome
    }

    /// In a transaction. `mark` goes out together with the statement, and `undo` leads back to it.
    async fn attempt_after(
        &mut self,
        mark: Option<String>,
        undo: &str,
        request: &Request,
        plan: &mut Option<Plan>,
    ) -> Result<Table, Failed> {
        let process = self.session.process.clone();
        let marking = async {
            match mark {
                Some(mark) => session::send(&self.client, &mark, &process).await.is_ok(),
                None => true,
            }
        };
        let running = async {
            let mut preparer = Preparer::new(&self.client, &mut self.session, Some(undo));
            let (plan, statement) = Plan::prepare(plan, &mut preparer, request).await?;
            plan.admit(request)?;
            self.needed_reset = self.needed_reset.max(plan.reset(request));
            plan.execute(&self.client, statement, request).await
        };
        let (is_marked, outcome) = tokio::join!(biased; marking, running);
        self.is_broken |= !is_marked;
        outcome
    }

    /// What to send before the next statement of a transaction, and what undoes that statement.
    fn mark(&mut self) -> (Option<String>, String) {
        let transaction = self.transaction.get_or_insert_default();
        // After an error, `rollback and chain` would forget the isolation level, and `read only`.
        if let Some(begin) = transaction.blank.take() {
            return (None, format!("rollback; {begin}"));
        }
        let mark = transaction.after_release("savepoint wasmboot_statement");
        transaction.has_mark = true;
        (Some(mark), "rollback to savepoint wasmboot_statement".to_owned())
    }

    async fn open_transaction(&mut self, begin: &str, may_begin_again: bool) -> Result<(), Failed> {
        let Beginning { first, again } = self.session.beginning(begin);
        let begun = session::send(&self.client, &first, &self.session.process).await;
        self.is_broken |= begun.is_err();
        begun?;
        self.transaction = Some(Transaction {
            blank: Some(again).filter(|_| may_begin_again),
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

    /// Has `work` prepare statements, in a transaction that is rolled back unless one is open already.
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
            let (mark, undo) = self.mark();
            if let Some(mark) = mark {
                self.client.batch_execute(&mark).await?;
            }
            let outcome = work(&mut Preparer::new(&self.client, &mut self.session, Some(&undo))).await;
            if is_own {
                self.close_transaction(false).await?;
            }
            outcome
        };
        let outcome = outcome.await;
        self.note(outcome.map_err(|Failed(error, _)| error))
    }
}

/// The reset goes out right behind the statement, and so costs no round trip. Also gives whether it has succeeded.
async fn followed_by_a_reset(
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
    // Otherwise it would wait for all the rows that are left.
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
        let is_planned = plan.as_ref().is_some_and(|plan| plan.serves(&request));
        let mut outcome = self.attempt(&request, &mut plan).await;
        // A plan is never the reason that a statement fails: the schema may have changed since it was made.
        if is_planned && !self.is_broken && matches!(outcome, Err(Failed(_, Cause::Stale))) {
            plan = None;
            outcome = self.attempt(&request, &mut plan).await;
        }
        self.keep(&request, plan);

        let cause = outcome.as_ref().err().map(|Failed(_, cause)| *cause);
        let is_still_running = self.transaction.is_none() && cause == Some(Cause::CutOff);
        let outcome = self.note(outcome.map_err(|Failed(error, _)| error));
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
        self.keep(&request, Some(plan));
        Ok(description)
    }

    async fn control(&mut self, text: String) -> Result<(), SqlError> {
        self.begin_statement();
        let text = match &mut self.transaction {
            Some(transaction) => {
                transaction.blank = None;
                transaction.after_release(&text)
            }
            None => text,
        };
        let outcome = self.client.batch_execute(&text).await;
        // The transaction is given up then, and a COMMIT would roll it back without any error.
        self.is_broken |= outcome.is_err() && self.transaction.is_some();
        self.note(outcome.map_err(Into::into))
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
        // At the stricter levels, what a failed statement has seen must stay true.
        let may_begin_again = !matches!(isolation, Isolation::RepeatableRead | Isolation::Serializable);
        self.begin_statement();
        let outcome = self.open_transaction(&begin, may_begin_again).await;
        if let Some(transaction) = &mut self.transaction {
            transaction.is_read_only = is_read_only;
        }
        self.note(outcome.map_err(|Failed(error, _)| error))
    }

    async fn end(&mut self, commits: bool) -> Result<(), SqlError> {
        self.begin_statement();
        let outcome = self.close_transaction(commits).await;
        self.note(outcome.map_err(|Failed(error, _)| error))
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
            tokio::time::timeout(PATIENCE, self.client.check_connection()).await,
            Ok(Ok(()))
        )
    }

    fn process(&self) -> Option<Process> {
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
        if tokio::time::timeout(PATIENCE, closing).await.is_err() {
            driver.abort();
        }
    }
}
