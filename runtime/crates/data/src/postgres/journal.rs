//! The statements since a transaction's latest savepoint, which can be run again after a rollback to it.
//!
//! Each savepoint with a write is a subtransaction. A server keeps 64 of those for each transaction in shared memory,
//! and with more, every session's reads become slower until that transaction ends. So a long transaction journals its
//! statements in place of taking a savepoint for each.

use std::sync::Arc;

use super::client::Client;
use super::effects::Repetition;
use super::errors::{Cause, Failed};
use super::plan::Plan;
use crate::connection::Request;
use crate::table::Table;
use crate::value::ErrorKind;
use wasmboot_config::policy::{Charge, Policy};

const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Journal {
    entries: Vec<Entry>,
    bytes: usize,
    has_new_defaults: bool,
}

struct Entry {
    plan: Arc<Plan>,
    request: Request,
    /// The digest of what the caller has seen.
    digest: u64,
    _charge: Charge,
}

impl Journal {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Adds a statement that has succeeded, and returns `false` if it could not be repeated with the same result.
    pub fn add(&mut self, plan: &Arc<Plan>, request: &Request, table: &Table, policy: &Policy) -> bool {
        let repetition = plan.repetition.get().copied().unwrap_or(Repetition::Unsafe);
        self.has_new_defaults |= repetition == Repetition::WithNewDefaults;
        self.bytes += request.size();
        let may_show_defaults = self.has_new_defaults && plan.returns_rows(request);
        if repetition == Repetition::Unsafe || may_show_defaults || self.bytes > MAX_BYTES {
            return false;
        }
        let Ok(charge) = policy.charge_memory(request.size()) else {
            return false;
        };
        self.entries.push(Entry {
            plan: plan.clone(),
            request: request.clone(),
            digest: table.digest(),
            _charge: charge,
        });
        true
    }

    /// Runs the statements again in one batch, and fails unless each gives what it gave before.
    pub async fn replay(self, client: &mut Client, policy: &Policy) -> Result<(), Failed> {
        for entry in &self.entries {
            entry.plan.queue(client, &entry.request)?;
        }
        client.queue_sync();
        for entry in &self.entries {
            match entry.plan.read(client, entry.request.max_bytes, policy).await {
                Ok(table) if table.digest() == entry.digest => {}
                Err(failed) if failed.error.kind == ErrorKind::Unavailable => return Err(failed),
                _ => {
                    client.drain().await?;
                    let reason = "the transaction cannot go on after its error, \
                                  since another has changed rows that its earlier statements had used";
                    return Err(Failed::new(ErrorKind::Contention.because(reason), Cause::Other));
                }
            }
        }
        client.finish(Ok(())).await
    }
}
