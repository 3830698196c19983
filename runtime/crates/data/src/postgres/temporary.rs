//! An empty database that ends with the application. A schema would not do: a statement can name any other schema.

use std::time::Duration;

use tokio::sync::Mutex;

use super::client::Client;
use super::session::quoted;
use crate::connection::{Connection, Dialect};
use crate::statement::host_request;
use crate::statement::tokens::tokens;
use crate::value::{ErrorKind, SqlError, Value};

const MAX_TIME_TO_DROP: Duration = Duration::from_secs(20);

pub(super) struct TemporaryDatabase {
    name: String,
    exists: Mutex<bool>,
    has_a_schema: Mutex<bool>,
}

fn not_isolated(reason: &str) -> SqlError {
    ErrorKind::Unavailable.because(format!(
        "tests and `app.data.temporary` need a database of their own, so that they cannot touch real data, and {reason}"
    ))
}

impl TemporaryDatabase {
    pub fn new() -> Self {
        Self {
            name: format!("wasmboot_temporary_{:016x}", fastrand::u64(..)),
            exists: Mutex::new(false),
            has_a_schema: Mutex::new(false),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Creates the database unless it exists. `connecting` leads to the URL's own database.
    pub async fn create(&self, connecting: impl Future<Output = Result<Client, SqlError>>) -> Result<(), SqlError> {
        let mut exists = self.exists.lock().await;
        if !*exists {
            let created = connecting
                .await?
                .execute(&format!("create database {}", self.name))
                .await;
            created.map_err(|error| {
                not_isolated(&format!(
                    "none could be made: {}; allow that with `alter role NAME createdb`",
                    SqlError::from(error)
                ))
            })?;
            *exists = true;
        }
        Ok(())
    }

    /// Checks that a connection has reached this database. A pooler may not know it, or may route every name to the
    /// real one.
    pub async fn enter(&self, opened: Result<Client, SqlError>) -> Result<Client, SqlError> {
        const ADVICE: &str = "if a pooler stands before the server, give the profile `test` the server's own `url`";
        let mut opened = opened.map_err(|error| not_isolated(&format!("it cannot be reached: {error}; {ADVICE}")))?;
        let [reached] = opened.query_row("select current_database()").await?;
        if reached != self.name {
            return Err(not_isolated(&format!("its name leads to `{reached}`; {ADVICE}")));
        }
        Ok(opened)
    }

    /// Creates the first schema of the `search_path`, which may exist only in the real database.
    pub async fn ensure_schema(&self, connection: &mut impl Connection) -> Result<(), SqlError> {
        const MISSING: &str = "select 'create schema ' || trim(split_part(current_setting('search_path'), ',', 1)) \
            where current_schema() is null and current_setting('search_path') <> ''";
        let mut has_a_schema = self.has_a_schema.lock().await;
        if !*has_a_schema {
            let missing = connection
                .run(host_request(MISSING, Dialect::Postgres, Vec::new()))
                .await?;
            if let Some(Value::Text(create)) = missing.into_first() {
                connection.control(create).await?;
            }
            *has_a_schema = true;
        }
        Ok(())
    }

    pub async fn remove(&self, connecting: impl Future<Output = Result<Client, SqlError>>) {
        if !std::mem::take(&mut *self.exists.lock().await) {
            return;
        }
        let name = &self.name;
        let dropping = async {
            let mut client = connecting.await?;
            // A pooler keeps its connections open, and they would block the drop.
            let disconnect = format!(
                "select pg_terminate_backend(pid) from pg_stat_activity where datname = {} and usename = session_user",
                quoted(name)
            );
            client.execute(&disconnect).await?;
            Ok::<_, SqlError>(client.execute(&format!("drop database {name}")).await?)
        };
        let late = || Err(ErrorKind::Unavailable.because("the server did not answer"));
        if let Err(error) = tokio::time::timeout(MAX_TIME_TO_DROP, dropping)
            .await
            .unwrap_or_else(|_| late())
        {
            tracing::warn!("The temporary database {name} could not be dropped: {error}");
        }
    }
}

/// Returns the text to send in place of a statement in the temporary database `name`. Databases, roles and the server's
/// settings are outside that database. So a change of a database's settings is redirected to it, and the others are
/// refused.
pub(super) fn confine(text: &str, name: &str) -> Result<Option<String>, SqlError> {
    match &tokens(text, Dialect::Postgres)[..] {
        [alter, kind, database, action, ..]
            if alter.is(&["alter"]) && kind.is(&["database"]) && action.is(&["set", "reset"]) =>
        {
            Ok(Some(format!(
                "{}{name}{}",
                &text[..database.offset],
                &text[database.end()..]
            )))
        }
        [verb, kind, next, ..]
            if verb.is(&["alter", "drop"])
                && kind.is(&["database", "role", "user", "group", "system", "tablespace"])
                && !next.is(&["mapping"]) =>
        {
            Err(ErrorKind::Invalid.because(format!(
                "`{} {}` would change the real server, and this database is a temporary one; run it by hand",
                verb.text, kind.text
            )))
        }
        _ => Ok(None),
    }
}
