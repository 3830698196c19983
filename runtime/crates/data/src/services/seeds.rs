//! Stores the seed of the secret for tokens, so that replicas share it.

use std::sync::Arc;

use async_trait::async_trait;

use crate::own_table::OwnTable;
use crate::postgres;
use crate::source::DataSource;
use crate::sources::DataSources;
use crate::value::Value;
use wasmboot_config::diagnostics::Problem;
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

/// The update changes nothing, but makes the statement return the seed of a replica that was first.
const KEEP: &str = "insert into wasmboot_jwt_seeds as known values (?, ?) \
    on conflict (application) do update set seed = known.seed returning seed";

struct SeedInPostgres {
    source: Arc<DataSource>,
    application: String,
    password: Vec<u8>,
}

/// Returns `None` unless the default data source is on PostgreSQL.
pub(crate) fn in_postgres(sources: &DataSources, application: &str) -> Option<Arc<dyn SeedStore>> {
    let source = sources.default_on_postgres()?;
    // A tenant could use its tokens to guess the host's password. Without a password, no secret is made from the seed.
    let password = if source.policy.sees_host_details {
        postgres::Server::new(sources.settings_of(&source), &source.policy)
            .ok()?
            .password()
            .to_vec()
    } else {
        Vec::new()
    };
    Some(Arc::new(SeedInPostgres {
        source,
        application: application.to_owned(),
        password,
    }))
}

impl SeedInPostgres {
    async fn seed_from(&self, statement: &str, texts: &[&str]) -> Result<Option<String>, Problem> {
        let arguments = texts.iter().map(|text| Value::Text((*text).to_owned())).collect();
        let rows = self.source.query(&Caller::default(), statement, arguments).await;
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
    async fn get_or_insert(&self, suffix: &str, proposed: &str) -> Result<String, Problem> {
        let note = "the secret for tokens is shared there, unless `app.security.jwt.secret` is set";
        self.read_or_store(suffix, proposed)
            .await
            .map_err(|problem| problem.note(note))
    }

    fn password(&self) -> &[u8] {
        &self.password
    }

    fn is_volatile(&self) -> bool {
        false
    }
}
