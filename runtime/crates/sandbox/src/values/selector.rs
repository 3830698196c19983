//! Selects a parameter, or a field inside one, from a call's arguments.

use wasmboot_config::diagnostics::quoted_list;

use super::{ValueRef, is_same_name};
use crate::{Signature, Type};

#[derive(Debug, Clone)]
pub struct Selector {
    positions: Vec<usize>,
    /// The type of the selected value, without any options around it.
    pub ty: Type,
}

/// A path names a parameter or a field that does not exist.
#[derive(Debug, thiserror::Error)]
#[error("there is no {kind} `{name}`{}", alternatives(.known))]
pub struct SelectorError {
    kind: &'static str,
    name: String,
    known: Vec<String>,
}

fn alternatives(known: &[String]) -> String {
    if known.is_empty() {
        String::new()
    } else {
        format!(", only {}", quoted_list(known))
    }
}

fn without_options(ty: &Type) -> &Type {
    match ty {
        Type::Option(inner) => without_options(inner),
        other => other,
    }
}

impl Selector {
    /// Parses a path such as `order` or `order.customer.name`, in kebab, snake or camel case.
    pub fn parse(signature: &Signature, path: &str) -> Result<Self, SelectorError> {
        let parameters = signature.names.iter().cloned().zip(signature.params.iter().cloned());
        let mut ty = Type::Record(parameters.collect());
        let mut positions = Vec::new();
        for name in path.split('.') {
            let fields = match &ty {
                Type::Record(fields) => &fields[..],
                _ => &[],
            };
            let Some(position) = fields.iter().position(|(known, _)| is_same_name(known, name)) else {
                return Err(SelectorError {
                    kind: if positions.is_empty() { "parameter" } else { "field" },
                    name: name.to_owned(),
                    known: fields.iter().map(|(name, _)| name.clone()).collect(),
                });
            };
            ty = without_options(&fields[position].1).clone();
            positions.push(position);
        }
        Ok(Self { positions, ty })
    }

    /// Returns the index of the parameter that the path starts at.
    pub fn parameter(&self) -> usize {
        self.positions[0]
    }

    /// Returns the selected value with any options that are around it.
    pub fn get_exactly<'a>(&self, arguments: ValueRef<'a>) -> Option<ValueRef<'a>> {
        self.positions
            .iter()
            .try_fold(arguments, |value, position| value.present()?.field(*position))
    }

    /// Returns the selected value, or `None` if it or an option on the path to it is `none`.
    pub fn get<'a>(&self, arguments: ValueRef<'a>) -> Option<ValueRef<'a>> {
        self.get_exactly(arguments)?.present()
    }
}
