//! The columns of a statement's result, which are worked out again only if the schema has changed them.

use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rusqlite::Statement;

use super::columns;
use super::plan::Plan;
use crate::table::Heading;

pub(super) struct Layout {
    /// The name and the declared type of each column, as SQLite reports them.
    reported: Vec<(String, Option<String>)>,
    pub is_boolean: Vec<bool>,
    pub heading: Arc<Heading>,
}

#[derive(Default)]
pub(super) struct CachedLayout(Mutex<Option<Layout>>);

impl CachedLayout {
    /// Call this after the statement's first step, at which SQLite prepares it again if the schema has changed.
    pub fn get(&self, statement: &Statement<'_>, plan: &Plan) -> MappedMutexGuard<'_, Layout> {
        MutexGuard::map(self.0.lock(), |cached| {
            cached.take_if(|layout| !layout.fits(statement));
            cached.get_or_insert_with(|| Layout::new(statement, plan))
        })
    }
}

impl Layout {
    fn new(statement: &Statement<'_>, plan: &Plan) -> Self {
        let report = |column: rusqlite::Column<'_>| (column.name().to_owned(), column.decl_type().map(str::to_owned));
        let reported = Vec::from_iter(statement.columns().map(report));
        let types = || reported.iter().map(|(_, declared)| declared.as_deref());
        let is_boolean = |declared: &str| (declared.get(..4)).is_some_and(|start| start.eq_ignore_ascii_case("bool"));
        let scale = |(at, declared): (usize, Option<&str>)| match declared {
            Some(declared) => columns::scale_of(declared),
            None => plan.scales.get(at).copied().flatten(),
        };
        Self {
            is_boolean: types().map(|declared| declared.is_some_and(is_boolean)).collect(),
            heading: Arc::new(Heading {
                names: plan.column_names(statement.column_names()),
                scales: types().enumerate().map(scale).collect(),
            }),
            reported,
        }
    }

    fn fits(&self, statement: &Statement<'_>) -> bool {
        let is_same = |(column, (name, declared)): (rusqlite::Column<'_>, &(String, Option<String>))| {
            column.name() == name && column.decl_type() == declared.as_deref()
        };
        statement.column_count() == self.reported.len() && statement.columns().zip(&self.reported).all(is_same)
    }
}
