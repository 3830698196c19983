//! Times, which SQLite keeps and compares as text. Its own are `2027-03-01 12:00:00`, while `now()` and beans write
//! `2027-03-01T12:00:00.000000Z`, and as text the first is always the earlier on its day. Databases hold both. So
//! where a statement compares a time, it is given a collation that reads them.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{Span, Timestamp};
use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

use super::columns::TableColumn;
use super::{Flags, heap};
use crate::context::lock;
use crate::starters::data::statement::tokens::{Kind, Token};
use crate::starters::data::statement::tree::{self, Node};

pub(super) const COLLATE: &str = " collate wasmboot_time";

/// The words that a whole comparison may follow.
const STARTS: [&str; 9] = ["where", "and", "or", "not", "on", "when", "having", "select", ","];

/// By their names in lower case, each with whether SQLite fills it in its own format.
pub(super) struct TimeColumns(HashMap<String, bool>);

impl TimeColumns {
    pub fn among(columns: &[TableColumn]) -> Self {
        let mut found = HashMap::new();
        for TableColumn {
            name,
            declared,
            default,
        } in columns
        {
            let has_own_times = default.starts_with("current_timestamp") || default.starts_with("datetime(");
            let is_declared = declared.contains("timestamp") || declared.contains("datetime");
            if has_own_times || is_declared || default.starts_with("now(") {
                *found.entry(name.to_ascii_lowercase()).or_default() |= has_own_times;
            }
        }
        Self(found)
    }

    fn find(&self, path: &[Node<'_>]) -> Option<bool> {
        self.0.get(&path.last()?.token.name()?.to_ascii_lowercase()).copied()
    }
}

pub(super) fn install(connection: &Connection, flags: Arc<Flags>) -> rusqlite::Result<()> {
    let harmless = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    // As PostgreSQL's, so that one statement serves both.
    connection.create_scalar_function("now", 0, harmless, move |_| {
        Ok(format!("{:.6}", *lock(&flags.now).get_or_insert_with(Timestamp::now)))
    })?;
    connection.create_scalar_function(
        "wasmboot_day",
        2,
        harmless | FunctionFlags::SQLITE_DETERMINISTIC,
        |call| {
            let days = call.get(1)?;
            Ok(heap::without_refusals(|| day_near(call.get_raw(0), days)))
        },
    )?;
    connection.create_collation("wasmboot_time", compare)
}

/// One without an offset is in UTC.
fn instant(text: &str) -> Option<Timestamp> {
    let pieces = Pieces::parse(Some(text).filter(|text| text.as_bytes().get(4) == Some(&b'-'))?).ok()?;
    let time = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    pieces
        .to_numeric_offset()
        .unwrap_or(Offset::UTC)
        .to_timestamp(time)
        .ok()
}

fn compare(first: &str, second: &str) -> Ordering {
    let is_in_sqlites_format = |text: &str| text.len() == 19 && text.as_bytes()[10] == b' ';
    if !(is_in_sqlites_format(first) && is_in_sqlites_format(second))
        && let Some((first, second)) = instant(first).zip(instant(second))
    {
        return first.cmp(&second);
    }
    first.cmp(second)
}

/// The date so many days from a time. Anything else stays as it is.
fn day_near(value: ValueRef<'_>, days: i64) -> Value {
    let text = match value {
        ValueRef::Null => return Value::Null,
        ValueRef::Integer(number) => return Value::Integer(number),
        ValueRef::Real(number) => return Value::Real(number),
        ValueRef::Blob(bytes) => return Value::Blob(bytes.to_vec()),
        ValueRef::Text(bytes) => String::from_utf8_lossy(bytes),
    };
    let Some(time) = instant(&text) else {
        return Value::Text(text.into_owned());
    };
    let day = Span::new()
        .try_days(days)
        .and_then(|days| Offset::UTC.to_datetime(time).date().checked_add(days));
    // After the year 9999 comes any text that begins with a colon.
    Value::Text(day.map_or(":".to_owned(), |day| day.to_string()))
}

/// Whether it is a query or a write that compares or sorts anything.
pub(super) fn is_worth_a_look(tokens: &[Token<'_>]) -> bool {
    let verbs = [
        "select", "with", "values", "insert", "replace", "update", "delete", "explain",
    ];
    let signs = ["<", ">", "=", "in", "between", "by", "min", "max"];
    tokens.first().is_some_and(|first| first.is(&verbs)) && tokens.iter().any(|token| token.is(&signs))
}

/// Whether it creates a view or a trigger that only wasmboot can run anyway.
pub(super) fn stores_now(tokens: &[Token<'_>]) -> bool {
    tokens.first().is_some_and(|first| first.is(&["create"]))
        && tokens.iter().take(3).any(|token| token.is(&["view", "trigger"]))
        && tokens.windows(2).any(|pair| pair[0].is(&["now"]) && pair[1].is(&["("]))
}

pub(super) fn compare_as_times(text: &str, tokens: &[Token<'_>], columns: &TimeColumns) -> String {
    let mut rewriter = Rewriter {
        text,
        columns,
        insertions: Vec::new(),
    };
    rewriter.visit(&tree::parse(tokens));
    rewriter.insertions.sort_by_key(|(at, _)| *at);
    let mut rewritten = String::new();
    let mut copied = 0;
    for (at, insertion) in rewriter.insertions {
        rewritten.push_str(&text[copied..at]);
        rewritten.push_str(&insertion);
        copied = at;
    }
    rewritten + &text[copied..]
}

struct Rewriter<'a> {
    text: &'a str,
    columns: &'a TimeColumns,
    insertions: Vec<(usize, String)>,
}

impl Rewriter<'_> {
    fn visit(&mut self, level: &[Node<'_>]) {
        for (clause, key) in tree::keys(level) {
            if clause.eq_ignore_ascii_case("order") {
                self.sort_by_time(key);
            }
        }
        let mut at = 0;
        while let Some(node) = level.get(at) {
            let before = at.checked_sub(1).map(|before| &level[before]);
            // After a comma, `=` may be an assignment.
            let may_be_assigned = before.is_some_and(|before| before.is(&[","]));
            if before.is_none_or(|before| before.is(&STARTS))
                && let Some(length) = self.comparison(&level[at..], may_be_assigned)
            {
                at += length;
                continue;
            }
            if let Some(length) = clock(&level[at..]).filter(|_| !before.is_some_and(|before| before.is(&[".", "as"])))
            {
                self.collate(&level[at..at + length]);
                at += length;
                continue;
            }
            if node.is_parenthesized() && before.is_some_and(|before| before.is(&["min", "max"])) {
                self.sort_by_time(&node.children);
            }
            self.visit(&node.children);
            at += 1;
        }
    }

    fn collate(&mut self, operand: &[Node<'_>]) {
        self.insertions
            .extend(operand.last().map(|last| (last.end, COLLATE.to_owned())));
    }

    /// Only where SQLite's own times are among others, since no index has this order.
    fn sort_by_time(&mut self, key: &[Node<'_>]) {
        if let Some((path, rest)) = column(key).map(|length| key.split_at(length))
            && rest.first().is_none_or(|next| next.is(&["asc", "desc", "nulls"]))
            && self.columns.find(path) == Some(true)
        {
            self.collate(path);
        }
    }

    /// Rewrites `a < b` or `a between b and c`, if one of them is a time, and gives its length. No index serves the
    /// collation, so the comparison is joined by one of plain dates, which holds whenever it does.
    fn comparison(&mut self, nodes: &[Node<'_>], may_be_assigned: bool) -> Option<usize> {
        let (left, rest) = nodes.split_at(operand(nodes)?);
        let sign: String = rest
            .iter()
            .take(2)
            .map_while(|node| node.is(&["<", ">", "=", "!"]).then_some(node.token.text))
            .collect();
        let is_between = rest.first()?.is(&["between"]);
        let rest = &rest[sign.len() + usize::from(is_between)..];
        let is_time = |operand: &[Node<'_>]| {
            has_a_clock(operand) || (column(operand) == Some(operand.len()) && self.columns.find(operand).is_some())
        };
        let is_equality = ["=", "==", "<>", "!="].contains(&&*sign);
        if !(is_between || is_equality || ["<", "<=", ">", ">="].contains(&&*sign)) || (sign == "=" && may_be_assigned)
        {
            return None;
        }
        let operands = operand(rest).and_then(|length| {
            let (low, rest) = rest.split_at(length);
            match rest.split_first() {
                Some((word, rest)) if is_between && word.is(&["and"]) => Some((low, rest.split_at(operand(rest)?))),
                _ => (!is_between).then_some((low, (low, rest))),
            }
        });
        let is_whole = |rest: &[Node<'_>]| {
            rest.first().is_none_or(|next| {
                next.is(&[",", ";"]) || (next.token.kind == Kind::Word && !next.is(&["collate", "over", "filter"]))
            })
        };
        let Some((low, (high, rest))) = operands.filter(|(_, (_, rest))| is_whole(rest)) else {
            let is_named = rest.iter().take(4).any(|node| node.is(&["collate"]));
            return (is_time(left) && !is_equality && !is_named)
                .then(|| self.collate(left))
                .map(|()| left.len());
        };
        let is_column = |operand: &[Node<'_>]| column(operand) == Some(operand.len());
        // Two columns that are tested for equality are joined, which needs an index.
        if ![left, low, high].into_iter().any(is_time) || (is_equality && is_column(left) && is_column(low)) {
            return None;
        }
        let (indexed, low, high, is_mirrored) = match is_column(left) || is_between {
            true => (left, low, high, false),
            false => (low, left, left, true),
        };
        let source = |operand: &[Node<'_>]| &self.text[operand[0].token.at..operand[operand.len() - 1].end];
        let (has_low, has_high) = match &*sign {
            _ if !is_column(indexed) => (false, false),
            "<>" | "!=" => (false, false),
            "<" | "<=" => (is_mirrored, !is_mirrored),
            ">" | ">=" => (!is_mirrored, is_mirrored),
            _ => (true, true),
        };
        // An offset moves a time by less than a day.
        let mut bounds = String::new();
        for (is_wanted, sign, bound, days) in [(has_low, ">=", low, -1), (has_high, "<=", high, 2)] {
            if is_wanted {
                bounds += &format!(
                    " and {} {sign} wasmboot_day({}, {days})",
                    source(indexed),
                    source(bound)
                );
            }
        }
        let length = nodes.len() - rest.len();
        self.insertions.push((left[0].token.at, "(".to_owned()));
        self.collate(left);
        self.insertions.push((nodes[length - 1].end, bounds + ")"));
        Some(length)
    }
}

/// The length of `name`, `table.name` or `schema.table.name`.
fn column(nodes: &[Node<'_>]) -> Option<usize> {
    const NOT_NAMES: [&str; 12] = [
        "not",
        "null",
        "case",
        "select",
        "distinct",
        "all",
        "any",
        "exists",
        "current_timestamp",
        "current_date",
        "true",
        "false",
    ];
    let is_name = |node: &Node<'_>| node.token.name().is_some() && !node.is(&NOT_NAMES) && !node.is(&STARTS);
    let steps = nodes
        .get(1..)?
        .chunks(2)
        .take_while(|step| matches!(step, [dot, name] if dot.is(&["."]) && is_name(name)));
    let length = 1 + 2 * steps.count();
    (is_name(&nodes[0]) && !nodes.get(length).is_some_and(Node::is_parenthesized)).then_some(length)
}

/// The length of a column, a placeholder, a string, or a call of a function that is the same each time.
fn operand(nodes: &[Node<'_>]) -> Option<usize> {
    const FUNCTIONS: [&str; 6] = ["now", "datetime", "date", "strftime", "coalesce", "ifnull"];
    match nodes {
        [one, ..] if one.token.kind == Kind::Placeholder || one.token.is_string() => Some(1),
        [one, ..] if one.is(&["current_timestamp"]) => Some(1),
        [name, arguments, ..] if name.is(&FUNCTIONS) && arguments.is_parenthesized() => {
            (!contains(&arguments.children, &|node| node.is(&["select", "random", "case"]))).then_some(2)
        }
        _ => column(nodes),
    }
}

/// The length of `now()`, `current_timestamp` or `datetime('now', …)`.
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

fn has_a_clock(nodes: &[Node<'_>]) -> bool {
    (0..nodes.len()).any(|at| clock(&nodes[at..]).is_some() || has_a_clock(&nodes[at].children))
}

fn contains(nodes: &[Node<'_>], is_sought: &impl Fn(&Node<'_>) -> bool) -> bool {
    nodes
        .iter()
        .any(|node| is_sought(node) || contains(&node.children, is_sought))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::starters::data::connection::Dialect;
    use crate::starters::data::sqlite::columns;
    use crate::starters::data::statement::tokens::tokens;

    #[test]
    fn an_index_still_serves_a_comparison_of_times() {
        heap::install();
        let sqlite = Connection::open_in_memory().unwrap();
        install(&sqlite, Arc::default()).unwrap();
        let schema = "create table t (ends timestamp, note text); create index by_end on t (ends)";
        sqlite.execute_batch(schema).unwrap();
        for condition in [
            "ends > now()",
            "now() >= t.ends and note is null",
            "ends < datetime('now', '-1 day')",
            "ends between ?1 and current_timestamp",
            "(ends = ?1)",
        ] {
            let text = format!("explain query plan select * from t where 1 and {condition}");
            let tokens = tokens(&text, Dialect::Sqlite);
            let columns = TimeColumns::among(&columns::of_tables_in(&sqlite, &tokens).unwrap());
            let rewritten = compare_as_times(&text, &tokens, &columns);
            assert!(rewritten.contains(COLLATE), "{rewritten}");
            let mut statement = sqlite.prepare(&rewritten).unwrap();
            let plan: String = statement.raw_query().next().unwrap().unwrap().get(3).unwrap();
            assert!(plan.starts_with("SEARCH t USING INDEX by_end"), "{rewritten}: {plan}");
        }
    }
}
