//! Finds the columns that a statement stores its arguments in, and their types.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_postgres::types::Type;

use super::assumption::Assumption;
use super::preparer::Preparer;
use super::statement::Column;
use super::types::column_type;
use crate::destination::{Affinity, ColumnType, Destination};
use crate::json_path::JsonDestination;
use crate::statement::tokens::Token;
use crate::statement::writes::{self, Source};

/// Where a statement stores its arguments.
#[derive(Default)]
pub(super) struct StoredArguments {
    pub destinations: Vec<Destination>,
    pub json_destinations: Vec<JsonDestination>,
    /// The types of the columns, by the index of the placeholder.
    pub column_types: HashMap<usize, Type>,
    pub assumptions: Vec<Assumption>,
}

/// Finds the columns that placeholders are stored in. A table that is not found is left for the statement's own error.
pub(super) async fn find(preparer: &mut Preparer<'_>, tokens: &[Token<'_>]) -> StoredArguments {
    /// Each table costs a round trip, and only a hostile statement writes to more.
    const MAX_TABLES: usize = 64;
    let mut stored = StoredArguments::default();
    let writes = writes::find(tokens).into_iter();
    for write in writes.filter(|write| !write.stores.is_empty()).take(MAX_TABLES) {
        let text = format!("select * from {}", write.table);
        let Ok(table) = preparer.prepare(&text, &[]).await else {
            continue;
        };
        let describe = |column: &Column| {
            let name: Arc<str> = column.name.as_str().into();
            let type_name: Arc<str> = column.ty.name().into();
            (name, column_type(&column.ty, column.modifier), type_name)
        };
        let columns: Vec<_> = table.columns.iter().map(describe).collect();
        let mut may_alter = false;
        for store in write.stores {
            let (Source::Placeholder(placeholder) | Source::Items(placeholder) | Source::Json(placeholder, _)) =
                store.source
            else {
                continue;
            };
            for at in store.column.positions(columns.iter().map(|(name, ..)| &**name)) {
                let (name, mut ty, type_name) = columns[at].clone();
                if let Source::Items(_) = store.source {
                    ty = ColumnType::Array(ty.into());
                }
                // If a column of one of these types is altered, the value either keeps its meaning or is refused by the
                // server.
                may_alter |= !matches!(
                    ty,
                    ColumnType::Boolean | ColumnType::Integer | ColumnType::Text(_) | ColumnType::Blob
                );
                let destination = Destination {
                    placeholder,
                    column: Some((name, store.flow)),
                    is_ordered: false,
                    ty,
                    type_name,
                    affinity: Affinity::Keeps,
                };
                match &store.source {
                    Source::Json(_, path) => stored.json_destinations.push(JsonDestination {
                        path: path.clone(),
                        destination,
                    }),
                    Source::Items(_) => stored.destinations.push(destination),
                    _ => {
                        stored.column_types.insert(placeholder, table.columns[at].ty.clone());
                        stored.destinations.push(destination);
                    }
                }
            }
        }
        stored
            .assumptions
            .extend(may_alter.then(|| Assumption::new(&text, Vec::new(), &table)));
    }
    stored
}
