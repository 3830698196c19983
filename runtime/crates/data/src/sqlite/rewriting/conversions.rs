//! Makes `cast` and `round` convert as PostgreSQL's do, and finds the arguments that must be a number or a time.
//!
//! SQLite casts to any type that it does not know as to a number, so a date becomes its year. It reads any text as a
//! number in a calculation, and considers it greater than every number in a comparison.

use rusqlite::types::Value;

use super::{ColumnKind, Edits, Rewriter, SELECTING_FUNCTIONS, column_name, extent, items};
use crate::numeral::Numeral;
use crate::sqlite::columns::{self, Spelled};
use crate::sqlite::domains::Domain;
use crate::sqlite::errors::invalid_value;
use crate::statement::comparisons::{self, Comparison, Operand};
use crate::statement::json::is_in_an_arrow;
use crate::statement::tree::{self, Node};

/// These functions take numbers and return one.
const NUMERIC_FUNCTIONS: [&str; 6] = ["round", "abs", "sign", "sum", "total", "avg"];
const ARITHMETIC: [&str; 5] = ["+", "-", "*", "/", "%"];
/// A float has this many reliable digits.
const FLOAT_DIGITS: usize = 15;

/// Rounds the decimal that a value spells, with halves away from zero. SQLite would round the nearest float, and make
/// 1.00 of 1.005.
pub(super) fn round(value: Value, scale: Option<i32>) -> rusqlite::Result<Value> {
    let Some(scale) = scale.map(i64::from) else {
        return Ok(Value::Null);
    };
    let numeral = match &value {
        Value::Null => return Ok(value),
        Value::Integer(number) if scale >= 0 && number.unsigned_abs() > 1 << f64::MANTISSA_DIGITS => return Ok(value),
        Value::Integer(number) => Numeral::parse(&number.to_string()),
        Value::Real(number) => match Numeral::parse(&format!("{number:e}")) {
            // Further digits are the error of a calculation, as in 3.4499999999999997 for 1.15 * 3.
            Some(exact) if exact.decimals() > scale && number.abs() < 1e12 => {
                Numeral::parse(&format!("{number:.*e}", FLOAT_DIGITS - 1))
            }
            Some(exact) => Some(exact),
            None => return Ok(value),
        },
        Value::Text(text) => Numeral::parse(text),
        Value::Blob(_) => None,
    };
    let numeral = numeral.ok_or_else(|| invalid_value("what is to be rounded is not a number"))?;
    let rounded = numeral.rounded(scale);
    if matches!(value, Value::Text(_)) && !rounded.survives_as::<f64>() {
        return Err(invalid_value(
            "SQLite would drop more digits of a number than it is to be rounded by",
        ));
    }
    Ok(Value::Real(rounded.to_f64()))
}

/// Splits `cast(value as type)` into the value and the type, which it returns in lower case.
pub(super) fn parse_cast<'t, 'a>(nodes: Operand<'t, 'a>, text: &str) -> Option<(Operand<'t, 'a>, String)> {
    let [word, group] = nodes else { return None };
    if !word.is(&["cast"]) || !group.is_parenthesized() {
        return None;
    }
    let at = group.children.iter().rposition(|node| node.is(&["as"]))?;
    let (value, ty) = (&group.children[..at], &group.children[at + 1..]);
    (!value.is_empty() && !ty.is_empty()).then(|| (value, text[extent(ty)].to_ascii_lowercase()))
}

/// Whether the node at `at` is an arithmetic operator, and not part of a JSON arrow.
fn is_arithmetic(level: &[Node<'_>], at: usize) -> bool {
    level.get(at).is_some_and(|node| node.is(&ARITHMETIC)) && !is_in_an_arrow(level, at)
}

impl Edits {
    /// Replaces the casts and the calls of `round` among the nodes of one level.
    pub(super) fn convert(&mut self, text: &str, level: &[Node<'_>]) {
        for (at, pair) in level.windows(2).enumerate() {
            if let Some((value, ty)) = parse_cast(pair, text) {
                self.cast(pair, value, &ty);
            }
            // A table may be called `round` too.
            let names_a_table = (at > 0 && level[at - 1].is(&["into", ".", "as"]))
                || matches!(&level[at + 2..], [word, next, ..] if word.is(&["as"]) && next.is_parenthesized());
            if pair[0].is(&["round"]) && pair[1].is_parenthesized() && !names_a_table {
                self.prefixes.push((pair[0].token.offset, "wasmboot_".to_owned()));
            }
        }
    }

    fn cast(&mut self, cast: &[Node<'_>], value: Operand<'_, '_>, ty: &str) {
        let value_extent = extent(value);
        if Domain::for_cast(ty).is_some() {
            let is_literal = matches!(value, [only] if only.token.placeholder().is_some() || only.token.is_string());
            let end = extent(&cast[1].children).end;
            self.prefixes.push((cast[0].token.offset, "wasmboot_".to_owned()));
            self.removed.push(value_extent.end..end);
            let arguments = format!(", '{}', {}", ty.replace('\'', "''"), u8::from(is_literal));
            self.always.push_back((end, arguments));
            self.has_casts = true;
        } else if Domain::is_unknown_cast(ty) {
            self.refusal = Some(format!(
                "SQLite has no type {ty}, and would make a number of what is cast to it; cast to `text` or `blob`"
            ));
        } else if let Some(scale) = columns::scale_of(ty) {
            // A cast keeps the value's affinity, so it stays around the rounding.
            self.prefixes.push((cast[1].token.offset, "(wasmboot_round".to_owned()));
            let type_start = cast[1].children[value.len()].token.offset;
            self.prefixes.push((type_start, format!(", {scale}) ")));
        }
    }
}

impl Rewriter<'_> {
    /// Records the arguments that the nodes of one level calculate with.
    pub(super) fn expect_numbers(&mut self, level: &[Node<'_>]) {
        let number = Domain::Number(None);
        // These operators bind more tightly than arithmetic does.
        let binds_text = |at: usize| at < level.len() && (level[at].is(&["|"]) || is_in_an_arrow(level, at));
        for (at, node) in level.iter().enumerate() {
            let is_call = node.is_parenthesized() && at > 0 && level[at - 1].token.name().is_some();
            let start = at - usize::from(is_call && level[at - 1].is(&SELECTING_FUNCTIONS));
            let before = start.checked_sub(1);
            let is_operand = is_arithmetic(level, at + 1) || before.is_some_and(|before| is_arithmetic(level, before));
            let is_argument_list = is_call && start == at && !comparisons::is_keyword(&level[at - 1]);
            if is_operand && !is_argument_list && !binds_text(at + 1) && !before.is_some_and(binds_text) {
                self.expect(&level[start..=at], number);
            }
            if is_call && level[at - 1].is(&NUMERIC_FUNCTIONS) {
                for argument in tree::split_at_commas(&node.children) {
                    self.expect(argument, number);
                }
            } else if is_call
                && let Some((value, ty)) = parse_cast(&level[at - 1..=at], self.text)
                && columns::type_of(&ty).is_number()
            {
                self.expect(value, number);
            }
        }
    }

    /// Records the arguments that are compared with a computed number or time. `plan` finds those beside a column.
    pub(super) fn expect_comparable(&mut self, Comparison { subject, others, .. }: &Comparison<'_, '_>) {
        let others = Vec::from_iter(others.iter().flat_map(|other| items(other)));
        if let Some(domain) = others.iter().find_map(|other| self.computed_domain(other)) {
            self.expect(subject, domain);
        }
        if let Some(domain) = self.computed_domain(subject) {
            for other in others {
                self.expect(other, domain);
            }
        }
    }

    fn computed_domain(&self, operand: Operand<'_, '_>) -> Option<Domain> {
        let is_number = |operand| matches!(self.holds(operand), ColumnKind::Decimal(_) | ColumnKind::Integer);
        let has_text = (0..operand.len()).any(|at| operand[at].is(&["|"]) || is_in_an_arrow(operand, at));
        match operand {
            _ if column_name(operand).is_some() || has_text => None,
            _ if let Some((_, ty)) = parse_cast(operand, self.text) => Domain::parse(&ty),
            _ if self.spelled(operand) == Some(Spelled::TimeOfDay) => Some(Domain::Time),
            _ if self.is_time(operand) => Some(Domain::Timestamp),
            _ if (0..operand.len()).any(|at| is_arithmetic(operand, at)) => Some(Domain::Number(None)),
            [name, _] if name.is(&NUMERIC_FUNCTIONS) || name.is(&["count", "length"]) => Some(Domain::Number(None)),
            [name, arguments] if name.is(&SELECTING_FUNCTIONS) => {
                let first = tree::until(&arguments.children, &[","]);
                if is_number(first) {
                    Some(Domain::Number(None))
                } else {
                    self.computed_domain(first)
                }
            }
            _ => None,
        }
    }

    /// Records each placeholder whose value an operand may pass on unchanged.
    fn expect(&mut self, operand: Operand<'_, '_>, domain: Domain) {
        match operand {
            [only] if let Some(placeholder) = only.token.placeholder() => {
                self.edits.expected.push((placeholder, domain))
            }
            [group] if group.is_parenthesized() => self.expect(&group.children, domain),
            // The purpose of `nullif` is often to replace text that is not valid.
            [name, arguments] if name.is(&SELECTING_FUNCTIONS) && !name.is(&["nullif"]) => {
                for argument in tree::split_at_commas(&arguments.children) {
                    self.expect(argument, domain);
                }
            }
            _ => {}
        }
    }
}
