//! What a connection has found out about each statement, for as long as the schema stays the same.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use rusqlite::Connection;

use super::columns::{self, TableColumn};
use super::constraints::{self, Guards};
use super::domains::Domain;
use super::inline_reads::Allowance;
use super::layout::CachedLayout;
use super::rewriting::{self, Edits};
use super::uuid_spellings::{self, Spellings};
use super::{heap, views};

use crate::connection::{Dialect, Request};
use crate::destination::{Affinity, ColumnType, Destination, check_row_count, strings_in};
use crate::json_path::{self, JsonDestination};
use crate::numeral::Numeral;
use crate::statement::tokens::{Token, tokens};
use crate::statement::usage::{self, Role, Usage};
use crate::statement::writes::{self, Flow, Source, Write};
use crate::value::{ErrorKind, SqlError, TypeClass, Value};

const MAX_PLANS: usize = 256;
/// The plan of a longer statement is not worth the memory that caching it takes.
const MAX_CACHED_LENGTH: usize = 4096;

pub(super) struct Plan {
    texts: Texts,
    /// This is set if the statement needs other texts for UUIDs that are not canonical.
    for_other_spellings: Option<Box<OtherSpellings>>,
    /// The placeholders whose text may have to be compared as a number.
    numerals: Vec<usize>,
    /// The names of the original statement's columns, if it has been rewritten.
    names: Vec<String>,
    /// Whether it contains a view's text or a column that the statement does not name, which a migration may change.
    depends_on_schema: bool,
    schema_version: i64,
    pub allowance: Allowance,
    pub layout: CachedLayout,
    pub destinations: Vec<Destination>,
    json_destinations: Vec<JsonDestination>,
    expectations: Vec<Expectation>,
    /// The scales of the computed columns of the result.
    pub scales: Vec<Option<u8>>,
    /// Whether it is a query or writes rows. Any other statement may change the schema.
    pub is_dml: bool,
    pub row_counts: Vec<usize>,
    /// SQLite counts no changes for a write to a view, so the statement has been made to return a row for each.
    pub hides_rows: bool,
    /// Whether SQLite may leave the statement half done: if it stops while it returns rows, or under the conflict
    /// resolution FAIL. That is written in the statement (`or fail`) or in the schema (`on conflict fail`, `raise(fail,
    /// …)`).
    pub may_be_partial: bool,
}

/// What is sent to SQLite.
#[derive(PartialEq)]
struct Texts {
    usual: String,
    /// This is sent instead if one of the plan's `numerals` has text that spells a number.
    for_numerals: String,
}

struct OtherSpellings {
    /// The query that finds out which spellings there are.
    probe: String,
    usual: Texts,
    any: Texts,
}

/// An argument whose text must be in a domain. SQLite would use any text there, and return wrong rows.
struct Expectation {
    placeholder: usize,
    domain: Domain,
    usage: Expected,
}

enum Expected {
    Operand,
    /// The argument is a JSON array of operands.
    Items,
    /// The column's own check would see a numeral as a number, which is a valid way to store a time.
    StoredNumeral,
}

impl Expectation {
    fn for_destination(destination: &Destination) -> Option<Self> {
        let usage = match (&destination.column, &destination.ty) {
            (Some((_, flow)), ty) if *flow <= Flow::Passed && !ty.is_number() => Expected::StoredNumeral,
            (Some(_), _) => return None,
            (None, ColumnType::Array(_)) => Expected::Items,
            (None, _) => Expected::Operand,
        };
        Some(Self {
            placeholder: destination.placeholder,
            domain: Domain::parse(&destination.type_name)?,
            usage,
        })
    }

    fn validate(&self, values: &[Value]) -> Result<(), SqlError> {
        let Some(Value::Text(text)) = values.get(self.placeholder) else {
            return Ok(());
        };
        let verdict = match self.usage {
            Expected::StoredNumeral if Numeral::parse(text).is_none() => Ok(()),
            Expected::Operand | Expected::StoredNumeral => self.domain.check_operand(text),
            Expected::Items => strings_in(text).try_for_each(|item| self.domain.check_operand(&item)),
        };
        verdict.map_err(|error| {
            ErrorKind::InvalidValue.because(format!("text does not fit its place in the statement: {error}"))
        })
    }
}

/// The cache of one connection.
#[derive(Default)]
pub(super) struct Plans {
    schema_version: Option<i64>,
    known: HashMap<Arc<str>, Arc<Plan>>,
    pub guards: Guards,
}

impl Plans {
    /// A read of plain tables stores nothing, so its cached plan is used without checking the schema's version.
    pub fn get(&mut self, connection: &Connection, request: &Request) -> Result<Arc<Plan>, SqlError> {
        let is_settled = |plan: &&Arc<Plan>| !request.may_write && !plan.depends_on_schema;
        if let Some(plan) = self.known.get(&request.text).filter(is_settled) {
            return Ok(plan.clone());
        }
        let version = constraints::schema_version(connection)?;
        if self.schema_version.replace(version) != Some(version) {
            self.known.clear();
        }
        if let Some(plan) = self.known.get(&request.text) {
            return Ok(plan.clone());
        }
        let plan = Arc::new(Plan::new(connection, request, version)?);
        if self.known.len() >= MAX_PLANS {
            self.known.clear();
        }
        if request.text.len() <= MAX_CACHED_LENGTH {
            self.known.insert(request.text.clone(), plan.clone());
        }
        Ok(plan)
    }

    pub fn cached(&self, text: &str) -> Option<&Plan> {
        self.known.get(text).map(|plan| &**plan)
    }

    /// Drops the plan of a statement that has failed, perhaps because of a missing table that is created later.
    pub fn forget(&mut self, text: &str) {
        self.known.remove(text);
    }
}

impl Plan {
    fn new(connection: &Connection, request: &Request, schema_version: i64) -> Result<Self, SqlError> {
        let tokens = tokens(&request.text, Dialect::Sqlite);
        let has = |word| tokens.iter().any(|token| token.is(&[word]));
        let usages = usage::find(&tokens, request.values.len());
        let mut plan = Self {
            texts: Texts {
                usual: request.text.to_string(),
                for_numerals: String::new(),
            },
            for_other_spellings: None,
            numerals: Vec::new(),
            names: Vec::new(),
            depends_on_schema: false,
            schema_version,
            allowance: Allowance::default(),
            layout: CachedLayout::default(),
            destinations: Vec::new(),
            json_destinations: Vec::new(),
            expectations: Vec::new(),
            scales: Vec::new(),
            is_dml: rewriting::applies_to(&tokens),
            row_counts: (0..usages.len())
                .filter(|at| usages[*at].role == Role::RowCount)
                .collect(),
            hides_rows: false,
            may_be_partial: false,
        };
        if plan.is_dml {
            plan.analyse(connection, &request.text, &tokens, &usages)?;
        } else {
            rewriting::refuse_casts_in_a_table(&request.text, &tokens)?;
        }
        if request.may_write {
            let search = "select exists (select 1 from sqlite_schema where sql like '%fail%')";
            plan.may_be_partial = plan.hides_rows
                || has("returning")
                || has("fail")
                || connection.prepare_cached(search)?.query_row([], |row| row.get(0))?;
        }
        Ok(plan)
    }

    /// Whether the plan of a read may still be used.
    pub fn is_current(&self, connection: &Connection) -> bool {
        !self.depends_on_schema || constraints::schema_version(connection) == Ok(self.schema_version)
    }

    /// Rewrites a query or a write, and finds where its arguments go.
    fn analyse(
        &mut self,
        connection: &Connection,
        text: &str,
        tokens: &[Token<'_>],
        usages: &[Usage],
    ) -> Result<(), SqlError> {
        let columns = columns::of_tables_in(connection, tokens)?;
        let mut edits = Edits::new(text, tokens, &columns, Spellings::Canonical);
        if let Some(reason) = edits.refusal {
            return Err(ErrorKind::Invalid.because(reason));
        }
        // SQLite has one write in a statement.
        let write = writes::find(tokens).into_iter().next();
        let written = write.as_ref().map(|write| write.name.to_string()).unwrap_or_default();
        let mut roundings = Vec::new();
        if let Some(write) = write {
            let is_view = self.find_columns(connection, write, &mut roundings)?;
            self.hides_rows = is_view && !tokens.iter().any(|token| token.is(&["returning"]));
        }
        // An assignment looks like a comparison.
        let stored: HashSet<_> = self.destinations.iter().map(|found| found.placeholder).collect();
        let compared = compared_columns(tokens, usages, &columns).into_iter();
        self.destinations
            .extend(compared.filter(|found| !stored.contains(&found.placeholder)));
        self.destinations.retain(|found| found.placeholder < usages.len());
        self.expectations
            .extend(self.destinations.iter().filter_map(Expectation::for_destination));
        self.expectations
            .extend(edits.expected.iter().map(|&(placeholder, domain)| Expectation {
                placeholder,
                domain,
                usage: Expected::Operand,
            }));
        self.scales = std::mem::take(&mut edits.scales);
        self.numerals = edits.numerals.clone();

        let ending = if self.hides_rows { " returning 1" } else { "" };
        let mut depends_on_schema = false;
        let mut rewrite = |mut edits: Edits, spellings| {
            let views = views::replacements(connection, tokens, &written, spellings)?;
            depends_on_schema |= !views.is_empty();
            for (expression, scale) in &roundings {
                edits.round(expression.clone(), *scale);
            }
            let rewritten = |has_numerals| views::define(&edits.apply(text, has_numerals), tokens, &views) + ending;
            Ok::<_, SqlError>(Texts {
                usual: rewritten(false),
                for_numerals: if edits.numerals.is_empty() {
                    String::new()
                } else {
                    rewritten(true)
                },
            })
        };
        self.texts = rewrite(edits, Spellings::Canonical)?;
        let uuid_columns = uuid_spellings::columns_used_by(connection, tokens)?;
        if !uuid_columns.is_empty() {
            let mut rewrite_for = |spellings| rewrite(Edits::new(text, tokens, &columns, spellings), spellings);
            let others = OtherSpellings {
                probe: uuid_spellings::probe(&uuid_columns),
                usual: rewrite_for(Spellings::Usual)?,
                any: rewrite_for(Spellings::Any)?,
            };
            if others.usual != self.texts || others.any != self.texts {
                let names = uuid_spellings::names_in(tokens);
                let is_named = |name: &str| names.contains(&name.to_ascii_lowercase());
                depends_on_schema |=
                    !(uuid_columns.iter()).all(|column| is_named(&column.table) && is_named(&column.name));
                self.for_other_spellings = Some(Box::new(others));
            }
        }
        self.depends_on_schema = depends_on_schema;
        if self.texts.usual != text || !self.numerals.is_empty() || self.for_other_spellings.is_some() {
            let original = connection.prepare(text)?;
            self.names = heap::without_refusals(|| original.column_names().map(str::to_owned).collect());
        }
        Ok(())
    }

    /// Returns the query for the spellings of the UUIDs that the statement uses, if its text depends on them.
    pub fn probe(&self) -> Option<&str> {
        self.for_other_spellings.as_ref().map(|others| &*others.probe)
    }

    pub fn text_for(&self, values: &[Value], spellings: Spellings) -> &str {
        let texts = match (&self.for_other_spellings, spellings) {
            (None, _) | (_, Spellings::Canonical) => &self.texts,
            (Some(others), Spellings::Usual) => &others.usual,
            (Some(others), _) => &others.any,
        };
        let is_a_numeral =
            |at: &usize| matches!(values.get(*at), Some(Value::Text(text)) if Numeral::parse(text).is_some());
        if self.numerals.iter().any(is_a_numeral) && !texts.for_numerals.is_empty() {
            &texts.for_numerals
        } else {
            &texts.usual
        }
    }

    /// Returns the columns' names. A column without `as` is named by its text, which may have been rewritten.
    pub fn column_names<'a>(&self, found: impl ExactSizeIterator<Item = &'a str>) -> Vec<String> {
        let is_same = found.len() == self.names.len();
        let name = |(at, name): (usize, &str)| match self.names.get(at) {
            Some(written) if is_same && name.contains([' ', '(']) => written.clone(),
            _ => name.to_owned(),
        };
        found.enumerate().map(name).collect()
    }

    /// Finds the columns that a write stores values in, and the expressions to round for them, each with its scale.
    /// Returns whether it writes to a view.
    fn find_columns(
        &mut self,
        connection: &Connection,
        write: Write,
        roundings: &mut Vec<(Range<usize>, i64)>,
    ) -> Result<bool, SqlError> {
        let kind = columns::kind_of_table(connection, &write.name)?;
        let mut columns = columns::of_table(connection, &write.name)?;
        // An `insert` without names fills only the others.
        columns.retain(|column| !column.is_generated);
        // Computed values are rounded as on PostgreSQL. Otherwise 0.1 + 0.2 would be stored as 0.30000000000000004.
        for (column, expression) in write.computed {
            let column = column.positions(columns.iter().map(|column| &*column.name)).next();
            if let Some(scale @ 1..) = column.and_then(|at| columns::scale_of(&columns[at].declared)) {
                roundings.push((expression, scale.into()));
            }
        }
        for store in write.stores {
            let Some(at) = store
                .column
                .positions(columns.iter().map(|column| &*column.name))
                .next()
            else {
                continue;
            };
            let column = &columns[at];
            let destination = |placeholder| Destination {
                placeholder,
                column: Some((column.name.clone(), store.flow)),
                is_ordered: false,
                ty: columns::type_of(&column.declared),
                type_name: column.declared.clone(),
                affinity: columns::affinity_of(&column.declared, &kind),
            };
            match store.source {
                Source::Placeholder(placeholder) => self.destinations.push(destination(placeholder)),
                Source::Json(placeholder, path) => self.json_destinations.push(JsonDestination {
                    path,
                    destination: destination(placeholder),
                }),
                Source::String(text) if store.flow <= Flow::Passed => destination(0).validate_literal(text)?,
                Source::String(_) | Source::Items(_) => {}
            }
        }
        Ok(kind.is_view)
    }

    pub fn validate(&self, values: &[Value]) -> Result<(), SqlError> {
        if values
            .iter()
            .any(|value| matches!(value, Value::Real(number) if number.is_nan()))
        {
            return Err(ErrorKind::InvalidValue.because("an argument is NaN, which SQLite would take for null"));
        }
        for destination in &self.destinations {
            destination.validate(&values[destination.placeholder])?;
        }
        for expectation in &self.expectations {
            expectation.validate(values)?;
        }
        json_path::check(&self.json_destinations, values, Dialect::Sqlite)?;
        (self.row_counts.iter()).try_for_each(|at| check_row_count(&values[*at]))
    }
}

/// Returns the types of the columns that placeholders are compared with. SQLite compares any two values without an
/// error: a blob never equals text, and a text column converts a number to text.
fn compared_columns(tokens: &[Token<'_>], usages: &[Usage], columns: &[TableColumn]) -> Vec<Destination> {
    // Several tables may have a column of one name.
    let mut by_name: HashMap<String, Option<&TableColumn>> = HashMap::new();
    for column in columns {
        let known = by_name.entry(column.name.to_ascii_lowercase()).or_insert(Some(column));
        known.take_if(|known| known.declared != column.declared);
    }
    let destination = |(at, token): (usize, &Token<'_>)| {
        let placeholder = token.placeholder()?;
        let role = usages.get(placeholder)?.role;
        let comparison = usage::comparison(&tokens[..at], &tokens[at + 1..])?;
        let declared = &(*by_name.get(&comparison.name.to_ascii_lowercase())?)?.declared;
        let ty = match columns::class_of(declared) {
            TypeClass::Text => ColumnType::Text(None),
            TypeClass::Blob => ColumnType::Blob,
            _ => columns::type_of(declared),
        };
        Some(Destination {
            placeholder,
            column: None,
            is_ordered: comparison.is_ordered,
            ty: match role {
                Role::Items => ColumnType::Array(ty.into()),
                Role::Compared | Role::Ordered => ty,
                _ => return None,
            },
            type_name: declared.clone(),
            affinity: Affinity::Keeps,
        })
    };
    tokens.iter().enumerate().filter_map(destination).collect()
}
