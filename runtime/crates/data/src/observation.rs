//! A data source's health check, metrics and spans.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use serde_json::{Map, Value};

use super::connection::Dialect;
use super::pool::Admission;
use super::source::DataSource;
use super::value::SqlError;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Caller, HealthIndicator, Measure, Meter, Reading};
use wasmboot_core::plan::advice::TransactionPhase;
use wasmboot_starters::traces::Span;

const TRANSACTIONS: Meter = Meter::new("wasmboot.transactions", "", "The transactions that have ended.");
const CONNECTIONS: Meter = Meter::new("wasmboot.connections", "", "The connections of a data source.");
const WAITING: Meter = Meter::new(
    "wasmboot.connections.pending",
    "",
    "The calls that wait for a connection.",
);

impl DataSource {
    /// Starts the span of a statement. Its arguments are never recorded.
    pub(super) fn span(&self, caller: &Caller, statement: &str) -> Option<Span> {
        let verb = || {
            statement
                .split(|c: char| !c.is_ascii_alphabetic())
                .find(|word| !word.is_empty())
                .unwrap_or_default()
                .to_uppercase()
        };
        let mut span = Span::start_client(caller, verb)?;
        span.set_string("db.system.name", &self.product().to_lowercase())
            .set_string("wasmboot.datasource", &self.name)
            .set_string("db.query.text", statement);
        Some(span)
    }

    async fn select_one(&self, admission: Admission) -> Result<(), SqlError> {
        let request = self.parse("select 1")?.request(Vec::new(), None);
        self.readers.lease(admission, false).await?.run(request).await.map(drop)
    }

    fn product(&self) -> &'static str {
        match self.dialect {
            Dialect::Sqlite => "SQLite",
            Dialect::Postgres => "PostgreSQL",
        }
    }

    /// Counts a transaction that has ended in `phase`.
    pub(super) fn count(&self, phase: TransactionPhase) {
        let at = [TransactionPhase::AfterCommit, TransactionPhase::AfterRollback]
            .iter()
            .position(|known| *known == phase);
        self.outcome_counts[at.unwrap_or(2)].fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn measure(&self, readings: &mut Vec<Reading>) {
        let source = ("datasource", self.name.as_str());
        for (outcome, count) in ["committed", "rolled-back", "unknown"]
            .into_iter()
            .zip(&self.outcome_counts)
        {
            readings.push(TRANSACTIONS.reading(
                &[source, ("outcome", outcome)],
                Measure::Counter(count.load(Ordering::Relaxed) as f64),
            ));
        }
        let writers = if Arc::ptr_eq(&self.readers, &self.writers) {
            [0; 3]
        } else {
            self.writers.usage()
        };
        let level = |at: usize| Measure::Gauge((self.readers.usage()[at] + writers[at]) as f64);
        readings.extend([
            CONNECTIONS.reading(&[source, ("state", "active")], level(0)),
            CONNECTIONS.reading(&[source, ("state", "idle")], level(1)),
            WAITING.reading(&[source], level(2)),
        ]);
    }
}

#[async_trait]
impl HealthIndicator for DataSource {
    async fn check(&self) -> Result<Map<String, Value>, BoxError> {
        let outcome = match self.readers.try_admit(&Caller::default()) {
            Some(admission) => self.select_one(admission).await,
            // A pool that is busy says nothing about its database.
            None => self.readers.probe().await,
        };
        outcome
            .map(|()| Map::from_iter([("database".to_owned(), self.product().into())]))
            .map_err(|error| error.message.into())
    }
}
