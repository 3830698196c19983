//! Plans a statement, and runs it in its connection's transaction or alone.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::effects::Effects;
use super::errors::{Cause, Failed};
use super::plan::Plan;
use super::preparer::Preparer;
use super::session::Reset;
use super::transaction::Transaction;
use super::{Connection, Postgres};
use crate::connection::Request;
use crate::table::Table;
use crate::transaction::Isolation;
use crate::value::{ErrorKind, SqlError};

/// How long the rest of an oversized result is read and discarded, before its statement is cancelled.
const MAX_DISCARD_TIME: Duration = Duration::from_millis(100);
/// Behind a pooler, only closing the connection stops a statement. That loses its transaction, and so is put off longer.
const MAX_POOLED_DISCARD_TIME: Duration = Duration::from_secs(5);

impl Postgres {
    pub(super) async fn run_with_current_plan(&mut self, request: &Request) -> Result<Table, Failed> {
        self.client.limit_prepared()?;
        let is_in_transaction = self.transaction.is_some();
        let mut earlier = self.server.plans.get(&request.text);
        if let Some(plan) = earlier.take_if(|plan| plan.fits_request(request)) {
            let outcome = self.attempt(&plan, request).await;
            if !outcome.as_ref().is_err_and(|failed| failed.cause == Cause::Stale) {
                return outcome;
            }
            // A cached plan must never be why a statement fails, and the schema may have changed since it was made.
            self.server.plans.remove(&request.text);
            if self.is_broken() || is_in_transaction != self.transaction.is_some() {
                return outcome;
            }
        }
        Box::pin(self.plan_and_attempt(request, earlier)).await
    }

    async fn plan_and_attempt(&mut self, request: &Request, earlier: Option<Arc<Plan>>) -> Result<Table, Failed> {
        let planning = self.inspect(async |preparer| Plan::new(preparer, request, earlier.as_deref()).await);
        let plan = planning.await?;
        let plan = self.server.plans.add(plan, &self.server.policy);
        self.attempt(&plan, request).await
    }

    async fn attempt(&mut self, plan: &Plan, request: &Request) -> Result<Table, Failed> {
        plan.validate(request)?;
        let reset = plan.reset(request);
        self.needed_reset = self.needed_reset.max(reset);
        // Only a transaction keeps the same connection to the server from one batch to the next.
        let needs_the_same_server = self.session.is_pooled && reset != Reset::None;
        if self.transaction.is_some() {
            self.attempt_in_transaction(plan, request).await
        } else if needs_the_same_server || plan.may_be_refused_afterwards(request) {
            self.attempt_in_own_transaction(plan, request).await
        } else {
            self.attempt_alone(plan, request).await
        }
    }

    /// The reset follows in a batch of its own, so that it also runs after an error. Both are sent together.
    async fn attempt_alone(&mut self, plan: &Plan, request: &Request) -> Result<Table, Failed> {
        let Self { client, session, .. } = self;
        let began = Instant::now();
        let reset = std::mem::take(&mut self.needed_reset);
        self.is_in_doubt = plan.effects == Effects::Writes;
        session.queue_settings(client)?;
        plan.queue(client, request)?;
        client.queue_sync();
        if reset == Reset::Thorough {
            client.forget_commands();
        }
        if reset != Reset::None {
            session.queue_reset(client, reset)?;
            client.queue_sync();
        }

        let outcome = match session.read_settings(client).await {
            Ok(()) => plan.read(client, request.max_bytes, &self.server.policy).await,
            Err(failed) => Err(failed),
        };
        let outcome = client.finish(outcome).await;
        if outcome.as_ref().is_err_and(Failed::is_unfinished) {
            return outcome;
        }
        if reset != Reset::None {
            self.is_broken |= client.finish(Ok(())).await.is_err();
        }
        self.is_in_doubt = false;
        if let (Some(pace), Ok(table)) = (&plan.pace, &outcome) {
            pace.note(began.elapsed(), table.size(), &self.server.round_trip);
        }
        outcome
    }

    async fn attempt_in_own_transaction(&mut self, plan: &Plan, request: &Request) -> Result<Table, Failed> {
        let mut transaction = Transaction::new(Isolation::Default, false);
        let outcome = self.exchange(&mut transaction, plan, request).await;
        // The connection will be closed, which rolls the transaction back.
        if self.is_broken || outcome.as_ref().is_err_and(Failed::is_unfinished) {
            self.is_broken = true;
            return outcome;
        }
        self.is_in_doubt = outcome.is_ok() && plan.effects == Effects::Writes;
        let ended = self.close_transaction(outcome.is_ok()).await;
        self.is_in_doubt &= ended.as_ref().is_err_and(|failed| failed.cause == Cause::Lost);
        outcome.and_then(|table| ended.map(|()| table))
    }

    async fn attempt_in_transaction(&mut self, plan: &Plan, request: &Request) -> Result<Table, Failed> {
        // Until the first statement is sent, a dead connection can still be replaced.
        if self.transaction.as_ref().is_some_and(Transaction::may_move) && self.has_hung_up() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        // If this future is dropped, the connection counts as broken without its transaction.
        let mut transaction = self.transaction.take().ok_or_else(Failed::unexpected_message)?;
        let outcome = self.exchange(&mut transaction, plan, request).await;
        let transaction = self.transaction.insert(transaction);
        match &outcome {
            Ok(_) => transaction.note_success(),
            Err(failed) => {
                let undone = Box::pin(self.undo(failed.cause, failed.error.kind)).await;
                self.is_broken |= undone.is_err();
            }
        }
        outcome
    }

    /// Sends a statement of a transaction in one batch with what must precede it.
    async fn exchange(
        &mut self,
        transaction: &mut Transaction,
        plan: &Plan,
        request: &Request,
    ) -> Result<Table, Failed> {
        let Self { client, session, .. } = self;
        let preamble = transaction.queue_preamble(plan.effects, client, session)?;
        plan.queue(client, request)?;
        client.queue_sync();
        if plan.reset(request) == Reset::Thorough {
            client.forget_commands();
        }
        if let Err(failed) = transaction.read_preamble(preamble, client, session).await {
            self.is_broken = true;
            return Err(failed);
        }
        let outcome = plan.read(client, request.max_bytes, &self.server.policy).await;
        client.finish(outcome).await
    }

    /// Lets the transaction go on after a statement has failed, or ends it if it cannot.
    async fn undo(&mut self, cause: Cause, kind: ErrorKind) -> Result<(), SqlError> {
        if self.is_broken || cause == Cause::Lost || (kind == ErrorKind::Unavailable && cause != Cause::Stale) {
            return Err(kind.because("its connection broke"));
        }
        self.discard_rows().await?;
        if kind == ErrorKind::Contention && cause != Cause::Locked {
            self.close_transaction(false).await?;
        } else if let Some(transaction) = &self.transaction {
            transaction.undo(&mut self.client, &self.session).await?;
        }
        Ok(())
    }

    /// Reads to the end of a failed statement's answer, which for an oversized result may have no end.
    async fn discard_rows(&mut self) -> Result<(), SqlError> {
        if self.session.is_pooled {
            let drained = timeout(MAX_POOLED_DISCARD_TIME, self.client.drain()).await;
            return Ok(drained.map_err(|_| ErrorKind::Unavailable.because("its rows did not end in time"))??);
        }
        if timeout(MAX_DISCARD_TIME, self.client.drain()).await.is_err() {
            self.cancel().await?;
        }
        Ok(self.client.drain().await?)
    }

    pub(super) async fn cancel(&mut self) -> Result<(), SqlError> {
        // PgBouncer 1.18 crashes if the sender of a cancellation hangs up early. A pooler closes its own connection
        // when its client does, which the server then notices.
        if self.session.is_pooled {
            return Ok(());
        }
        self.client.canceller.clone().cancel().await
    }

    /// Brings the server's transaction up to date, for a request that cannot share a batch.
    pub(super) async fn catch_up(&mut self) -> Result<(), Failed> {
        let Self { client, session, .. } = self;
        let Some(transaction) = self.transaction.as_mut().filter(|open| !open.has_begun) else {
            return Ok(());
        };
        let preamble = transaction.queue_begin(client, session)?;
        client.queue_sync();
        let begun = transaction.read_preamble(preamble, client, session).await;
        let begun = client.finish(begun).await;
        self.is_broken |= begun.is_err();
        begun
    }

    pub(super) async fn close_transaction(&mut self, commits: bool) -> Result<(), Failed> {
        let reset = std::mem::take(&mut self.needed_reset);
        if self.transaction.take().is_some_and(|open| !open.has_begun) {
            return Ok(());
        }
        let (outcome, is_clean) = self.session.end_transaction(&mut self.client, commits, reset).await;
        self.is_broken |= !is_clean;
        outcome
    }

    /// Lets `work` ask the server questions, whose errors leave the transaction as it was.
    pub(super) async fn inspect<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Preparer<'_>) -> Result<T, Failed>,
    ) -> Result<T, Failed> {
        // Behind a pooler, only a transaction has the settings.
        let is_own = self.transaction.is_none() && self.session.is_pooled;
        if is_own {
            self.transaction = Some(Transaction::new(Isolation::Default, false));
        }
        let is_in_transaction = self.transaction.is_some();
        if is_in_transaction {
            let mut outcome = self.catch_up().await;
            if outcome.is_ok() {
                outcome = self.client.execute("savepoint wasmboot_planning").await;
                self.is_broken |= outcome.is_err();
            }
            self.transaction.take_if(|_| is_own && outcome.is_err());
            outcome?;
        }
        let mut preparer = Preparer {
            client: &mut self.client,
            undo: is_in_transaction.then_some("rollback to savepoint wasmboot_planning"),
        };
        let outcome = work(&mut preparer).await;
        let ended = if is_own {
            self.close_transaction(false).await
        } else if is_in_transaction {
            self.client.execute("release savepoint wasmboot_planning").await
        } else {
            Ok(())
        };
        self.is_broken |= ended.is_err();
        outcome.and_then(|found| ended.map(|()| found))
    }
}
