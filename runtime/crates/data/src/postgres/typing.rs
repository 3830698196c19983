//! Chooses the type of each parameter.
//!
//! If the server infers all types, it compares two numbers as text in `$1 <= $2`, and reads a float as an integer in
//! `total / $1`. If all are declared, it refuses text for a `uuid`. So a parameter has the type of its value wherever
//! the statement allows that, and gets another only where the server's error points at it.

use std::ops::Range;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::{Kind, Type};

use super::errors::Failed;
use super::preparer::Preparer;
use super::statement::Statement;
use super::types::{base, column_type};
use crate::connection::Dialect;
use crate::statement::tokens::tokens;
use crate::statement::tree::{self, Node};
use crate::statement::usage::{Role, Usage};
use crate::statement::writes::Flow;
use crate::value::{ParameterType, ValueKind};

/// Each try is a round trip. After this many, a mismatch moves all parameters on to their next choice at once.
const MAX_TRIES: usize = 64;
/// How many parameters are tried once more with their first choice.
const MAX_SECOND_TRIES: usize = 16;
const INFERRED: Type = Type::UNKNOWN;

pub(super) struct Parameter {
    pub ty: ParameterType,
    pub usage: Usage,
    /// How the value reaches its column, if it is stored.
    pub flow: Option<Flow>,
    pub column_type: Option<Type>,
    /// Whether the value is text such as `0.19`.
    pub is_fraction: bool,
}

pub(super) struct Typed {
    pub statement: Statement,
    pub declared: Vec<Type>,
    /// The placeholders whose text has been declared a decimal.
    pub fractions: Vec<usize>,
    /// The placeholders whose float is compared with a `real`.
    pub compared_with_f32: Vec<usize>,
    /// The declared types and the statement that showed which floats those are.
    pub float_probe: Option<(Vec<Type>, Statement)>,
}

impl Parameter {
    /// Whether the server infers its type. A list with a declared array type would become PostgreSQL's array notation,
    /// and not JSON, where the statement converts it to text.
    fn is_inferred_by_server(&self) -> bool {
        self.flow == Some(Flow::Direct) || (self.ty.is_list && (self.flow.is_some() || self.usage.role == Role::Cast))
    }

    /// Returns the type of the column that it is passed on to, unless that is text.
    fn passed_to(&self) -> Option<&Type> {
        let is_passed = self.flow == Some(Flow::Passed) && self.usage.role != Role::Cast;
        (self.column_type.as_ref()).filter(|ty| is_passed && !column_type(ty, -1).is_text())
    }

    fn is_float(&self) -> bool {
        self.ty.kind == ValueKind::Real && !self.is_inferred_by_server()
    }

    /// Returns the types to try, in order of preference. Times, UUIDs, decimals and enums arrive as text, so the type
    /// of text is inferred.
    fn choices(&self, prefers_decimal: bool) -> Vec<Type> {
        let of = |scalar: Type, array: Type| if self.ty.is_list { array } else { scalar };
        let decimal = of(Type::NUMERIC, Type::NUMERIC_ARRAY);
        let mut choices = match self.ty.kind {
            _ if self.is_inferred_by_server() => vec![INFERRED, Type::TEXT],
            // In a subquery or a `case`, the server would settle on text before it has seen the column.
            ValueKind::Text if let Some(ty) = self.passed_to() => vec![ty.clone(), INFERRED, Type::TEXT],
            ValueKind::Unknown | ValueKind::Text => vec![INFERRED, of(Type::TEXT, Type::TEXT_ARRAY)],
            ValueKind::Json => vec![INFERRED, Type::JSONB, Type::TEXT],
            ValueKind::Boolean => vec![of(Type::BOOL, Type::BOOL_ARRAY)],
            ValueKind::Integer => vec![of(Type::INT8, Type::INT8_ARRAY), of(Type::INT4, Type::INT4_ARRAY)],
            ValueKind::Real if prefers_decimal || self.column_type == Some(Type::NUMERIC) => vec![decimal],
            ValueKind::Real => vec![of(Type::FLOAT8, Type::FLOAT8_ARRAY), decimal],
            ValueKind::Blob => vec![of(Type::BYTEA, Type::BYTEA_ARRAY)],
        };
        choices.push(INFERRED);
        choices
    }
}

fn item_of(ty: &Type) -> &Type {
    match base(ty).kind() {
        Kind::Array(item) => base(item),
        _ => base(ty),
    }
}

pub(super) async fn prepare(
    preparer: &mut Preparer<'_>,
    text: &str,
    parameters: &[Parameter],
) -> Result<Typed, Failed> {
    // A float that is used with a `numeric` becomes one, which keeps its digits and lets an index be used.
    let float_probe = if parameters.iter().any(Parameter::is_float) {
        infer_floats(preparer, text, parameters).await
    } else {
        None
    };
    let meets = |at: usize, ty: &Type| {
        let inferred = float_probe.as_ref().and_then(|(_, probe)| probe.parameters.get(at));
        parameters[at].is_float() && inferred.is_some_and(|inferred| item_of(inferred) == ty)
    };
    let choices = (parameters.iter().enumerate()).map(|(at, parameter)| parameter.choices(meets(at, &Type::NUMERIC)));
    let (declared, statement) = Search::new(text, parameters, choices.collect()).run(preparer).await?;
    let is_compared = |at: usize| matches!(parameters[at].usage.role, Role::Compared | Role::Ordered | Role::Items);
    let compared_with_f32: Vec<_> = (0..parameters.len())
        .filter(|at| meets(*at, &Type::FLOAT4) && is_compared(*at) && parameters[*at].flow.is_none())
        .collect();
    let mut typed = Typed {
        statement,
        declared,
        fractions: Vec::new(),
        float_probe: float_probe.filter(|_| !compared_with_f32.is_empty()),
        compared_with_f32,
    };
    widen_texts(preparer, text, parameters, &mut typed).await;
    Ok(typed)
}

async fn infer_floats(
    preparer: &mut Preparer<'_>,
    text: &str,
    parameters: &[Parameter],
) -> Option<(Vec<Type>, Statement)> {
    let choices = |parameter: &Parameter| {
        let inferred_first = parameter.is_float().then_some(INFERRED);
        inferred_first.into_iter().chain(parameter.choices(false)).collect()
    };
    let search = Search::new(text, parameters, parameters.iter().map(choices).collect());
    search.run(preparer).await.ok()
}

/// Widens inferred types that would lose something. Text that is read as a `timestamp` loses its offset, while a
/// `timestamptz` is converted to the connection's zone. And `0.19` is not an integer, even if it is used with one.
async fn widen_texts(preparer: &mut Preparer<'_>, text: &str, parameters: &[Parameter], typed: &mut Typed) {
    let mut declared = typed.declared.clone();
    let mut fractions = Vec::new();
    for (at, (inferred, parameter)) in typed.statement.parameters.iter().zip(parameters).enumerate() {
        let is_an_integer = [Type::INT2, Type::INT4, Type::INT8].contains(base(inferred));
        declared[at] = match *base(inferred) {
            _ if parameter.usage.role == Role::Cast => continue,
            Type::TIMESTAMP => Type::TIMESTAMPTZ,
            Type::TIMESTAMP_ARRAY => Type::TIMESTAMPTZ_ARRAY,
            _ if is_an_integer && parameter.is_fraction && parameter.flow.is_none() => {
                fractions.push(at);
                Type::NUMERIC
            }
            _ => continue,
        };
    }
    if declared != typed.declared
        && let Ok(statement) = preparer.prepare(text, &declared).await
    {
        typed.statement = statement;
        typed.declared = declared;
        typed.fractions = fractions;
    }
}

/// Searches for the most preferred types that the server accepts, guided by the positions of its errors.
struct Search<'a> {
    text: &'a str,
    parameters: &'a [Parameter],
    choices: Vec<Vec<Type>>,
    chosen: Vec<usize>,
}

enum TypeError {
    /// The server cannot infer the type of this parameter.
    Untyped(usize),
    /// The server needs more declared types, near this offset if there is one.
    Ambiguous(Option<usize>),
    /// A type near this offset does not fit.
    Mismatch(usize),
}

impl<'a> Search<'a> {
    fn new(text: &'a str, parameters: &'a [Parameter], choices: Vec<Vec<Type>>) -> Self {
        Self {
            text,
            parameters,
            chosen: vec![0; choices.len()],
            choices,
        }
    }

    fn types(&self) -> Vec<Type> {
        (0..self.choices.len()).map(|at| self.current(at).clone()).collect()
    }

    fn current(&self, at: usize) -> &Type {
        &self.choices[at][self.chosen[at]]
    }

    fn has_more(&self, at: usize) -> bool {
        self.chosen
            .get(at)
            .is_some_and(|chosen| chosen + 1 < self.choices[at].len())
    }

    async fn run(mut self, preparer: &mut Preparer<'_>) -> Result<(Vec<Type>, Statement), Failed> {
        // Each entry is an offset, the first error there, and how often the server has reported that offset.
        let mut mismatches: Vec<(usize, Failed, usize)> = Vec::new();
        let mut tries = 0;
        let mut statement = loop {
            let error = match preparer.prepare(self.text, &self.types()).await {
                Ok(statement) => break statement,
                Err(error) => error,
            };
            let Some(type_error) = self.type_error(&error) else {
                return Err(error);
            };
            tries += 1;
            let goes_on = tries <= 4 * MAX_TRIES && self.try_next_choices(&type_error, tries > MAX_TRIES);
            match type_error {
                TypeError::Mismatch(place) => match mismatches.iter_mut().find(|(known, ..)| *known == place) {
                    Some((.., count)) => *count += 1,
                    None => mismatches.push((place, error, 1)),
                },
                _ if !goes_on && mismatches.is_empty() => return Err(error),
                _ => {}
            }
            // The most frequent offset has the real error. The others result from the types that were tried for it.
            if !goes_on && let Some(worst) = (0..mismatches.len()).max_by_key(|at| mismatches[*at].2) {
                return Err(mismatches.swap_remove(worst).1);
            }
        };
        // The nearest parameter is not always the one at fault.
        let changed: Vec<usize> = (0..self.chosen.len()).filter(|at| self.chosen[*at] > 0).collect();
        for at in changed.iter().take(MAX_SECOND_TRIES).filter(|_| changed.len() > 1) {
            let accepted = std::mem::take(&mut self.chosen[*at]);
            match preparer.prepare(self.text, &self.types()).await {
                Ok(better) => statement = better,
                Err(_) => self.chosen[*at] = accepted,
            }
        }
        Ok((self.types(), statement))
    }

    fn type_error(&self, error: &Failed) -> Option<TypeError> {
        let index = error.position.map(|number| number.saturating_sub(1));
        let place = index.and_then(|index| Some(self.text.char_indices().nth(index)?.0));
        match *error.code.as_ref()? {
            SqlState::INDETERMINATE_DATATYPE | SqlState::AMBIGUOUS_PARAMETER => {
                let digits = (error.error.message)
                    .split_once('$')?
                    .1
                    .split(|c: char| !c.is_ascii_digit())
                    .next()?;
                Some(TypeError::Untyped(digits.parse::<usize>().ok()?.checked_sub(1)?))
            }
            SqlState::AMBIGUOUS_FUNCTION => Some(TypeError::Ambiguous(place)),
            SqlState::UNDEFINED_FUNCTION | SqlState::DATATYPE_MISMATCH | SqlState::CANNOT_COERCE => {
                // The error for a polymorphic function has no position.
                Some(place.map_or(TypeError::Ambiguous(None), TypeError::Mismatch))
            }
            _ => None,
        }
    }

    /// Moves parameters on to their next choices, and returns whether there were any.
    fn try_next_choices(&mut self, type_error: &TypeError, moves_all: bool) -> bool {
        let candidates = |is_inferred: bool| {
            (0..self.chosen.len())
                .filter(|at| self.has_more(*at) && (*self.current(*at) == INFERRED) == is_inferred)
                .collect::<Vec<_>>()
        };
        let nearest = |candidates: Vec<usize>, place: usize| {
            let expression = expression_at(&tree::parse(&tokens(self.text, Dialect::Postgres)), place);
            let distance = |at: &usize| {
                let offset = self.parameters[*at].usage.offset;
                (!expression.contains(&offset), offset.abs_diff(place))
            };
            Vec::from_iter(candidates.into_iter().min_by_key(distance))
        };
        let moved = match *type_error {
            TypeError::Untyped(at) => Vec::from_iter(Some(at).filter(|at| self.has_more(*at))),
            TypeError::Ambiguous(Some(place)) => nearest(candidates(true), place),
            TypeError::Ambiguous(None) => candidates(true),
            TypeError::Mismatch(_) if moves_all => candidates(false),
            TypeError::Mismatch(place) => nearest(candidates(false), place),
        };
        for at in &moved {
            self.chosen[*at] += 1;
        }
        !moved.is_empty()
    }
}

/// Returns the extent of the call whose name is at an offset, or else of the expression around that offset.
fn expression_at(nodes: &[Node<'_>], place: usize) -> Range<usize> {
    const SEPARATORS: [&str; 13] = [
        ",", "and", "or", "when", "then", "else", "select", "from", "where", "on", "set", "having", "by",
    ];
    let Some(at) = nodes.iter().position(|node| place < node.end) else {
        return 0..0;
    };
    let node = &nodes[at];
    if place > node.token.offset && !node.children.is_empty() {
        return expression_at(&node.children, place);
    }
    if let Some(arguments) = nodes.get(at + 1).filter(|next| next.is_parenthesized())
        && node.token.name().is_some()
        && !node.is(&["in"])
    {
        return place..arguments.end;
    }
    let before = nodes[..at].iter().rev().take_while(|node| !node.is(&SEPARATORS));
    let after = nodes[at..].iter().take_while(|node| !node.is(&SEPARATORS));
    before.last().unwrap_or(node).token.offset..after.last().unwrap_or(node).end
}
