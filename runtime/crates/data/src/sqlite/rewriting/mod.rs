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
mod edits;
mod functions;
mod keys;
mod names;
mod numbers;
mod operands;
mod scales;
#[cfg(test)]
mod tests;
mod times;
mod uuid_columns;
mod uuids;

use std::collections::{HashMap, HashSet};

pub(super) use edits::Edits;
pub(super) use functions::install;

use super::columns::TableColumn;
use super::times::COLLATE;
use super::uuid_spellings::Spellings;
use crate::statement::comparisons::{self, Comparison, Operand};
use crate::statement::tokens::Token;
use crate::statement::tree::{self, Node};
use crate::value::{ErrorKind, SqlError};
use names::ColumnKind;
use operands::{belongs_to_changed_row, clock, column_name, contains, extent, is_query, items};
use uuid_columns::UuidColumns;

/// An operand is repeated for an index or for its type, and a statement may be hostile, so the copies are limited.
const MAX_REPEATED_BYTES: usize = 1 << 20;
/// These functions return one of their arguments.
const SELECTING_FUNCTIONS: [&str; 5] = ["coalesce", "ifnull", "nullif", "min", "max"];
const TEXT_FUNCTIONS: [&str; 8] = [
    "lower", "upper", "substr", "trim", "date", "datetime", "strftime", "concat",
];

impl Edits {
    pub fn new(text: &str, tokens: &[Token<'_>], columns: &[TableColumn], spellings: Spellings) -> Self {
        let nodes = tree::parse(tokens);
        let mut rewriter = Rewriter::new(text, &nodes, columns, spellings);
        tree::for_each_level(&nodes, &mut |level| rewriter.rewrite(level));
        rewriter.edits.scales = rewriter.result_scales(&nodes);
        rewriter.edits
    }

    /// Rewrites only the comparisons of UUIDs, which need none of wasmboot's functions.
    pub fn in_plain_sql(text: &str, tokens: &[Token<'_>], columns: &[TableColumn]) -> Self {
        let nodes = tree::parse(tokens);
        let mut rewriter = Rewriter::new(text, &nodes, columns, Spellings::AnyInPlainSql);
        tree::for_each_level(&nodes, &mut |level| {
            for comparison in comparisons::find(level) {
                rewriter.compare_uuids(&comparison);
            }
        });
        rewriter.edits
    }
}

/// Whether a statement is a query or writes rows.
pub(super) fn applies_to(tokens: &[Token<'_>]) -> bool {
    let verbs = [
        "select", "with", "values", "insert", "replace", "update", "delete", "explain",
    ];
    tokens.first().is_some_and(|first| first.is(&verbs))
}

/// A table's definition is stored as it is written, so that other programs can write to the table. A cast in it cannot
/// be replaced.
pub(super) fn refuse_casts_in_a_table(text: &str, tokens: &[Token<'_>]) -> Result<(), SqlError> {
    let defines = |word: &Token<'_>| word.is(&["table", "index"]);
    if !tokens.iter().take(3).any(defines) || !tokens.iter().any(|token| token.is(&["cast"])) {
        return Ok(());
    }
    let mut edits = Edits::default();
    tree::for_each_level(&tree::parse(tokens), &mut |level| edits.convert(text, level));
    let reason = "in a table or an index, SQLite would make a number of what is cast to a time, a UUID, a boolean or JSON; \
                  use its own date(…), time(…), datetime(…), lower(…) or json(…), or fill the table with `insert`";
    match edits.refusal.or(edits.has_casts.then(|| reason.to_owned())) {
        Some(reason) => Err(ErrorKind::Invalid.because(reason)),
        None => Ok(()),
    }
}

struct Rewriter<'a> {
    text: &'a str,
    columns: &'a [TableColumn],
    uuids: UuidColumns<'a>,
    /// The kind of each column and alias, by its name in lower case.
    names: HashMap<String, ColumnKind>,
    /// The columns of times and UUIDs that several tables have and that no foreign key ties to one spelling.
    shared_names: HashSet<String>,
    /// The scale of each alias of a computed decimal.
    alias_scales: HashMap<String, u8>,
    edits: Edits,
    budget: usize,
}

impl Rewriter<'_> {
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
                self.sort_by_value(&node.children);
            } else if node.is_parenthesized()
                && follows(&["sum", "total"])
                && !level.get(at + 1).is_some_and(|next| next.is(&["over", "filter"]))
                && let ColumnKind::Decimal(Some(scale @ 1..)) = self.holds(&node.children)
            {
                self.insert(level[at - 1].token.offset, " wasmboot_round(");
                self.insert(node.end, format!(", {scale})"));
            }
        }
        self.rewrite_keys(level);
        for comparison in comparisons::find(level) {
            self.compare_times(&comparison);
            self.compare_uuids(&comparison);
            self.compare_numerals(&comparison);
            self.expect_comparable(&comparison);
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
