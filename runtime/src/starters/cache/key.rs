//! What tells a function's results apart.

use std::fmt;

use crate::context::{Call, Function, Locale};
use crate::diagnostics::Problem;
use crate::environment::Located;
use crate::sandbox::{Selector, Shape};

pub(super) struct Key {
    parts: Vec<Part>,
    parameters: Shape,
}

enum Part {
    Argument(Selector),
    Principal,
    Locale,
}

impl Key {
    /// The default is all parameters.
    pub fn new(function: Function<'_>, written: Option<&[Located<String>]>) -> Result<Self, Problem> {
        let signature = function.signature();
        let all: Vec<_> = signature
            .names
            .iter()
            .map(|name| Located {
                value: name.clone(),
                place: None,
            })
            .collect();
        let part = |text: &Located<String>| match text.as_str() {
            "@principal" => Ok(Part::Principal),
            "@locale" => Ok(Part::Locale),
            path => Selector::parse(signature, path)
                .and_then(|selector| {
                    selector
                        .ty
                        .handles()
                        .is_empty()
                        .then_some(Part::Argument(selector))
                        .ok_or("it is a resource".to_owned())
                })
                .map_err(|reason| {
                    Problem::error(
                        "invalid-value",
                        format!("`{path}` cannot be in a cache's key for {function}: {reason}"),
                    )
                    .at(&text.place)
                    .fix("name a parameter, a field such as `order.id`, `@principal` or `@locale`")
                }),
        };
        Ok(Self {
            parts: written.unwrap_or(&all).iter().map(part).collect::<Result<_, _>>()?,
            parameters: Shape::of_all(&signature.params),
        })
    }

    pub fn has_principal(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Principal))
    }

    /// Of the parts as JSON, in which integers of all widths are alike.
    pub fn of(&self, call: &Call) -> blake3::Hash {
        let (mut hasher, arguments) = (blake3::Hasher::new(), call.arguments.view(&self.parameters));
        for part in &self.parts {
            _ = match part {
                Part::Argument(selector) => serde_json::to_writer(&mut hasher, &selector.get_exactly(arguments)),
                Part::Principal => {
                    serde_json::to_writer(&mut hasher, &call.caller.principal().map(|principal| &principal.name))
                }
                Part::Locale => {
                    serde_json::to_writer(&mut hasher, &call.caller.attached::<Locale>().map(|locale| &*locale.0))
                }
            };
            hasher.update(b"\n");
        }
        hasher.finalize()
    }
}

/// Two keys can have the same values if this is the same.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = self.parts.iter().map(|part| match part {
            Part::Argument(selector) if Shape::of(&selector.ty).range().is_some() => "integer".to_owned(),
            Part::Argument(selector) => selector.ty.to_string(),
            Part::Principal | Part::Locale => "string".to_owned(),
        });
        write!(f, "({})", Vec::from_iter(kinds).join(", "))
    }
}
