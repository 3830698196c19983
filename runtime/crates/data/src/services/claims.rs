//! Decides which replica makes each scheduled call, by a row for each job.

use std::sync::Arc;

use async_trait::async_trait;
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_core::context::Caller;
use wasmboot_starters::scheduling::{ClaimStore, Job, LEASE};

use crate::DEFAULT;
use crate::own_table::OwnTable;
use crate::source::DataSource;
use crate::sources::DataSources;
use crate::table::Table;
use crate::value::Value;

pub(crate) const TABLE: OwnTable = OwnTable {
    name: "wasmboot_schedules",
    version: 1,
    definition: |_| {
        "create table if not exists wasmboot_schedules \
         (name text primary key, rule text not null, next_due bigint not null, holder text not null, held_until timestamptz not null)"
            .to_owned()
    },
};

const CLAIM: &str = "insert into wasmboot_schedules as known (name, rule, next_due, holder, held_until) \
    values ($1, $2, $3, $4, now() + make_interval(secs => $5)) \
    on conflict (name) do update set rule = excluded.rule, next_due = excluded.next_due, holder = excluded.holder, held_until = excluded.held_until \
    where known.held_until <= now() and (known.next_due <= $6 or known.rule <> excluded.rule)";

const HOLD: &str = "update wasmboot_schedules set held_until = now() + make_interval(secs => ?), next_due = greatest(next_due, ?) \
    where name = ? and holder = ?";

/// A job is identified by its application's name, its bean and its function.
pub(crate) fn unnamed_application() -> Problem {
    let message =
        "the application has no `app.name`, so another one in this database could claim the runs of its schedules";
    Problem::error("unnamed-application", message)
        .note("one that has run without a name keeps its claims with app.name = \"application\"")
        .fix("set `app.name`")
}

struct ClaimTable {
    sources: Arc<DataSources>,
    source: Arc<DataSource>,
}

/// Returns `None` unless the default data source is on PostgreSQL.
pub(crate) fn in_postgres(sources: &Arc<DataSources>) -> Option<Arc<dyn ClaimStore>> {
    Some(Arc::new(ClaimTable {
        source: sources.default_on_postgres()?,
        sources: sources.clone(),
    }))
}

impl ClaimTable {
    async fn run(&self, text: &str, arguments: Vec<Value>) -> Result<Table, BoxError> {
        self.source
            .query(&Caller::default(), text, arguments)
            .await
            .map_err(|error| error.message.into())
    }
}

#[async_trait]
impl ClaimStore for ClaimTable {
    fn prepare(&self) {
        let is_usable = self.sources.require(DEFAULT).is_ok();
        self.sources.pending.lock().needs_claims = is_usable;
    }

    async fn claim(&self, job: &Job, due: i64, next: i64) -> Result<Option<i64>, BoxError> {
        let [name, rule, holder] = [&job.name, &job.rule, &job.holder].map(|text| Value::Text(text.clone()));
        let row = vec![
            name.clone(),
            rule,
            Value::Integer(next),
            holder,
            Value::Real(LEASE.as_secs_f64()),
            Value::Integer(due),
        ];
        if self.run(CLAIM, row).await?.count > 0 {
            return Ok(None);
        }
        let theirs = self
            .run("select next_due from wasmboot_schedules where name = ?", vec![name])
            .await?;
        Ok(Some(
            theirs.into_first().and_then(|next| next.integer()).unwrap_or_default(),
        ))
    }

    async fn update_lease(&self, job: &Job, lease: std::time::Duration, next: i64) -> Result<(), BoxError> {
        let arguments = vec![
            Value::Real(lease.as_secs_f64()),
            Value::Integer(next),
            Value::Text(job.name.clone()),
            Value::Text(job.holder.clone()),
        ];
        self.run(HOLD, arguments).await.map(drop)
    }
}
