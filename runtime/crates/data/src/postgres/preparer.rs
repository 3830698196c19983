//! Prepares statements in such a way that an error does not abort the open transaction.

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Statement};

use super::session::Session;

pub(super) struct Preparer<'a> {
    pub client: &'a Client,
    session: &'a mut Session,
    /// The statement that makes the open transaction usable again after an error.
    undo: Option<&'a str>,
}

impl<'a> Preparer<'a> {
    pub fn new(client: &'a Client, session: &'a mut Session, undo: Option<&'a str>) -> Self {
        Self { client, session, undo }
    }

    pub fn is_pooled(&self) -> bool {
        self.session.is_pooled()
    }

    /// The server infers each type that is `unknown`. Behind a pooler, the statement must be dropped before its
    /// transaction ends.
    pub async fn prepare(&mut self, text: &str, types: &[Type]) -> Result<Statement, Error> {
        let Some(lookups) = &mut self.session.lookups else {
            return self.recover(self.client.prepare_typed(text, types).await).await;
        };
        // PgBouncer would otherwise answer with an earlier statement of the same text, made for an earlier schema.
        let unique = format!("{text} /* {:x} */", fastrand::u64(..));
        let outcome = self.client.prepare_typed(&unique, types).await;
        if let Ok(statement) = &outcome {
            lookups.learn(self.client, statement).await?;
        }
        self.recover(outcome).await
    }

    /// Passes on the result of a request that may be refused, after making the transaction usable again.
    pub async fn recover<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        if let (Err(error), Some(undo)) = (&outcome, self.undo)
            && error.as_db_error().is_some()
        {
            // If this fails, so does the next request, which reports it.
            _ = self.client.batch_execute(undo).await;
        }
        outcome
    }
}
