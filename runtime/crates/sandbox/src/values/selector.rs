//! Picks a parameter, or a field inside one, out of a call's arguments.

use super::{ValueRef, is_same_name};
use crate::{Signature, Type};
use wasmboot_config::diagnostics::quoted_list;

#[derive(Debug, Clone)]
pub struct Selector {
    positions: Vec<usize>,
    /// What it picks, without any option around that.
    pub ty: Type,
}

fn required(ty: &Type) -> &Type {
    if let Type::Option(inner) = ty {
        required(inner)
    } else {
        ty
    }
}

impl Selector {
    /// `order` or `order.customer.name`, in kebab, snake or camel case.
    pub fn parse(signature: &Signature, path: &str) -> Result<Self, String> {
        let parameters = signature.names.iter().cloned().zip(signature.params.iter().cloned());
        let mut selector = Self {
            positions: Vec::new(),
            ty: Type::Record(parameters.collect()),
        };
        for name in path.split('.') {
            let fields = if let Type::Record(fields) = &selector.ty {
                &fields[..]
            } else {
                &[]
            };
            let at = fields
                .iter()
                .position(|(known, _)| is_same_name(known, name))
                .ok_or_else(|| {
                    let what = if selector.positions.is_empty() {
                        "parameter"
                    } else {
                        "field"
                    };
                    match fields {
                        [] => format!("there is no {what} `{name}`"),
                        _ => format!(
                            "there is no {what} `{name}`, only {}",
                            quoted_list(fields.iter().map(|(name, _)| name))
                        ),
                    }
                })?;
            selector.ty = required(&fields[at].1).clone();
            selector.positions.push(at);
        }
        Ok(selector)
    }

    pub fn parameter(&self) -> usize {
        self.positions[0]
    }

    /// With the options around what it picks, if it has any.
    pub fn get_exactly<'a>(&self, arguments: ValueRef<'a>) -> Option<ValueRef<'a>> {
        self.positions
            .iter()
            .try_fold(arguments, |value, at| value.present()?.field(*at))
    }

    /// `None` if an option on the way is.
    pub fn get<'a>(&self, arguments: ValueRef<'a>) -> Option<ValueRef<'a>> {
        self.get_exactly(arguments)?.present()
    }
}
