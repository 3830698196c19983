//! Rewrites a statement where SQLite, which has no types for times and decimals, would give a wrong result:
//!
//! - it compares times as text, so they get the collation of `times`;
//! - it finds any text greater than a computed number, so an argument that spells a number is made one there;
//! - it stores the decimal 5.00 as an integer and then divides it as one, and its sums of decimals drift.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

use super::columns::{self, TableColumn};
use super::heap;
use super::times::COLLATE;
use crate::destination::ColumnType;
use crate::numeral::Numeral;
use crate::statement::comparisons::{self, Comparison, Operand, Operator};
use crate::statement::tokens::Token;
use crate::statement::tree::{self, Node};

/// An operand is repeated for an index or for its type, and a statement may be hostile.
const MAX_REPEATED_BYTES: usize = 1 << 20;
/// They give the one of their arguments that they choose.
const CHOOSING: [&str; 5] = ["coalesce", "ifnull", "nullif", "min", "max"];
const GIVING_TEXT: [&str; 8] = [
    "lower", "upper", "substr", "trim", "date", "datetime", "strftime", "concat",
];

#[derive(Clone, Copy, PartialEq)]
enum Holds {
    Time,
    /// With its scale.
    Decimal(Option<i64>),
    Integer,
    /// Its affinity converts what it is compared with.
    Other,
    /// It has no type, or the statement gives its name to something else as well.
    Unknown,
}

/// What to insert into a statement, each before an offset.
#[derive(Default)]
pub(super) struct Edits {
    /// Of two at one offset, the earlier comes first.
    always: VecDeque<(usize, String)>,
    /// These keep indexes from serving, so they are made only if one of `numerals` is given text that spells a number.
    for_numerals: Vec<(usize, String)>,
    pub numerals: Vec<usize>,
    /// Why it cannot give the right result.
    pub refusal: Option<String>,
}

impl Edits {
    pub fn new(text: &str, tokens: &[Token<'_>], columns: &[TableColumn]) -> Self {
        let nodes = tree::parse(tokens);
        let mut rewriter = Rewriter {
            text,
            names: HashMap::new(),
            edits: Self::default(),
            budget: MAX_REPEATED_BYTES,
        };
        columns.iter().for_each(|column| rewriter.note_column(column));
        tree::for_each_level(&nodes, &mut |level| rewriter.note_aliases(level));
        tree::for_each_level(&nodes, &mut |level| rewriter.rewrite(level));
        rewriter.edits
    }

    pub fn is_empty(&self) -> bool {
        self.always.is_empty()
    }

    /// It goes around whatever else is inserted there.
    pub fn round(&mut self, expression: Range<usize>, scale: i64) {
        self.always.push_front((expression.start, " round(".to_owned()));
        self.always.push_back((expression.end, format!(", {scale}) ")));
    }

    pub fn apply(&self, text: &str, has_numerals: bool) -> String {
        let for_numerals = self.for_numerals.iter().filter(|_| has_numerals);
        let (ends, starts): (Vec<_>, Vec<_>) = for_numerals.partition(|(_, insertion)| insertion == ")");
        // Those are around a placeholder alone, and so innermost.
        let mut insertions: Vec<_> = ends.into_iter().chain(&self.always).chain(starts).collect();
        insertions.sort_by_key(|(at, _)| *at);
        let mut rewritten = String::new();
        let mut copied = 0;
        for (at, insertion) in insertions {
            rewritten.push_str(&text[copied..*at]);
            rewritten.push_str(insertion);
            copied = *at;
        }
        rewritten + &text[copied..]
    }
}

/// `wasmboot_like(other, text)` is the number that the text spells if the other is a number, and else the text.
pub(super) fn install(connection: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_scalar_function("wasmboot_like", 2, flags, |call| {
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

/// Whether it is a query or a write.
pub(super) fn applies_to(tokens: &[Token<'_>]) -> bool {
    let verbs = [
        "select", "with", "values", "insert", "replace", "update", "delete", "explain",
    ];
    tokens.first().is_some_and(|first| first.is(&verbs))
}

/// Whether it creates a trigger that only wasmboot can run anyway.
pub(super) fn is_a_trigger_with_now(tokens: &[Token<'_>]) -> bool {
    tokens.first().is_some_and(|first| first.is(&["create"]))
        && tokens.iter().take(3).any(|token| token.is(&["trigger"]))
        && tokens.windows(2).any(|pair| pair[0].is(&["now"]) && pair[1].is(&["("]))
}

struct Rewriter<'a> {
    text: &'a str,
    /// In lower case.
    names: HashMap<String, Holds>,
    edits: Edits,
    budget: usize,
}

fn extent(operand: Operand<'_, '_>) -> Range<usize> {
    let ends = operand.first().zip(operand.last());
    ends.map_or(0..0, |(first, last)| first.token.at..last.end)
}

/// Of `name`, `table.name` or `schema.table.name`.
fn column_name(operand: Operand<'_, '_>) -> Option<String> {
    let is_a_path = operand.len() % 2 == 1 && operand.iter().skip(1).step_by(2).all(|dot| dot.is(&["."]));
    let last = operand
        .last()
        .filter(|last| is_a_path && !last.is(&["case", "current_timestamp"]))?;
    last.token.name().map(str::to_ascii_lowercase)
}

/// Whether these begin with `now()`, `current_timestamp` or `datetime('now', …)`, and its length if so.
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

/// The items of `(a, b)`, or else the operand itself.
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

impl<'a> Rewriter<'a> {
    fn note_column(
        &mut self,
        TableColumn {
            name,
            declared,
            default,
        }: &TableColumn,
    ) {
        let has_own_times = default.starts_with("current_timestamp") || default.starts_with("datetime(");
        let is_a_time = declared.contains("timestamp") || declared.contains("datetime") || default.starts_with("now(");
        let holds = match columns::type_of(declared) {
            _ if has_own_times || is_a_time => Holds::Time,
            ColumnType::Decimal(scale) => Holds::Decimal(scale),
            ColumnType::Integer => Holds::Integer,
            _ if declared.is_empty() => Holds::Unknown,
            _ => Holds::Other,
        };
        self.note(name, holds);
    }

    /// Several tables may have a column of one name. The collation does no harm to one that holds no times.
    fn note(&mut self, name: &str, holds: Holds) {
        let known = self.names.entry(name.to_ascii_lowercase()).or_insert(holds);
        *known = match (*known, holds) {
            (Holds::Time, _) | (_, Holds::Time) => Holds::Time,
            (Holds::Decimal(one), Holds::Decimal(other)) => Holds::Decimal(one.filter(|_| one == other)),
            (Holds::Unknown, _) | (_, Holds::Unknown) => Holds::Unknown,
            (one, other) if one == other => one,
            _ => Holds::Other,
        };
    }

    fn note_aliases(&mut self, level: &[Node<'_>]) {
        for (at, _) in level.iter().enumerate().filter(|(_, node)| node.is(&["select"])) {
            for item in tree::split_at_commas(tree::until(&level[at + 1..], &["from", "select"])) {
                let (expression, alias) = match item {
                    [expression @ .., word, alias] if word.is(&["as"]) => (expression, alias),
                    [expression @ .., alias] if self.is_time(expression) => (expression, alias),
                    _ => continue,
                };
                let holds = match self.holds(expression) {
                    Holds::Unknown if self.is_time(expression) => Holds::Time,
                    holds => holds,
                };
                // `sum(total) as total` still has a column of decimals inside.
                let name = alias.token.name().unwrap_or_default();
                if !matches!(self.names.get(&name.to_ascii_lowercase()), Some(Holds::Decimal(_))) {
                    self.note(name, holds);
                }
            }
        }
    }

    fn holds(&self, operand: Operand<'_, '_>) -> Holds {
        let known = column_name(operand).and_then(|name| self.names.get(&name).copied());
        known.unwrap_or(Holds::Unknown)
    }

    fn is_time(&self, operand: Operand<'_, '_>) -> bool {
        match operand {
            _ if clock(operand) == Some(operand.len()) => true,
            [name, arguments] if arguments.is_parenthesized() && (name.is(&CHOOSING) || name.is(&["datetime"])) => {
                tree::split_at_commas(&arguments.children).any(|argument| self.is_time(argument))
            }
            [group] if group.is_parenthesized() => match &group.children[..] {
                [select, rest @ ..] if select.is(&["select"]) => self.is_time(tree::until(rest, &["from", "as"])),
                inner => self.is_time(inner),
            },
            [case] if case.is(&["case"]) => {
                let results = (0..case.children.len()).filter(|at| case.children[*at].is(&["then", "else"]));
                results
                    .into_iter()
                    .any(|at| self.is_time(tree::until(&case.children[at + 1..], &["when", "then", "else"])))
            }
            _ => self.holds(operand) == Holds::Time,
        }
    }

    fn insert(&mut self, at: usize, insertion: impl Into<String>) {
        self.edits.always.push_back((at, insertion.into()));
    }

    /// The text of an operand, if it may be evaluated once more.
    fn repeat(&mut self, operand: Operand<'_, '_>) -> Option<&'a str> {
        let text = &self.text[extent(operand)];
        self.budget = self.budget.checked_sub(text.len())?;
        (!contains(operand, &|node| node.is(&["random", "randomblob"]))).then_some(text)
    }

    fn rewrite(&mut self, level: &[Node<'_>]) {
        for (at, node) in level.iter().enumerate() {
            let follows = |words: &[&str]| at > 0 && level[at - 1].is(words);
            // It passes its collation on to whatever is made of it.
            if let Some(length) = clock(&level[at..]).filter(|_| !follows(&[".", "as"])) {
                self.insert(level[at + length - 1].end, COLLATE);
            } else if node.is(&["/"]) {
                self.divide(&level[..at], node, &level[at + 1..]);
            } else if node.is_parenthesized() && follows(&["min", "max"]) {
                self.sort_by_time(&node.children);
            } else if node.is_parenthesized()
                && follows(&["sum", "total"])
                && !level.get(at + 1).is_some_and(|next| next.is(&["over", "filter"]))
                && let Holds::Decimal(Some(scale @ 1..)) = self.holds(&node.children)
            {
                self.insert(level[at - 1].token.at, " round(");
                self.insert(node.end, format!(", {scale})"));
            }
        }
        for (clause, key) in tree::keys(level) {
            if clause.eq_ignore_ascii_case("order") {
                self.sort_by_time(tree::until(key, &["asc", "desc", "nulls"]));
            }
        }
        for comparison in comparisons::find(level) {
            self.compare_times(&comparison);
            self.compare_numerals(&comparison);
        }
    }

    fn divide(&mut self, before: &[Node<'_>], sign: &Node<'_>, after: &[Node<'_>]) {
        /// A longer product is not looked at whole.
        const MAX_FACTORS: usize = 32;
        let is_in_the_term = |node: &&Node<'_>| {
            node.is(&["*", "/", "."])
                || !(node.is(&["+", "-", ",", "<", ">", "=", "|"]) || comparisons::is_keyword(node))
        };
        let mut term: Vec<_> = before
            .iter()
            .rev()
            .take(MAX_FACTORS)
            .take_while(is_in_the_term)
            .collect();
        term.reverse();
        term.extend(after.iter().take(3).take_while(is_in_the_term));
        if self.has_a_decimal(&term) {
            self.insert(sign.token.at, "* 1.0 ");
        }
    }

    fn has_a_decimal(&self, nodes: &[&Node<'_>]) -> bool {
        nodes.iter().enumerate().any(|(at, node)| {
            let is_made_whole = at > 0 && nodes[at - 1].is(&["count", "cast", "length"]);
            let inner = tree::until(&node.children, &["from", "where"]);
            matches!(self.holds(std::slice::from_ref(node)), Holds::Decimal(_))
                || (node.is_parenthesized() && !is_made_whole && self.has_a_decimal(&Vec::from_iter(inner)))
        })
    }

    fn sort_by_time(&mut self, key: Operand<'_, '_>) {
        if self.is_time(key) {
            self.insert(extent(key).end, COLLATE);
        }
    }

    fn compare_times(&mut self, comparison: &Comparison<'_, '_>) {
        let Comparison {
            subject,
            operator,
            others,
        } = comparison;
        let subjects = items(subject);
        if subjects.len() > 1 {
            for item in subjects
                .into_iter()
                .filter(|item| self.is_time(item))
                .collect::<Vec<_>>()
            {
                self.insert(extent(item).end, COLLATE);
            }
            return;
        }
        let operands = || std::iter::once(subject).chain(others);
        let is_column = |operand: &Operand<'_, '_>| column_name(operand).is_some();
        // Two columns that are tested for equality are joined, which needs an index.
        if !operands().any(|operand| self.is_time(operand))
            || (*operator == Operator::Equal && operands().all(is_column))
        {
            return;
        }
        if operands().any(|operand| clock(operand).is_some())
            && let Some(number) = operands().find(|operand| self.holds(operand) == Holds::Integer)
        {
            self.edits.refusal = Some(format!(
                "it compares a time with `{}`, which holds integers; write unixepoch() for the time in seconds",
                &self.text[extent(number)]
            ));
        }
        let (indexed, low, high) = match (operator, &others[..]) {
            (Operator::Less, [other]) if is_column(subject) => (subject, None, Some(other)),
            (Operator::Less, [other]) => (other, Some(subject), None),
            (Operator::Greater, [other]) if is_column(subject) => (subject, Some(other), None),
            (Operator::Greater, [other]) => (other, None, Some(subject)),
            (Operator::Equal, [other]) if is_column(subject) => (subject, Some(other), Some(other)),
            (Operator::Equal, [other]) => (other, Some(subject), Some(subject)),
            (Operator::Between, [low, high]) => (subject, Some(low), Some(high)),
            _ => (subject, None, None),
        };
        // No index serves the collation, so the comparison is joined by one of plain dates, which holds whenever it
        // does: an offset moves a time by less than a day.
        let mut bounds = String::new();
        for (bound, sign, days) in [(low, ">=", -1), (high, "<=", 2)] {
            let bound = bound.filter(|bound| is_column(indexed) && !contains(bound, &is_query));
            if let Some((column, bound)) = bound.and_then(|bound| self.repeat(indexed).zip(self.repeat(bound))) {
                bounds += &format!(" and {column} {sign} wasmboot_day({bound}, {days})");
            }
        }
        let end = others.last().map_or(0, |last| extent(last).end);
        self.insert(extent(subject).end, COLLATE);
        if !bounds.is_empty() {
            self.edits.always.push_front((extent(subject).start, " (".to_owned()));
            self.insert(end, bounds + ") ");
        }
    }

    fn compare_numerals(&mut self, Comparison { subject, others, .. }: &Comparison<'_, '_>) {
        let placeholder = |operand: Operand<'_, '_>| match operand {
            [only] => only.token.placeholder().map(|index| (index, extent(operand))),
            _ => None,
        };
        let pairs: Vec<_> = match placeholder(subject) {
            Some(_) => Vec::from_iter(items(others[0]).first().map(|other| (*subject, *other))),
            None => others
                .iter()
                .flat_map(|other| items(other))
                .map(|other| (other, *subject))
                .collect(),
        };
        for (argument, other) in pairs {
            let may_be_a_number = self.holds(other) == Holds::Unknown
                && placeholder(other).is_none()
                && items(other).len() == 1
                && !other.first().is_none_or(|first| first.is(&GIVING_TEXT))
                && !self.is_time(other);
            if let Some((index, extent)) = placeholder(argument).filter(|_| may_be_a_number)
                && let Some(other) = self.repeat(other)
            {
                self.edits.numerals.push(index);
                self.edits
                    .for_numerals
                    .push((extent.start, format!(" wasmboot_like({other}, ")));
                self.edits.for_numerals.push((extent.end, ")".to_owned()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::connection::Dialect;
    use crate::sqlite::times;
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
}
