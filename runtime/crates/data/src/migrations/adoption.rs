//! Finds the migrations that another tool has applied to a database, so that none is applied twice.

use super::flyway::{self, FlywayHistory, State};
use super::history::{History, Row, rows_for, text_of};
use super::script::{Script, Version};
use super::{Migrator, placeholders};
use crate::connection::Dialect;
use crate::pool::Lease;
use crate::statement::host_request;
use crate::value::Value;
use wasmboot_config::diagnostics::Problem;

/// The tables in which other tools keep their histories.
const OTHER_TOOLS: [(&str, &str); 15] = [
    ("databasechangelog", "Liquibase"),
    ("schema_migrations", "Rails, Ecto, dbmate or golang-migrate"),
    ("alembic_version", "Alembic"),
    ("django_migrations", "Django"),
    ("goose_db_version", "goose"),
    ("gorp_migrations", "sql-migrate"),
    ("atlas_schema_revisions", "Atlas"),
    ("_prisma_migrations", "Prisma"),
    ("knex_migrations", "Knex"),
    ("sequelizemeta", "Sequelize"),
    ("pgmigrations", "node-pg-migrate"),
    ("_sqlx_migrations", "SQLx"),
    ("__diesel_schema_migrations", "Diesel"),
    ("refinery_schema_history", "refinery"),
    ("__efmigrationshistory", "Entity Framework"),
];

/// These queries return each table's name, its schema, whether an unqualified name reaches it, whether it has the
/// columns of Flyway's history, and whether it may be read. The name of Flyway's table is configurable, so its columns
/// identify it.
const SQLITE_TABLES: &str = "select name, 'main', 1, \
    case when sql like '%installed_rank%' and sql like '%success%' then 1 else 0 end, 1 \
    from sqlite_schema where type = 'table' and substr(name, 1, 7) <> 'sqlite_' order by name";
const POSTGRES_TABLES: &str = "select c.relname::text, n.nspname::text, pg_table_is_visible(c.oid)::int, \
    (select (count(*) = 2)::int from pg_attribute where attrelid = c.oid and attname in ('installed_rank', 'success')), \
    has_table_privilege(c.oid, 'select')::int \
    from pg_class c join pg_namespace n on n.oid = c.relnamespace \
    where c.relkind in ('r', 'p') and n.nspname <> 'information_schema' and left(n.nspname, 3) <> 'pg_' \
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e') \
    and (pg_table_is_visible(c.oid) or (c.relname = 'flyway_schema_history' \
        and has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select'))) \
    order by 1, 2";

/// A table's name is copied into a statement, and SQLite does not limit its length.
const MAX_NAME_LENGTH: usize = 255;

struct Table {
    name: String,
    schema: String,
    is_visible: bool,
    is_flyways: bool,
    is_readable: bool,
}

impl Table {
    fn quoted(&self) -> String {
        let quote = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }
}

impl Migrator<'_> {
    /// Returns the rows that wasmboot's history lacks, without writing them.
    pub(super) async fn rows_to_adopt(&self, lease: &mut Lease, history: &History) -> Result<Vec<Row>, Problem> {
        let is_new = history.latest().is_none();
        let mut recordable = self.scripts.versioned.iter().chain(&self.scripts.repeatable);
        let has_unrecorded = recordable.any(|script| !history.has(&Row::applied(script)));
        let awaits_baseline = is_new && self.scripts.baseline.is_some();
        if !has_unrecorded && !awaits_baseline {
            return Ok(Vec::new());
        }
        let tables = self.tables(lease).await?;
        let mut adopted = Vec::new();
        let mut has_flyways = false;
        for table in tables.iter().filter(|table| table.is_flyways && table.is_visible) {
            if !table.is_readable {
                // The table is another user's, and wasmboot knows the database's version without it.
                if !is_new || self.baseline.is_some() {
                    continue;
                }
                let message = format!(
                    "{} has Flyway's history in `{}`, which its user may not read",
                    self.source, table.name
                );
                let fix = format!(
                    "grant `select` on it; or, if it is another application's, set `{} = \"0\"`",
                    self.baseline_key()
                );
                return Err(Problem::error("foreign-history", message).fix(fix));
            }
            let theirs = self.read_flyways(lease, table).await?;
            if self.is_about_these_files(&theirs, history) {
                has_flyways |= theirs.latest().is_some();
                adopted.extend(self.applied_by_flyway(&theirs, table, history)?);
            }
        }
        if is_new && !tables.is_empty() {
            match &self.baseline {
                Some(baseline) => adopted.extend(self.up_to(baseline)),
                None if !has_flyways => self.refuse_other_histories(lease, &tables).await?,
                None => {}
            }
        }
        Ok(adopted
            .into_iter()
            .flat_map(|script| rows_for(script, self.scripts))
            .collect())
    }

    /// Lists the tables, except those of wasmboot and of extensions.
    async fn tables(&self, lease: &mut Lease) -> Result<Vec<Table>, Problem> {
        let text = match self.source.dialect {
            Dialect::Sqlite => SQLITE_TABLES,
            Dialect::Postgres => POSTGRES_TABLES,
        };
        let found = lease.run(host_request(text, self.source.dialect, Vec::new())).await;
        let rows = found.map_err(|error| self.source.unusable(&error))?.to_rows();
        let tables = rows.iter().map(|row| Table {
            name: text_of(&row[0]),
            schema: text_of(&row[1]),
            is_visible: row[2] == Value::Integer(1),
            is_flyways: row[3] == Value::Integer(1),
            is_readable: row[4] == Value::Integer(1),
        });
        let is_user_table = |table: &Table| !table.name.starts_with("wasmboot_") && table.name.len() <= MAX_NAME_LENGTH;
        Ok(tables.filter(is_user_table).collect())
    }

    async fn read_flyways(&self, lease: &mut Lease, table: &Table) -> Result<FlywayHistory, Problem> {
        let read = FlywayHistory::read(lease, self.source.dialect, &table.quoted()).await;
        read.map_err(|error| self.source.unusable(&error))
    }

    /// Whether Flyway's history concerns these files. It does not if wasmboot has applied a different migration under
    /// one of Flyway's versions, because the application then numbers its migrations independently.
    fn is_about_these_files(&self, theirs: &FlywayHistory, history: &History) -> bool {
        let mut applied = self
            .scripts
            .versioned
            .iter()
            .filter(|script| history.has(&Row::applied(script)));
        applied.all(|script| {
            let run = script.version().and_then(|version| theirs.versions.get(version));
            run.is_none_or(|run| {
                run.state != State::Applied
                    || run.has_description(&script.description)
                    || run.checksum == Some(flyway::checksum(&script.file.text))
            })
        })
    }

    fn applied_by_flyway(
        &self,
        theirs: &FlywayHistory,
        table: &Table,
        history: &History,
    ) -> Result<Vec<&Script>, Problem> {
        let is_new = history.latest().is_none();
        let refusal = |what: String, fix: &str, version: &Version| {
            let key = self.baseline_key();
            Problem::error("foreign-history", what)
                .note(format!(
                    "Flyway's history is the table `{}` of {}",
                    table.name, self.source
                ))
                .fix(format!(
                    "{fix}; or, if the database has all up to that version, set `{key} = \"{version}\"`"
                ))
        };
        for (version, run) in &theirs.versions {
            if run.state == State::Failed && Some(version) > self.baseline.as_ref().max(history.latest()) {
                let what =
                    format!("Flyway's migration of version {version} has failed, and may have been applied in part");
                return Err(refusal(what, "undo what it has done, and run `flyway repair`", version));
            }
        }

        let mut adopted: Vec<&Script> = Vec::new();
        let baseline_script = self.scripts.baseline.iter();
        adopted.extend(baseline_script.filter(|script| is_new && script.version() <= theirs.latest()));
        let covered = adopted.first().copied().and_then(Script::version);
        for script in &self.scripts.versioned {
            let Some(version) = script.version().filter(|_| !history.has(&Row::applied(script))) else {
                continue;
            };
            let display_name = script.display_name();
            let is_declared = Some(version) <= self.baseline.as_ref();
            // The setting takes the place of Flyway's own baseline.
            let is_in_their_baseline = self.baseline.is_none() && Some(version) <= theirs.baseline.as_ref();
            let Some(run) = theirs.versions.get(version) else {
                let is_covered_by_setting = is_declared && Some(version) <= theirs.latest();
                if is_covered_by_setting || Some(version) <= covered || (is_new && is_in_their_baseline) {
                    adopted.push(script);
                } else if is_in_their_baseline {
                    let what = format!(
                        "{display_name} may have been applied already, since Flyway's baseline is not before it"
                    );
                    return Err(refusal(what, "give it a version after that baseline", version));
                } else if is_new && self.baseline.is_none() && Some(version) < theirs.latest() {
                    let what = format!("{display_name} has not been applied, and Flyway has applied later versions");
                    return Err(refusal(what, "give it a version after those", version));
                }
                continue;
            };
            let is_unchanged = match run.checksum {
                Some(checksum) => script.is_unchanged(|text| flyway::checksum(text) == checksum),
                None => run.has_description(&script.description),
            };
            match run.state {
                _ if is_declared => adopted.push(script),
                State::Applied if is_unchanged => adopted.push(script),
                State::Applied => {
                    let what = format!("{display_name} is not what Flyway has applied as the version {version}");
                    return Err(refusal(
                        what,
                        "put it back as it was, or give a new migration a later version",
                        version,
                    ));
                }
                State::Deleted if is_unchanged => {
                    let what = format!("Flyway has applied {display_name}, and has since marked it as deleted");
                    return Err(refusal(
                        what,
                        "delete the file, or give it a later version to apply it again",
                        version,
                    ));
                }
                State::Deleted | State::Failed => {}
            }
        }

        for script in &self.scripts.repeatable {
            let replaced =
                placeholders::replace_all(&script.file, self.source.dialect, self.settings, &self.source.policy)?;
            let checksums = [&replaced, &script.file.text].map(|text| Some(flyway::checksum(text)));
            let run = theirs.repeatable.get(&script.description);
            let is_current = run.is_some_and(|run| run.state == State::Applied && checksums.contains(&run.checksum));
            if is_current && !history.has(&Row::applied(script)) {
                adopted.push(script);
            }
        }
        // A database that is older than the baseline migration must not get that on top of its existing tables.
        if let Some(script) = self
            .scripts
            .baseline
            .as_ref()
            .filter(|_| is_new && self.baseline.is_none())
            && let Some(version) = script.version().filter(|_| theirs.latest().is_some())
            && adopted.iter().all(|script| script.version().is_none())
        {
            let what = format!(
                "{} is for an empty database, and Flyway has migrated this one",
                script.display_name()
            );
            return Err(refusal(what, "put the migrations before it back", version));
        }
        Ok(adopted)
    }

    fn up_to(&self, baseline: &Version) -> Vec<&Script> {
        let all = self.scripts.versioned.iter().chain(&self.scripts.baseline);
        all.filter(|script| script.version() <= Some(baseline)).collect()
    }

    /// Refuses a database with another tool's history, which does not say which of these files have been applied.
    async fn refuse_other_histories(&self, lease: &mut Lease, tables: &[Table]) -> Result<(), Problem> {
        if self.scripts.versioned.is_empty() && self.scripts.baseline.is_none() {
            return Ok(());
        }
        let key = self.baseline_key();
        let fix = format!("set `{key}` to the last version that the database has had, or to 0 if all are new to it");
        for table in tables {
            let Table { name, schema, .. } = table;
            if table.is_flyways && !table.is_visible {
                let theirs = self.read_flyways(lease, table).await?;
                let was_applied = |script: &&Script| {
                    let run = script.version().and_then(|version| theirs.versions.get(version));
                    run.is_some_and(|run| run.has_description(&script.description))
                };
                if let Some(script) = self.scripts.versioned.iter().find(was_applied) {
                    let message = format!(
                        "Flyway has applied {} to {}, with its history in the schema `{schema}`",
                        script.display_name(),
                        self.source
                    );
                    return Err(Problem::error("foreign-history", message)
                        .fix(format!("put that schema in the URL's `search_path`; or {fix}")));
                }
            }
            let Some((_, tool)) = OTHER_TOOLS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
                continue;
            };
            let text = format!("select 1 from {} limit 1", table.quoted());
            let first = lease.run(host_request(&text, self.source.dialect, Vec::new())).await;
            if first.map_err(|error| self.source.unusable(&error))?.count > 0 {
                let message = format!(
                    "{} has been migrated by {tool}, as its table `{name}` shows, so these migrations might be applied twice",
                    self.source
                );
                return Err(Problem::error("foreign-history", message).fix(fix));
            }
        }
        Ok(())
    }
}
