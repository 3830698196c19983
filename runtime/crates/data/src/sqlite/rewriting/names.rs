//! Finds out what the names in a statement hold. A name has one meaning throughout, whichever table it belongs to.

use std::collections::{HashMap, HashSet};

use super::operands::{clock, column_name};
use super::uuid_columns::UuidColumns;
use super::{Edits, MAX_REPEATED_BYTES, Rewriter, SELECTING_FUNCTIONS, conversions};
use crate::destination::ColumnType;
use crate::sqlite::columns::{self, Spelled, TableColumn};
use crate::sqlite::domains::Domain;
use crate::sqlite::uuid_spellings::Spellings;
use crate::statement::comparisons::Operand;
use crate::statement::tree::{self, Node};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ColumnKind {
    Spelled(Spelled),
    /// Holds the scale.
    Decimal(Option<i64>),
    Integer,
    /// The column's affinity converts what it is compared with.
    Other,
    /// The column has no type, or the statement gives its name to something else as well.
    Unknown,
}

impl<'a> Rewriter<'a> {
    pub(super) fn new(text: &'a str, nodes: &[Node<'_>], columns: &'a [TableColumn], spellings: Spellings) -> Self {
        let mut rewriter = Self {
            text,
            columns,
            uuids: UuidColumns::new(nodes, columns, spellings),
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
                if column_name(expression).is_none_or(|own| !own.eq_ignore_ascii_case(name)) {
                    self.uuids.note_alias(name);
                }
                if let Some(scale) = self.scale(expression) {
                    self.alias_scales.insert(name.to_ascii_lowercase(), scale);
                }
                if !matches!(self.names.get(&name.to_ascii_lowercase()), Some(ColumnKind::Decimal(_))) {
                    self.note(name, holds);
                }
            }
        }
    }

    pub(super) fn holds(&self, operand: Operand<'_, '_>) -> ColumnKind {
        let known = column_name(operand).and_then(|name| self.names.get(&name).copied());
        known.unwrap_or(ColumnKind::Unknown)
    }

    pub(super) fn is_time(&self, operand: Operand<'_, '_>) -> bool {
        matches!(self.spelled(operand), Some(Spelled::Time | Spelled::TimeOfDay))
    }

    pub(super) fn spelled(&self, operand: Operand<'_, '_>) -> Option<Spelled> {
        match operand {
            _ if clock(operand) == Some(operand.len()) => Some(Spelled::Time),
            _ if let Some((_, ty)) = conversions::parse_cast(operand, self.text) => match Domain::parse(&ty)? {
                Domain::Timestamp => Some(Spelled::Time),
                Domain::Time => Some(Spelled::TimeOfDay),
                Domain::Uuid => Some(Spelled::Uuid),
                _ => None,
            },
            [name, arguments] if arguments.is_parenthesized() && name.is(&["time"]) => Some(Spelled::TimeOfDay),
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
}
