//! Checks a query against the schema and its function's type at the start, so that a query that passes also works.

use std::sync::atomic::Ordering;

use super::arguments::{Argument, item_of, kind_of};
use super::{Query, rows};
use crate::connection::{Description, Dialect};
use crate::destination::{ColumnType, Destination};
use crate::source::DataSource;
use crate::statement::Mistake;
use crate::statement::usage::Role;
use crate::statement::writes::Flow;
use crate::value::{ErrorKind, Value, ValueKind};
use wasmboot_config::diagnostics::{Problem, Problems, Severity};
use wasmboot_config::files::format_1::downgrade_to_warning;
use wasmboot_sandbox::Type;

impl Query {
    pub async fn check(&self, source: &DataSource, problems: &mut Problems) {
        let meaningless = |Mistake { reason, fix }: &Mistake| {
            downgrade_to_warning(self.problem(&format!("cannot work as it is meant: {reason}")).fix(fix))
        };
        if let Some(problem) = self.statement.mistake.as_ref().map(meaningless) {
            let is_error = problem.severity == Severity::Error;
            problems.push(problem);
            if is_error {
                return;
            }
        }
        let Some(description) = problems.capture(self.describe(source).await) else {
            return;
        };
        let is_procedure = (self.statement.text.get(..4)).is_some_and(|verb| verb.eq_ignore_ascii_case("call"));
        if description.may_write && !description.columns.is_empty() && !is_procedure {
            self.may_return_writes.store(true, Ordering::Relaxed);
        }
        if let Some(error) = &description.refusal {
            let problem = self.problem(&format!("would fail whenever it is called: {error}"));
            problems.push(downgrade_to_warning(
                problem.fix("correct the query, or check its table and the user's rights on it"),
            ));
        }
        problems.extend(
            self.check_arguments(&description, source.dialect)
                .err()
                .as_ref()
                .map(meaningless),
        );
        if let Some(Err(Mistake { reason, fix })) = self.ok().map(|ok| rows::check(ok, &description.columns)) {
            problems.push(downgrade_to_warning(
                self.problem(&format!("does not fit its result: {reason}")).fix(fix),
            ));
        }
    }

    fn problem(&self, what: &str) -> Problem {
        Problem::error("invalid-query", format!("the query of {} {what}", self.subject)).at(&self.place)
    }

    async fn describe(&self, source: &DataSource) -> Result<Description, Problem> {
        let request = self.request(vec![Value::Null; self.arguments.len()]);
        let description = source.acquire_at_start().await?.check(request).await;
        description.map_err(|error| {
            if error.kind == ErrorKind::Unavailable {
                return source.unusable(&error);
            }
            let mut fix = "correct the query, or add a migration".to_owned();
            if !source.migrations.are_expected() {
                fix += "; there is none in a folder `migrations` beside the manifest";
            }
            self.problem(&format!("does not fit the database: {error}")).fix(fix)
        })
    }

    fn check_arguments(&self, description: &Description, dialect: Dialect) -> Result<(), Mistake> {
        let mut destinations = vec![Vec::new(); self.arguments.len()];
        for destination in &description.destinations {
            destinations[destination.placeholder].push(destination);
        }
        for (argument, destinations) in self.arguments.iter().zip(destinations) {
            check_use(argument, &destinations, dialect)?;
            for destination in destinations {
                check_type(argument, destination, dialect)?;
            }
        }
        Ok(())
    }
}

fn check_use(argument: &Argument, destinations: &[&Destination], dialect: Dialect) -> Result<(), Mistake> {
    let name = argument.name.replace('-', "_");
    let ty = argument.ty();
    if !ty.handles().is_empty() || matches!(ty, Type::Concurrent(_)) {
        let reason = format!("`:{name}` holds a handle, which has no value in SQL");
        return Err(Mistake::new(reason, "pass what it stands for".to_owned()));
    }
    if argument.role == Role::RowCount && ![ValueKind::Integer, ValueKind::Text].contains(&kind_of(ty)) {
        let reason = format!("`:{name}` is a number of rows there, and its type is {ty}");
        return Err(Mistake::new(reason, "make it an integer in the WIT".to_owned()));
    }
    // These types are a single value, although it is stored as JSON.
    let is_one_value = matches!(ty, Type::Variant(_) | Type::Result(_) | Type::Flags(_));
    let orders_json = |destination: &&Destination| dialect == Dialect::Sqlite && destination.ty == ColumnType::Json;
    if argument.role == Role::Ordered && (is_one_value || destinations.iter().any(orders_json)) {
        let reason = format!("`:{name}` is compared by order with JSON, which has none");
        return Err(Mistake::new(reason, "compare one of its members".to_owned()));
    }
    if kind_of(ty) != ValueKind::Json || is_one_value || argument.is_in_a_list {
        return Ok(());
    }
    let takes_it = |destination: &&Destination| match &destination.column {
        Some((_, flow)) => *flow <= Flow::Passed || matches!(destination.ty, ColumnType::Json),
        None => dialect == Dialect::Postgres && matches!(destination.ty, ColumnType::Array(_) | ColumnType::Json),
    };
    let is_allowed = match argument.role {
        Role::Cast | Role::TestedForNull => true,
        Role::Items | Role::Json if dialect == Dialect::Sqlite => true,
        _ => destinations.iter().any(takes_it),
    };
    let as_text = format!("to use its JSON as text, write cast(:{name} as text)");
    match item_of(ty).map(kind_of) {
        _ if is_allowed => Ok(()),
        Some(ValueKind::Json) => Err(Mistake::new(
            format!("`:{name}` is a list whose items SQL cannot compare"),
            format!("pass a list for each field, or read it with a function for JSON; {as_text}"),
        )),
        Some(_) => Err(Mistake::new(
            format!("`:{name}` is a list, and stands where one value does"),
            format!("for its items, write `in (:{name})`, with nothing else in the parentheses; {as_text}"),
        )),
        None => Err(Mistake::new(
            format!("`:{name}` is a {ty}, and stands where one value does"),
            format!("name one of its fields, as in `:{name}.id`; {as_text}"),
        )),
    }
}

fn check_type(argument: &Argument, destination: &Destination, dialect: Dialect) -> Result<(), Mistake> {
    let name = argument.name.replace('-', "_");
    let ty = argument.ty();
    let flow = destination.column.as_ref().map(|(_, flow)| *flow);
    let fits = match (&destination.ty, item_of(ty)) {
        (ColumnType::Integer, _) if flow == Some(Flow::Multiplied) && kind_of(ty) == ValueKind::Real => {
            let reason = format!(
                "what is computed from `:{name}` would be rounded for {}",
                destination.describe()
            );
            return Err(Mistake::new(
                reason,
                "write round(…) around it, or make it an integer in the WIT".to_owned(),
            ));
        }
        _ if flow > Some(Flow::Passed) => true,
        // The server would read the string as an array's text, and fail at the first one that is meant as an item.
        (ColumnType::Array(_), None) if flow.is_none() && *ty == Type::String && dialect == Dialect::Postgres => {
            return Err(Mistake::new(
                format!("`:{name}` is one string, and stands where an array does"),
                format!(
                    "for one item, write array[:{name}]; for several, make it a list in the WIT; \
                     for an array's text, write cast(:{name} as text[])"
                ),
            ));
        }
        // The two databases spell a bool and a float differently, and as text 100 is less than 20.
        (column, _) if column.is_text() && flow.is_none() && !is_comparable_as_text(argument, ty) => {
            let reason = format!("`:{name}` is of the type {ty}, and would be compared as text");
            return Err(Mistake::new(
                reason,
                "cast the other side to its type, or make it a string in the WIT".to_owned(),
            ));
        }
        (ColumnType::Array(column), Some(item)) if column.is_text() && argument.is_in_a_list => {
            is_comparable_as_text(argument, item)
        }
        (ColumnType::Array(column), Some(item)) if argument.means_items() => takes(column, item, false),
        (column, _) => takes(column, ty, flow.is_some()),
    };
    if fits {
        return Ok(());
    }
    Err(Mistake::new(
        format!(
            "`:{name}` is of the type {ty}, which does not fit {}",
            destination.describe()
        ),
        format!("change the type in the WIT, or write cast(:{name} as …)"),
    ))
}

fn is_comparable_as_text(argument: &Argument, ty: &Type) -> bool {
    match kind_of(ty) {
        ValueKind::Blob => false,
        ValueKind::Integer => argument.role != Role::Ordered,
        ValueKind::Boolean | ValueKind::Real => ![Role::Compared, Role::Ordered, Role::Items].contains(&argument.role),
        _ => true,
    }
}

/// Whether a column's type takes the values of a WIT type. A string may spell anything.
fn takes(column: &ColumnType, ty: &Type, is_stored: bool) -> bool {
    match (column, kind_of(ty)) {
        (ColumnType::Other, _) => true,
        (ColumnType::Blob, kind) => {
            kind == ValueKind::Blob || (is_stored && matches!(kind, ValueKind::Text | ValueKind::Json))
        }
        (_, ValueKind::Blob) => false,
        (ColumnType::Text(_) | ColumnType::PaddedText, _) => true,
        (ColumnType::Enum(labels), ValueKind::Text) => match ty {
            Type::Enum(cases) if is_stored => cases.iter().all(|case| labels.contains(case)),
            _ => true,
        },
        (_, ValueKind::Text) => *ty == Type::String,
        (ColumnType::Json, _) => true,
        (ColumnType::Array(column), ValueKind::Json) => match item_of(ty) {
            Some(item) if item_of(item).is_some() && kind_of(item) == ValueKind::Json => {
                **column == ColumnType::Json || takes(&ColumnType::Array(column.clone()), item, is_stored)
            }
            Some(item) => **column == ColumnType::Json || takes(column, item, is_stored),
            None => matches!(ty, Type::Tuple(_)),
        },
        (ColumnType::Boolean, kind) => kind == ValueKind::Boolean,
        (column, kind) => column.is_number() && kind != ValueKind::Json,
    }
}
