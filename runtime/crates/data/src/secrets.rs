//! The seed of the secret for tokens, as a row in PostgreSQL.

use std::sync::Arc;

use async_trait::async_trait;

use super::own_table::OwnTable;
use super::source::DataSource;
use super::statement::own;
use super::value::Value;
use super::{DEFAULT, Data, SourceSettings, postgres};
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::tenancy;
use wasmboot_core::context::Caller;
use wasmboot_starters::seed_store::SeedStore;

const TABLE: OwnTable = OwnTable {
    name: "wasmboot_jwt_seeds",
    version: 1,
    definition: |_| {
        "create table if not exists wasmboot_jwt_seeds (application text primary key, seed text not null)".to_owned()
    },
};

const READ: &str = "select seed from wasmboot_jwt_seeds where application = ?";

/// The update changes nothing, but has the statement give the seed of a replica that was first.
const KEEP: &str = "insert into wasmboot_jwt_seeds as known values (?, ?) \
    on conflict (application) do update set seed = known.seed returning seed";

struct SeedInPostgres {
    source: Arc<DataSource>,
    application: String,
    password: Vec<u8>,
}

impl Data {
    /// `None` unless the default data source, which `settings` are of, is on PostgreSQL.
    pub fn seed_store(&self, application: &str, settings: &SourceSettings) -> Option<Arc<dyn SeedStore>> {
        let source = self.find(DEFAULT).ok().filter(|_| self.is_on_postgres())?;
        // A tenant could use its tokens to guess the host's password. Without a password, no secret is made from the seed.
        let password = match tenancy::current() {
            Some(_) => Vec::new(),
            None => postgres::Server::new(settings).ok()?.password().to_vec(),
        };
        Some(Arc::new(SeedInPostgres {
            source,
            application: application.to_owned(),
            password,
        }))
    }
}

impl SeedInPostgres {
    async fn seed_from(&self, statement: &str, texts: &[&str]) -> Result<Option<String>, Problem> {
        let arguments = texts.iter().map(|text| Value::Text((*text).to_owned())).collect();
        let request = own(statement, self.source.dialect, arguments);
        let rows = self.source.run(&Caller::default(), request).await;
        match rows.map_err(|error| self.source.unusable(&error))?.into_first() {
            Some(Value::Text(seed)) => Ok(Some(seed)),
            _ => Ok(None),
        }
    }

    async fn read_or_store(&self, suffix: &str, proposed: &str) -> Result<String, Problem> {
        let key = format!("{}{suffix}", self.application);
        TABLE.open(&self.source).await?;
        if let Some(seed) = self.seed_from(READ, &[&key]).await? {
            return Ok(seed);
        }
        let stored = self.seed_from(KEEP, &[&key, proposed]).await?;
        stored.ok_or_else(|| Problem::error("database", format!("`{}` does not keep its rows", TABLE.name)))
    }
}

#[async_trait]
impl SeedStore for SeedInPostgres {
    async fn keep(&self, suffix: &str, proposed: &str) -> Result<String, Problem> {
        let note = "the secret for tokens is shared there, unless `app.security.jwt.secret` is set";
        self.read_or_store(suffix, proposed)
            .await
            .map_err(|problem| problem.note(note))
    }

    fn password(&self) -> &[u8] {
        &self.password
    }

    fn data_source(&self) -> Option<&str> {
        Some(&self.source.name)
    }

    fn may_forget(&self) -> bool {
        false
    }
}
