//! Rewrites a statement where SQLite, which has no types for times and decimals, would give a wrong result:
//!
//! - it compares times as text, so they get the collation of `times`, and UUIDs get that of `uuids`;
//! - it takes a negative `limit` or `offset` for none, so one that is computed is checked;
//! - it finds any text greater than a computed number, so an argument that spells a number is made one there;
//! - it stores the decimal 5.00 as an integer and then divides it as one, and its sums of decimals drift.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;

use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::columns::{self, Spelled, TableColumn};
use super::errors::invalid_value;
use super::times::COLLATE;
use super::{PURE_FUNCTION, heap, uuids};
use crate::destination::{ColumnType, NEGATIVE_ROW_COUNT};
use crate::numeral::Numeral;
use crate::statement::comparisons::{self, Comparison, Operand, Operator};
use crate::statement::tokens::Token;
use crate::statement::tree::{self, Node};

/// An operand is repeated for an index or for its type, and a statement may be hostile.
const MAX_REPEATED_BYTES: usize = 1 << 20;
/// Matches a UUID in a trigger, which other programs must be able to run.
pub(super) const UUID_PATTERN: &str = "'________-____-____-____-____________'";
/// They give the one of their arguments that they choose.
const CHOOSING: [&str; 5] = ["coalesce", "ifnull", "nullif", "min", "max"];
const GIVING_TEXT: [&str; 8] = [
    "lower", "upper", "substr", "trim", "date", "datetime", "strftime", "concat",
];

#[derive(Clone, Copy, PartialEq)]
enum Holds {
    Spelled(Spelled),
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
    /// Operators that an insertion at their end replaces.
    removed: Vec<Range<usize>>,
    /// Why it cannot give the right result.
    pub refusal: Option<String>,
    pub compares_times: bool,
    pub compares_uuids: bool,
}

impl Edits {
    pub fn new(text: &str, tokens: &[Token<'_>], columns: &[TableColumn]) -> Self {
        let nodes = tree::parse(tokens);
        let mut rewriter = Rewriter::new(text, &nodes, columns);
        tree::for_each_level(&nodes, &mut |level| rewriter.rewrite(level));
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

/// `wasmboot_like(other, text)` is the number that the text spells if the other is a number, and else the text.
pub(super) fn install(connection: &Connection) -> rusqlite::Result<()> {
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

/// Whether it is a query or a write.
pub(super) fn applies_to(tokens: &[Token<'_>]) -> bool {
    let verbs = [
        "select", "with", "values", "insert", "replace", "update", "delete", "explain",
    ];
    tokens.first().is_some_and(|first| first.is(&verbs))
}

struct Rewriter<'a> {
    text: &'a str,
    /// In lower case.
    names: HashMap<String, Holds>,
    /// The columns of times and UUIDs that several tables have and that no foreign key ties to one spelling.
    shared_names: HashSet<String>,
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

/// Whether an operand is `new.name` or `old.name` in a trigger.
fn is_of_the_changed_row(operand: Operand<'_, '_>) -> bool {
    matches!(operand, [row, _, _] if row.is(&["new", "old"])) && column_name(operand).is_some()
}

/// Whether an operand means the same if its text is copied, without the edits that are made inside it.
fn is_simple(operand: Operand<'_, '_>) -> bool {
    !contains(operand, &|node| is_query(node) || node.is(&["case", "=", "in"]))
}

/// Whether a `limit` asks for all rows in SQLite's way, as `-1` and `coalesce(?, -1)` do.
fn spells_no_limit(nodes: &[Node<'_>]) -> bool {
    let mut values = nodes.split(|node| node.is(&[",", "when", "then", "else"]));
    values.any(|value| matches!(value, [sign, one] if sign.is(&["-"]) && one.is(&["1"])))
        || nodes.iter().any(|node| spells_no_limit(&node.children))
}

impl<'a> Rewriter<'a> {
    fn new(text: &'a str, nodes: &[Node<'_>], columns: &[TableColumn]) -> Self {
        let mut rewriter = Self {
            text,
            names: HashMap::new(),
            shared_names: HashSet::new(),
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
        (rewriter.shared_names).retain(|name| matches!(names.get(name), Some(Holds::Spelled(_))));
        tree::for_each_level(nodes, &mut |level| rewriter.note_aliases(level));
        rewriter
    }

    fn note_column(&mut self, column: &TableColumn) {
        let TableColumn { name, declared, .. } = column;
        let holds = match columns::type_of(declared) {
            _ if let Some(spelled) = column.spelled() => Holds::Spelled(spelled),
            ColumnType::Decimal(scale) => Holds::Decimal(scale),
            ColumnType::Integer => Holds::Integer,
            _ if declared.is_empty() => Holds::Unknown,
            _ => Holds::Other,
        };
        self.note(name, holds);
    }

    /// Several tables may have a column of one name. A collation does no harm to one that holds other values.
    fn note(&mut self, name: &str, holds: Holds) {
        let known = self.names.entry(name.to_ascii_lowercase()).or_insert(holds);
        *known = match (*known, holds) {
            (Holds::Spelled(spelled), _) | (_, Holds::Spelled(spelled)) => Holds::Spelled(spelled),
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
                    [expression @ .., alias] if self.spelled(expression).is_some() => (expression, alias),
                    _ => continue,
                };
                let holds = match self.holds(expression) {
                    Holds::Unknown if let Some(spelled) = self.spelled(expression) => Holds::Spelled(spelled),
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
        self.spelled(operand) == Some(Spelled::Time)
    }

    fn is_uuid(&self, operand: Operand<'_, '_>) -> bool {
        self.spelled(operand) == Some(Spelled::Uuid)
    }

    fn spelled(&self, operand: Operand<'_, '_>) -> Option<Spelled> {
        match operand {
            _ if clock(operand) == Some(operand.len()) => Some(Spelled::Time),
            [name, arguments] if arguments.is_parenthesized() && (name.is(&CHOOSING) || name.is(&["datetime"])) => {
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
                Holds::Spelled(spelled) => Some(spelled),
                _ => None,
            },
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
        let merges_rows = level
            .windows(2)
            .any(|pair| pair[0].is(&["union", "intersect", "except"]) && !pair[1].is(&["all"]));
        for (at, node) in level.iter().enumerate() {
            let follows = |words: &[&str]| at > 0 && level[at - 1].is(words);
            // It passes its collation on to whatever is made of it.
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
                && let Holds::Decimal(Some(scale @ 1..)) = self.holds(&node.children)
            {
                self.insert(level[at - 1].token.at, " round(");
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
            self.edits.compares_times = true;
            self.insert(extent(key).end, COLLATE);
        }
    }

    fn group_by_value(&mut self, key: Operand<'_, '_>) {
        if let Some(spelled) = self.spelled(key) {
            self.insert(extent(key).end, spelled.collate());
        }
    }

    /// `clause` follows the word `limit`.
    fn check_row_counts(&mut self, clause: &[Node<'_>]) {
        let counts: Vec<_> = clause.split(|node| node.is(&["offset", ","])).collect();
        // In `limit a, b` the offset comes first.
        let limit = usize::from(clause.iter().any(|node| node.is(&[","])));
        for (at, count) in counts.into_iter().enumerate() {
            // A placeholder that stands alone is checked before the statement runs.
            let is_computed = count.len() > 1 || count.iter().any(|node| !node.children.is_empty());
            if is_computed && !(at == limit && spells_no_limit(count)) {
                self.edits
                    .always
                    .push_front((extent(count).start, " wasmboot_row_count(".to_owned()));
                self.insert(extent(count).end, ") ");
            }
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

    /// UUIDs are ordered by their text, as their indexes are, so only tests for equality are rewritten.
    fn compare_uuids(&mut self, comparison: &Comparison<'_, '_>) {
        let Comparison {
            subject,
            operator,
            others,
        } = comparison;
        let (Operator::Equal | Operator::In | Operator::Other, [other]) = (operator, &others[..]) else {
            return;
        };
        let subjects = items(subject);
        if subjects.len() > 1 {
            for item in subjects {
                if self.is_uuid(item) {
                    self.insert(extent(item).end, uuids::COLLATE);
                }
            }
            return;
        }
        if !self.is_about_uuids(subject, other) {
            return;
        }
        self.edits.compares_uuids = true;
        let is_indexed = self.is_uuid_column(subject) && *operator != Operator::Other;
        match other {
            [group] if is_indexed && group.children.first().is_some_and(is_query) => {
                return self.look_up_in_query(subject, *operator, group);
            }
            [group] if is_indexed && *operator == Operator::In && group.is_parenthesized() && is_simple(other) => {
                let listed = items(other).into_iter().filter(|item| !item.is_empty());
                let spellings = listed.map(|item| Some(format!(", {}", uuids::usual_spellings(self.repeat(item)?))));
                if let Some(spellings) = spellings.collect::<Option<String>>() {
                    return self.insert(extent(&group.children).end, spellings);
                }
            }
            _ => {}
        }
        let mut searches = String::new();
        for (column, value) in [(subject, other), (other, subject)] {
            if *operator == Operator::Equal
                && self.is_uuid_column(column)
                && is_simple(value)
                && let Some((column, value)) = self.repeat(column).zip(self.repeat(value))
            {
                searches += &format!(" and {column} in ({value}, {})", uuids::usual_spellings(value));
            }
        }
        self.collate_comparison(comparison, uuids::COLLATE, searches);
    }

    fn is_uuid_column(&self, operand: Operand<'_, '_>) -> bool {
        self.holds(operand) == Holds::Spelled(Spelled::Uuid)
    }

    /// A comparison such as `id <> lower(id)` is about the spelling, and is left alone.
    fn is_about_uuids(&self, first: Operand<'_, '_>, second: Operand<'_, '_>) -> bool {
        let changes_case = |operand: Operand<'_, '_>| matches!(operand, [name, argument] if name.is(&["lower", "upper"]) && self.is_uuid(&argument.children));
        let is_left_alone = |operand| changes_case(operand) || self.is_time(operand);
        (self.is_uuid(first) || self.is_uuid(second)) && !is_left_alone(first) && !is_left_alone(second)
    }

    /// Makes `column in (query)` or `column = (query)` search the index for each spelling of the query's values.
    fn look_up_in_query(&mut self, column: Operand<'_, '_>, operator: Operator, query: &Node<'_>) {
        let (opening, closing) = if operator == Operator::Equal {
            self.edits.removed.push(extent(column).end..query.token.at);
            (" in (with wasmboot_found (uuid) as (select ", ")")
        } else {
            ("(with wasmboot_found (uuid) as ", "")
        };
        self.insert(query.token.at, opening);
        let numbers = uuids::SPELLING_NUMBERS;
        self.insert(
            query.end,
            format!("{closing} select wasmboot_uuid(uuid, column1) from wasmboot_found, {numbers})"),
        );
    }

    fn compare_uuids_in_plain_sql(
        &mut self,
        Comparison {
            subject,
            operator,
            others,
        }: &Comparison<'_, '_>,
    ) {
        let (Operator::Equal, [other]) = (operator, &others[..]) else {
            return;
        };
        let is_stored = |operand| self.is_uuid_column(operand) && !is_of_the_changed_row(operand);
        let (column, value) = if is_stored(subject) {
            (subject, other)
        } else {
            (other, subject)
        };
        if is_stored(column)
            && self.is_about_uuids(column, value)
            && is_simple(value)
            && let Some((column, value)) = self.repeat(column).zip(self.repeat(value))
        {
            self.edits.always.push_front((extent(subject).start, " (".to_owned()));
            let in_either_case = format!("{column} in (lower({value}), upper({value}))");
            self.insert(
                extent(other).end,
                format!(" or {value} like {UUID_PATTERN} and {in_either_case}) "),
            );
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
                self.edits.compares_times = true;
                self.insert(extent(item).end, COLLATE);
            }
            return;
        }
        let operands = || std::iter::once(subject).chain(others);
        let is_column = |operand: &Operand<'_, '_>| column_name(operand).is_some();
        if !operands().any(|operand| self.is_time(operand)) {
            return;
        }
        // A trigger that asks whether a statement has set a column needs no more than its text.
        let asks_about_a_change = matches!(operator, Operator::Equal | Operator::Other)
            && operands().all(|operand| is_of_the_changed_row(operand) && column_name(operand) == column_name(subject));
        self.edits.compares_times |= !asks_about_a_change;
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
        let mut limits = vec![(indexed, low, ">=", -1), (indexed, high, "<=", 2)];
        // In a join, the index of either column may serve.
        if let (Operator::Equal, [other]) = (operator, &others[..])
            && operands().all(is_column)
        {
            limits.extend([(other, Some(subject), ">=", -1), (other, Some(subject), "<=", 2)]);
        }
        for (indexed, bound, sign, days) in limits {
            let bound = bound.filter(|bound| is_column(indexed) && !contains(bound, &is_query));
            if let Some((column, bound)) = bound.and_then(|bound| self.repeat(indexed).zip(self.repeat(bound))) {
                bounds += &format!(" and {column} {sign} wasmboot_day({bound}, {days})");
            }
        }
        self.collate_comparison(comparison, COLLATE, bounds);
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
