//! The statements that a data source has parsed, so that a bean's text is read only once.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{Statement, StatementError};
use crate::connection::Dialect;

const MAX_STATEMENTS: usize = 256;
/// A longer statement is rarely sent twice, and is not worth its memory.
const MAX_LENGTH: usize = 4096;

#[derive(Default)]
pub(crate) struct StatementCache(RwLock<HashMap<Box<str>, Arc<Statement>>>);

impl StatementCache {
    pub fn parse(&self, text: &str, dialect: Dialect) -> Result<Arc<Statement>, StatementError> {
        if let Some(statement) = self.0.read().get(text) {
            return Ok(statement.clone());
        }
        let statement = Arc::new(Statement::parse(text, dialect)?);
        if text.len() <= MAX_LENGTH {
            let mut known = self.0.write();
            if known.len() >= MAX_STATEMENTS {
                known.clear();
            }
            known.insert(text.into(), statement.clone());
        }
        Ok(statement)
    }
}
