//! Applies a script in one transaction, together with its row in the history.

use super::statements::{Prepared, failed};
use super::{Migrator, foreign_keys};
use crate::connection::Dialect;
use crate::own_table::begin_exclusive;
use crate::pool::Lease;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::Problem;

impl Migrator<'_> {
    /// Returns whether the script was still pending.
    pub(super) async fn apply_in_transaction(
        &self,
        lease: &mut Lease,
        prepared: &Prepared<'_>,
    ) -> Result<bool, Problem> {
        let Prepared { script, statements, .. } = prepared;
        let unusable = |error| self.source.unusable(&error);
        let is_sqlite = self.source.dialect == Dialect::Sqlite;
        if is_sqlite {
            // This pragma works only outside a transaction.
            lease.control("pragma foreign_keys = off").await.map_err(unusable)?;
        }
        begin_exclusive(lease, self.source.dialect).await.map_err(unusable)?;
        let Some(rows) = self.rows_if_pending(lease, script).await? else {
            lease.end(false).await.map_err(unusable)?;
            return Ok(false);
        };

        // A full disk or a lost server is not the script's fault, but exceeding a tenant's limits is.
        let refused = |error: SqlError, fix: &str| match error.kind {
            ErrorKind::Unavailable if self.source.policy.sees_host_details => {
                self.source.unusable(&error).note(format!(
                    "that stopped {}, which is applied whole or not at all",
                    script.display_name()
                ))
            }
            _ => failed(script, &error.message).fix(fix),
        };
        for statement in statements {
            let fix = "correct this statement; SQL for only one database goes in the folder `sqlite` or `postgres`";
            let outcome = lease.migrate(&statement.text).await;
            outcome.map_err(|error| refused(error, fix).at(&statement.place))?;
        }
        let committing = async {
            if is_sqlite {
                foreign_keys::check(lease, statements).await?;
            }
            // The script may have changed settings, as a dump changes the search path.
            lease.reset_settings().await?;
            self.write(lease, &rows).await?;
            lease.end(true).await
        };
        let fix = format!("correct the SQL in {}", script.display_name());
        committing.await.map_err(|error| refused(error, &fix))?;
        Ok(true)
    }
}
