//! A statement whose description must not have changed since a plan was made. The server itself notices only changed
//! result types.

use tokio_postgres::types::{Oid, Type};

use super::client::Client;
use super::errors::Failed;
use super::statement::Statement;

pub(super) struct Assumption {
    text: String,
    declared: Vec<Type>,
    described: Vec<(Oid, i32)>,
}

impl Assumption {
    pub fn new(text: &str, declared: Vec<Type>, statement: &Statement) -> Self {
        Self {
            text: text.to_owned(),
            declared,
            described: statement.types(),
        }
    }

    pub fn queue(&self, client: &mut Client) -> Result<(), Failed> {
        client.queue_description(&self.text, &self.declared)
    }

    /// Reads the answer to `queue`.
    pub async fn verify(&self, client: &mut Client) -> Result<(), Failed> {
        let signature = client.read_signature().await?;
        if signature.types().eq(self.described.iter().copied()) {
            Ok(())
        } else {
            Err(Failed::schema_changed())
        }
    }
}
