//! Rewrites a statement where SQLite, which has no types for times, UUIDs and decimals, would return a wrong result.
//!
//! | SQLite | the rewritten statement |
//! | --- | --- |
//! | compares times and UUIDs as text | uses a collation that reads them |
//! | treats a negative `limit` or `offset` as none | checks one that is computed |
//! | considers any text greater than a computed number | converts an argument that spells a number |
//! | stores the decimal 5.00 as an integer, and divides it as one | divides it as a fraction |
//! | casts to an unknown type as to a number, and rounds a decimal as a float | converts as PostgreSQL does |
//! | lets sums of decimals drift | rounds them to the column's scale |

mod conversions;
mod numbers;
mod scales;
mod times;
mod uuids;

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;

use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::columns::{self, Spelled, TableColumn};
use super::domains::{self, Domain};
use super::errors::invalid_value;
use super::times::COLLATE;
use super::{PURE_FUNCTION, heap};
use crate::destination::{ColumnType, NEGATIVE_ROW_COUNT};
use crate::numeral::Numeral;
use crate::statement::comparisons::{self, Comparison, Operand};
use crate::statement::tokens::Token;
use crate::statement::tree::{self, Node};

/// An operand is repeated for an index or for its type, and a statement may be hostile, so the copies are limited.
const MAX_REPEATED_BYTES: usize = 1 << 20;
/// Matches a UUID in a trigger, which other programs must be able to run.
pub(super) const UUID_PATTERN: &str = "'________-____-____-____-____________'";
/// These functions return one of their arguments.
const SELECTING_FUNCTIONS: [&str; 5] = ["coalesce", "ifnull", "nullif", "min", "max"];
const TEXT_FUNCTIONS: [&str; 8] = [
    "lower", "upper", "substr", "trim", "date", "datetime", "strftime", "concat",
];

#[derive(Clone, Copy, PartialEq)]
enum ColumnKind {
    Spelled(Spelled),
    /// Holds the scale.
    Decimal(Option<i64>),
    Integer,
    /// The column's affinity converts what it is compared with.
    Other,
    /// The column has no type, or the statement gives its name to something else as well.
    Unknown,
}

/// The texts to insert into a statement, each before an offset.
#[derive(Default)]
pub(super) struct Edits {
    /// Of two insertions at one offset, the earlier in this list comes first.
    always: VecDeque<(usize, String)>,
    /// These keep indexes from being used, so they are made only if one of `numerals` has text that spells a number.
    for_numerals: Vec<(usize, String)>,
    pub numerals: Vec<usize>,
    /// These come after all other insertions at their offset, directly before the token there.
    prefixes: Vec<(usize, String)>,
    /// The placeholders whose text must be a number or a time.
    pub expected: Vec<(usize, Domain)>,
    /// The scale of each column of the result, as far as it is known.
    pub scales: Vec<Option<u8>>,
    /// Whether a cast has been replaced by a function of wasmboot's.
    pub has_casts: bool,
    /// The ranges that an insertion at their end replaces.
    removed: Vec<Range<usize>>,
    /// Why the statement cannot give the right result.
    pub refusal: Option<String>,
    pub compares_times: bool,
    pub compares_uuids: bool,
}

impl Edits {
    pub fn new(text: &str, tokens: &[Token<'_>], columns: &[TableColumn]) -> Self {
        let nodes = tree::parse(tokens);
        let mut rewriter = Rewriter::new(text, &nodes, columns);
        tree::for_each_level(&nodes, &mut |level| rewriter.rewrite(level));
        rewriter.edits.scales = rewriter.result_scales(&nodes);
        rewriter.edits
    }

    /// Makes only the edits that need none of wasmboot's functions: a look-up of a UUID tries both cases.
    pub fn in_plain_sql(text: &str, tokens: &[Token<'_>], columns: &[TableColumn]) -> Self {
        let nodes = tree::parse(tokens);
        let mut rewriter = Rewriter::new(text, &nodes, columns);
        tree::for_each_level(&nodes, &mut |level| {
            for comparison in comparisons::find(level) {
                rewriter.compare_uuids_in_plain_sql(&comparison);
            }
        });
        rewriter.edits
    }

    pub fn is_empty(&self) -> bool {
        self.always.is_empty() && self.prefixes.is_empty()
    }

    /// Rounds an expression, outside any other insertions at its ends.
    pub fn round(&mut self, expression: Range<usize>, scale: i64) {
        self.always
            .push_front((expression.start, " wasmboot_round(".to_owned()));
        self.always.push_back((expression.end, format!(", {scale}) ")));
    }

    pub fn apply(&self, text: &str, has_numerals: bool) -> String {
        let for_numerals = self.for_numerals.iter().filter(|_| has_numerals);
        let (ends, starts): (Vec<_>, Vec<_>) = for_numerals.partition(|(_, insertion)| insertion == ")");
        // The insertions for numerals surround a single placeholder, and so are innermost.
        let mut insertions: Vec<_> = ends
            .into_iter()
            .chain(&self.always)
            .chain(starts)
            .chain(&self.prefixes)
            .collect();
        insertions.sort_by_key(|(at, _)| *at);
        let removed: HashMap<_, _> = self.removed.iter().map(|range| (range.end, range.start)).collect();
        let mut rewritten = String::new();
        let mut copied = 0;
        for (at, insertion) in insertions {
            let end = removed.get(at).map_or(*at, |start| copied.max(*start));
            rewritten.push_str(&text[copied..end]);
            rewritten.push_str(insertion);
            copied = *at;
        }
        rewritten + &text[copied..]
    }
}

/// `wasmboot_like(other, text)` returns the number that the text spells if `other` is a number, and otherwise the text.
pub(super) fn install(connection: &Connection) -> rusqlite::Result<()> {
    domains::install(connection)?;
    for count in [1, 2] {
        connection.create_scalar_function("wasmboot_round", count, PURE_FUNCTION, |call| {
            heap::without_refusals(|| {
                let scale = match call.len() {
                    1 => Some(0),
                    _ => match call.get(1)? {
                        Value::Text(text) => text.trim().parse().ok(),
                        _ => call.get::<Option<f64>>(1)?.map(|scale| scale as i32),
                    },
                };
                conversions::round(call.get(0)?, scale)
            })
        })?;
    }
    // Returns a computed `limit` or `offset` unless it is negative. Null is none, which SQLite spells -1.
    connection.create_scalar_function(
        "wasmboot_row_count",
        1,
        PURE_FUNCTION,
        |call| match heap::without_refusals(|| call.get(0))? {
            Value::Null => Ok(Value::Integer(-1)),
            count @ (Value::Integer(0..) | Value::Real(0.0..)) => Ok(count),
            Value::Text(text) if text.parse::<u64>().is_ok() => Ok(Value::Text(text)),
            _ => Err(invalid_value(NEGATIVE_ROW_COUNT)),
        },
    )?;
    connection.create_scalar_function("wasmboot_like", 2, PURE_FUNCTION, |call| {
        heap::without_refusals(|| {
            let is_a_number = matches!(call.get_raw(0), ValueRef::Integer(_) | ValueRef::Real(_));
            Ok(match call.get(1)? {
                Value::Text(text) if is_a_number && Numeral::parse(&text).is_some() => {
                    let real = || text.trim().parse().map(Value::Real);
                    (text.parse().map(Value::Integer).or_else(|_| real())).unwrap_or(Value::Text(text))
                }
                other => other,
            })
        })
    })
}

/// Whether a statement is a query or writes rows.
pub(super) fn applies_to(tokens: &[Token<'_>]) -> bool {
    let verbs = [
        "select", "with", "values", "insert", "replace", "update", "delete", "explain",
    ];
    tokens.first().is_some_and(|first| first.is(&verbs))
}

struct Rewriter<'a> {
    text: &'a str,
    /// The kind of each column and alias, by its name in lower case.
    names: HashMap<String, ColumnKind>,
    /// The columns of times and UUIDs that several tables have and that no foreign key ties to one spelling.
    shared_names: HashSet<String>,
    /// The scale of each alias of a computed decimal.
    alias_scales: HashMap<String, u8>,
    edits: Edits,
    budget: usize,
}

fn extent(operand: Operand<'_, '_>) -> Range<usize> {
    let ends = operand.first().zip(operand.last());
    ends.map_or(0..0, |(first, last)| first.token.offset..last.end)
}

/// Returns the last part of `name`, `table.name` or `schema.table.name`, in lower case.
fn column_name(operand: Operand<'_, '_>) -> Option<String> {
    let is_a_path = operand.len() % 2 == 1 && operand.iter().skip(1).step_by(2).all(|dot| dot.is(&["."]));
    let last = operand
        .last()
        .filter(|last| is_a_path && !last.is(&["case", "current_timestamp"]))?;
    last.token.name().map(str::to_ascii_lowercase)
}

/// Returns the number of nodes in `now()`, `current_timestamp` or `datetime('now', …)`, if they begin with one.
fn clock(nodes: &[Node<'_>]) -> Option<usize> {
    match nodes {
        [word, ..] if word.is(&["current_timestamp"]) => Some(1),
        [name, arguments, ..] if arguments.is_parenthesized() => {
            let first = arguments.children.first();
            let is_now = name.is(&["now"]) && first.is_none();
            (is_now || (name.is(&["datetime"]) && first.is_none_or(|first| first.is(&["'now'"])))).then_some(2)
        }
        _ => None,
    }
}

fn contains(nodes: &[Node<'_>], is_sought: &impl Fn(&Node<'_>) -> bool) -> bool {
    nodes
        .iter()
        .any(|node| is_sought(node) || contains(&node.children, is_sought))
}

/// Returns the items of `(a, b)`, or else the operand itself.
fn items<'t, 'a>(operand: Operand<'t, 'a>) -> Vec<Operand<'t, 'a>> {
    match operand {
        [group] if group.is_parenthesized() && !group.children.first().is_some_and(is_query) => {
            tree::split_at_commas(&group.children).collect()
        }
        _ => vec![operand],
    }
}

fn is_query(node: &Node<'_>) -> bool {
    node.is(&["select", "with", "values"])
}

/// Whether an operand is `new.name` or `old.name` in a trigger.
fn belongs_to_changed_row(operand: Operand<'_, '_>) -> bool {
    matches!(operand, [row, _, _] if row.is(&["new", "old"])) && column_name(operand).is_some()
}

impl<'a> Rewriter<'a> {
    fn new(text: &'a str, nodes: &[Node<'_>], columns: &[TableColumn]) -> Self {
        let mut rewriter = Self {
            text,
            names: HashMap::new(),
            shared_names: HashSet::new(),
            alias_scales: HashMap::new(),
            edits: Edits::default(),
            budget: MAX_REPEATED_BYTES,
        };
        for column in columns {
            let name = column.name.to_ascii_lowercase();
            if rewriter.names.contains_key(&name) {
                rewriter.shared_names.insert(name);
            }
            rewriter.note_column(column);
        }
        for column in columns.iter().filter(|column| column.is_foreign_key) {
            rewriter.shared_names.remove(&column.name.to_ascii_lowercase());
        }
        let names = &rewriter.names;
        (rewriter.shared_names).retain(|name| matches!(names.get(name), Some(ColumnKind::Spelled(_))));
        tree::for_each_level(nodes, &mut |level| rewriter.note_aliases(level));
        rewriter
    }

    fn note_column(&mut self, column: &TableColumn) {
        let TableColumn { name, declared, .. } = column;
        let holds = match columns::type_of(declared) {
            _ if let Some(spelled) = column.spelled() => ColumnKind::Spelled(spelled),
            ColumnType::Decimal(scale) => ColumnKind::Decimal(scale),
            ColumnType::Integer => ColumnKind::Integer,
            _ if declared.is_empty() => ColumnKind::Unknown,
            _ => ColumnKind::Other,
        };
        self.note(name, holds);
    }

    /// Several tables may have a column of one name. A collation does no harm to one that holds other values.
    fn note(&mut self, name: &str, holds: ColumnKind) {
        let known = self.names.entry(name.to_ascii_lowercase()).or_insert(holds);
        *known = match (*known, holds) {
            (ColumnKind::Spelled(spelled), _) | (_, ColumnKind::Spelled(spelled)) => ColumnKind::Spelled(spelled),
            (ColumnKind::Decimal(one), ColumnKind::Decimal(other)) => ColumnKind::Decimal(one.filter(|_| one == other)),
            (ColumnKind::Unknown, _) | (_, ColumnKind::Unknown) => ColumnKind::Unknown,
            (one, other) if one == other => one,
            _ => ColumnKind::Other,
        };
    }

    fn note_aliases(&mut self, level: &[Node<'_>]) {
        for (at, _) in level.iter().enumerate().filter(|(_, node)| node.is(&["select"])) {
            for item in tree::split_at_commas(tree::until(&level[at + 1..], &["from", "select"])) {
                let (expression, alias) = match item {
                    [expression @ .., word, alias] if word.is(&["as"]) => (expression, alias),
                    [expression @ .., alias] if self.spelled(expression).is_some() => (expression, alias),
                    _ => continue,
                };
                let holds = match self.holds(expression) {
                    ColumnKind::Unknown if let Some(spelled) = self.spelled(expression) => ColumnKind::Spelled(spelled),
                    holds => holds,
                };
                // `sum(total) as total` still has a column of decimals inside.
                let name = alias.token.name().unwrap_or_default();
                if let Some(scale) = self.scale(expression) {
                    self.alias_scales.insert(name.to_ascii_lowercase(), scale);
                }
                if !matches!(self.names.get(&name.to_ascii_lowercase()), Some(ColumnKind::Decimal(_))) {
                    self.note(name, holds);
                }
            }
        }
    }

    fn holds(&self, operand: Operand<'_, '_>) -> ColumnKind {
        let known = column_name(operand).and_then(|name| self.names.get(&name).copied());
        known.unwrap_or(ColumnKind::Unknown)
    }

    fn is_time(&self, operand: Operand<'_, '_>) -> bool {
        self.spelled(operand) == Some(Spelled::Time)
    }

    fn spelled(&self, operand: Operand<'_, '_>) -> Option<Spelled> {
        match operand {
            _ if clock(operand) == Some(operand.len()) => Some(Spelled::Time),
            _ if let Some((_, ty)) = conversions::parse_cast(operand, self.text) => match Domain::parse(&ty)? {
                Domain::Timestamp => Some(Spelled::Time),
                Domain::Uuid => Some(Spelled::Uuid),
                _ => None,
            },
            [name, arguments]
                if arguments.is_parenthesized() && (name.is(&SELECTING_FUNCTIONS) || name.is(&["datetime"])) =>
            {
                tree::split_at_commas(&arguments.children).find_map(|argument| self.spelled(argument))
            }
            [group] if group.is_parenthesized() => match &group.children[..] {
                [select, rest @ ..] if select.is(&["select"]) => self.spelled(tree::until(rest, &["from", "as"])),
                inner => self.spelled(inner),
            },
            [case] if case.is(&["case"]) => {
                let mut results = (0..case.children.len()).filter(|at| case.children[*at].is(&["then", "else"]));
                results.find_map(|at| self.spelled(tree::until(&case.children[at + 1..], &["when", "then", "else"])))
            }
            _ => match self.holds(operand) {
                ColumnKind::Spelled(spelled) => Some(spelled),
                _ => None,
            },
        }
    }

    fn insert(&mut self, at: usize, insertion: impl Into<String>) {
        self.edits.always.push_back((at, insertion.into()));
    }

    /// Returns the text of an operand with its conversions, if it may be evaluated once more.
    fn repeat(&mut self, operand: Operand<'_, '_>) -> Option<String> {
        let extent = extent(operand);
        self.budget = self.budget.checked_sub(extent.len())?;
        if contains(operand, &|node| node.is(&["random", "randomblob"])) {
            return None;
        }
        let mut edits = Edits::default();
        tree::for_each_level(operand, &mut |level| edits.convert(self.text, level));
        if edits.is_empty() {
            return Some(self.text[extent].to_owned());
        }
        self.budget = self.budget.checked_sub(extent.start)?;
        Some(edits.apply(&self.text[..extent.end], false).split_off(extent.start))
    }

    fn rewrite(&mut self, level: &[Node<'_>]) {
        self.edits.convert(self.text, level);
        self.expect_numbers(level);
        let merges_rows = level
            .windows(2)
            .any(|pair| pair[0].is(&["union", "intersect", "except"]) && !pair[1].is(&["all"]));
        for (at, node) in level.iter().enumerate() {
            let follows = |words: &[&str]| at > 0 && level[at - 1].is(words);
            // A collation passes on to any expression that is built from the clock's value.
            if let Some(length) = clock(&level[at..]).filter(|_| !follows(&[".", "as"])) {
                self.insert(level[at + length - 1].end, COLLATE);
            } else if node.is(&["limit"]) {
                self.check_row_counts(tree::until(&level[at + 1..], &[";", "on", "returning", "limit"]));
            } else if node.is(&["using", "natural"]) {
                self.refuse_join_by_text(node, level.get(at + 1));
            } else if node.is(&["distinct"]) && (at == 0 || follows(&["select"]))
                || (node.is(&["select"]) && merges_rows)
            {
                let ends = [
                    "from",
                    "where",
                    "union",
                    "intersect",
                    "except",
                    "select",
                    "distinct",
                    "order",
                    "limit",
                    ";",
                ];
                for item in tree::split_at_commas(tree::until(&level[at + 1..], &ends)) {
                    self.group_by_value(tree::until(item, &["as"]));
                }
            } else if node.is(&["/"]) {
                self.divide(&level[..at], node, &level[at + 1..]);
            } else if node.is_parenthesized() && follows(&["min", "max"]) {
                self.sort_by_time(&node.children);
            } else if node.is_parenthesized()
                && follows(&["sum", "total"])
                && !level.get(at + 1).is_some_and(|next| next.is(&["over", "filter"]))
                && let ColumnKind::Decimal(Some(scale @ 1..)) = self.holds(&node.children)
            {
                self.insert(level[at - 1].token.offset, " wasmboot_round(");
                self.insert(node.end, format!(", {scale})"));
            }
        }
        for (clause, key) in tree::keys(level) {
            if clause.eq_ignore_ascii_case("order") {
                self.sort_by_time(tree::until(key, &["asc", "desc", "nulls"]));
            } else {
                self.group_by_value(key);
            }
        }
        for comparison in comparisons::find(level) {
            self.compare_times(&comparison);
            self.compare_uuids(&comparison);
            self.compare_numerals(&comparison);
            self.expect_comparable(&comparison);
        }
    }

    fn group_by_value(&mut self, key: Operand<'_, '_>) {
        if let Some(spelled) = self.spelled(key) {
            self.insert(extent(key).end, spelled.collate());
        }
    }

    /// `using` and `natural` have no place for a collation.
    fn refuse_join_by_text(&mut self, word: &Node<'_>, next: Option<&Node<'_>>) {
        let name = match next {
            Some(list) if word.is(&["using"]) => {
                let mut names = tree::split_at_commas(&list.children).filter_map(column_name);
                names.find(|name| self.shared_names.contains(name))
            }
            _ => self.shared_names.iter().min().cloned(),
        };
        if let Some(name) = name {
            self.edits.refusal = Some(format!(
                "`{}` would compare `{name}` as text, and miss a value that is spelled differently; join with `on a.{name} = b.{name}`",
                word.token.text.to_ascii_lowercase()
            ));
        }
    }

    /// Gives a comparison a collation, and adds `searches`: conditions that follow from it and that an index serves.
    fn collate_comparison(&mut self, comparison: &Comparison<'_, '_>, collate: &str, searches: String) {
        let subject = extent(comparison.subject);
        self.insert(subject.end, collate);
        if let Some(last) = comparison.others.last().filter(|_| !searches.is_empty()) {
            self.edits.always.push_front((subject.start, " (".to_owned()));
            self.insert(extent(last).end, searches + ") ");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::connection::Dialect;
    use crate::sqlite::{times, uuids};
    use crate::statement::tokens::tokens;

    #[test]
    fn an_index_still_serves_a_comparison_of_times() {
        heap::install();
        let sqlite = Connection::open_in_memory().unwrap();
        times::install(&sqlite, Arc::default()).unwrap();
        let schema = "create table t (ends timestamp, note text); create index by_end on t (ends)";
        sqlite.execute_batch(schema).unwrap();
        for condition in [
            "ends > now()",
            "now() >= t.ends and note is null",
            "ends < datetime('now', '-1 day')",
            "ends between ?1 and current_timestamp",
            "(ends = ?1)",
        ] {
            let text = format!("explain query plan select * from t where {condition}");
            let tokens = tokens(&text, Dialect::Sqlite);
            let rewritten =
                Edits::new(&text, &tokens, &columns::of_tables_in(&sqlite, &tokens).unwrap()).apply(&text, true);
            assert!(rewritten.contains(COLLATE), "{rewritten}");
            let mut statement = sqlite.prepare(&rewritten).unwrap();
            let plan: String = statement.raw_query().next().unwrap().unwrap().get(3).unwrap();
            assert!(plan.starts_with("SEARCH t USING INDEX by_end"), "{rewritten}: {plan}");
        }
    }

    #[test]
    fn an_index_still_serves_a_look_up_of_a_uuid_and_a_join() {
        heap::install();
        let sqlite = Connection::open_in_memory().unwrap();
        times::install(&sqlite, Arc::default()).unwrap();
        uuids::install(&sqlite).unwrap();
        let schema =
            "create table t (id uuid primary key, at timestamp unique); create table u (t_id uuid, made timestamp)";
        sqlite.execute_batch(schema).unwrap();
        for query in [
            "t where id = ?1",
            "t where ?1 = t.id",
            "t where id in (?1, ?2)",
            "t where id in (select +value from json_each(?1))",
            "t where id = (select t_id from u)",
            "u join t on u.t_id = t.id where u.rowid = 1",
            "u join t on u.made = t.at where u.rowid = 1",
        ] {
            let text = format!("explain query plan select * from {query}");
            let tokens = tokens(&text, Dialect::Sqlite);
            let columns = columns::of_tables_in(&sqlite, &tokens).unwrap();
            let rewritten = Edits::new(&text, &tokens, &columns).apply(&text, true);
            assert_ne!(rewritten, text);
            let mut statement = sqlite.prepare(&rewritten).unwrap();
            let steps = statement.raw_query().mapped(|row| row.get::<_, String>(3));
            let plan = Vec::from_iter(steps.map(Result::unwrap)).join("; ");
            assert!(plan.contains("SEARCH t USING INDEX"), "{rewritten}: {plan}");
        }
    }
}
