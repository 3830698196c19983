//! Applies a data source's pending migrations.
//!
//! `files` finds each `script`. `adoption` adds the ones that `flyway` has applied to the `history`, which then says
//! which are pending. Their `statements` run in a `transactional` or a `nontransactional` way.

mod adoption;
mod files;
mod flyway;
mod foreign_keys;
mod history;
mod nontransactional;
mod placeholders;
mod script;
mod statements;
mod transactional;

pub(super) use files::Folder;
use files::Scripts;
use history::{History, Row};
use script::{Event, Kind, Script, Version};

use super::DEFAULT;
use super::own_table::begin_exclusive;
use super::pool::Lease;
use super::settings::{MigrationSettings, SourceSettings};
use super::source::DataSource;
use super::value::SqlError;
use wasmboot_config::diagnostics::Problem;

pub(super) struct Migrator<'a> {
    source: &'a DataSource,
    scripts: &'a Scripts,
    settings: &'a MigrationSettings,
    /// The version of a database that has tables and no history.
    baseline: Option<Version>,
    max_connections: u16,
    logs: bool,
}

impl<'a> Migrator<'a> {
    pub fn new(
        source: &'a DataSource,
        scripts: &'a Scripts,
        settings: &'a MigrationSettings,
        for_source: &SourceSettings,
        logs: bool,
    ) -> Result<Self, Problem> {
        let baseline = for_source.baseline.as_ref().map(|text| {
            Version::parse(text).ok_or_else(|| {
                Problem::error(
                    "invalid-value",
                    format!("`{}` is not the version of a migration", text.value),
                )
                .at(&text.place)
                .fix("write its number alone, such as \"12\" or \"2.1\"")
            })
        });
        Ok(Self {
            source,
            scripts,
            settings,
            baseline: baseline.transpose()?,
            max_connections: for_source.pool.max.get(),
            logs,
        })
    }

    /// Applies what is pending, and leaves a connection in the pool even if there are no migrations. So a database that
    /// cannot be used stops the start, and SQLite creates the files that it needs for reading before the disk can fill.
    pub async fn run(&self) -> Result<(), Problem> {
        if !self.scripts.is_empty() {
            history::TABLE.open(self.source).await?;
            let mut lease = self.source.acquire_at_start().await?;
            lease.allow_start_time();
            self.apply_pending(&mut lease).await?;
        }
        let mut lease = self.source.acquire_at_start().await?;
        lease.allow_start_time();
        let completed = lease.complete_schema().await;
        completed.map_err(|error| self.source.unusable(&error))
    }

    /// A database that is up to date is only read, without the lock, so its start does not wait for another process's
    /// migration.
    async fn apply_pending(&self, lease: &mut Lease) -> Result<(), Problem> {
        let mut history = self.history(lease).await?;
        if !self.rows_to_adopt(lease, &history).await?.is_empty() {
            history = self.adopt(lease).await?;
        }
        let pending = history.pending(self.scripts)?;
        let name = &self.source.name;
        if let Some(latest) = history.latest().filter(|_| history.is_ahead_of(self.scripts)) {
            tracing::warn!(
                "The data source `{name}` is at version {latest}, which is later than this application's migrations"
            );
        }
        for script in &pending.skipped {
            tracing::warn!(
                "{} is not applied to the data source `{name}`, which an earlier wasmboot has taken past it; \
                 give it a later version if that database needs it",
                script.display_name()
            );
        }

        let mut due = self.scripts.callbacks(Event::Before);
        if !pending.scripts.is_empty() {
            due.extend(pending.scripts);
            due.extend(self.scripts.callbacks(Event::AfterApplied));
        }
        due.extend(self.scripts.callbacks(Event::After));
        // All scripts are prepared first, so that a mistake in any of them is found before the first is applied.
        let prepared = due
            .into_iter()
            .map(|script| statements::prepare(script, self.source.dialect, self.settings, &self.source.policy))
            .collect::<Result<Vec<_>, _>>()?;
        let mut has_applied = false;
        for prepared in &prepared {
            let script = prepared.script;
            if matches!(script.kind, Kind::Callback(Event::AfterApplied, _)) && !has_applied {
                continue;
            }
            // A script may change the connection's settings, so the connection is not reused.
            lease.close_after_use();
            let was_pending = if prepared.is_transactional {
                self.apply_in_transaction(lease, prepared).await?
            } else {
                self.apply_without_transaction(lease, prepared).await?
            };
            if was_pending && !matches!(script.kind, Kind::Callback(..)) {
                has_applied = true;
                if self.logs {
                    tracing::info!("Applied {} to the data source `{name}`", script.display_name());
                }
            }
        }
        Ok(())
    }

    /// Records what another tool has applied, and returns the resulting history.
    async fn adopt(&self, lease: &mut Lease) -> Result<History, Problem> {
        let unusable = |error| self.source.unusable(&error);
        begin_exclusive(lease, self.source.dialect).await.map_err(unusable)?;
        // Another process may have adopted it before this one got the lock.
        let mut history = self.history(lease).await?;
        let mut rows = self.rows_to_adopt(lease, &history).await?;
        let has_adopted = !rows.is_empty();
        for row in &rows {
            history.add(row);
        }
        rows.extend(history.pending(self.scripts)?.skipped.into_iter().map(Row::skipped));
        self.write(lease, &rows).await.map_err(unusable)?;
        lease.end(true).await.map_err(unusable)?;
        if let Some(latest) = history.latest().filter(|_| has_adopted) {
            let name = &self.source.name;
            tracing::info!("Adopted the data source `{name}`, which already has the migrations up to version {latest}");
        }
        Ok(history)
    }

    /// Returns the rows to write once the script has run, unless another process has applied it meanwhile. The caller
    /// must hold the lock.
    async fn rows_if_pending(&self, lease: &mut Lease, script: &Script) -> Result<Option<Vec<Row>>, Problem> {
        if matches!(script.kind, Kind::Callback(..)) {
            return Ok(Some(Vec::new()));
        }
        let history = self.history(lease).await?;
        let pending = history.pending(self.scripts)?;
        if pending.scripts.iter().all(|other| other.kind != script.kind) {
            return Ok(None);
        }
        let mut rows = history::rows_for(script, self.scripts);
        // Once this release has written a row, the history does not show that these were skipped, so that is recorded.
        let skipped = pending.skipped.into_iter().map(Row::skipped);
        rows.extend(skipped.filter(|row| !history.has(row)));
        Ok(Some(rows))
    }

    async fn history(&self, lease: &mut Lease) -> Result<History, Problem> {
        let read = History::read(lease, self.source.dialect).await;
        read.map_err(|error| self.source.unusable(&error))
    }

    async fn write(&self, lease: &mut Lease, rows: &[Row]) -> Result<(), SqlError> {
        for row in rows {
            row.write(lease, self.source.dialect).await?;
        }
        Ok(())
    }

    fn baseline_key(&self) -> String {
        match self.source.name.as_str() {
            DEFAULT => "app.datasource.baseline".to_owned(),
            name => format!("app.datasources.{name}.baseline"),
        }
    }
}
