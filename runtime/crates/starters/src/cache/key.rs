//! What tells a function's results apart.

use std::fmt;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Access, Call, Function, Locale};
use wasmboot_core::plan::Scope;
use wasmboot_core::plan::web::Origin;
use wasmboot_sandbox::{Selector, Shape, is_same_name};

pub(super) struct Key {
    parts: Vec<Part>,
    parameters: Shape,
    /// The parameters that say who is calling, and that `parts` leaves out.
    personal: Vec<Selector>,
    is_of_prototype: bool,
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
                .map_err(|error| error.to_string())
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
        let listed = written.unwrap_or(&all);
        let personal = function.settings.params.iter().filter(|(name, settings)| {
            matches!(
                settings.0.from,
                Some(Origin::Principal | Origin::Header | Origin::Cookie)
            ) && !listed.iter().any(|part| is_same_name(part, name))
        });
        Ok(Self {
            parts: listed.iter().map(part).collect::<Result<_, _>>()?,
            personal: personal
                .filter_map(|(name, _)| Selector::parse(signature, name).ok())
                .collect(),
            is_of_prototype: function.bean.definition.scope == Scope::Prototype,
            parameters: Shape::of_all(&signature.params),
        })
    }

    /// What tells results apart whatever the key says. An eviction need not know it.
    pub fn private_part(&self, call: &Call) -> Option<blake3::Hash> {
        if self.personal.is_empty() && !self.is_of_prototype {
            return None;
        }
        let mut hasher = blake3::Hasher::new();
        let arguments = call.arguments.view(&self.parameters);
        for selector in &self.personal {
            _ = serde_json::to_writer(&mut hasher, &selector.get_exactly(arguments));
            hasher.update(b"\n");
        }
        hasher.update(&call.instance_id().unwrap_or_default().to_le_bytes());
        Some(hasher.finalize())
    }

    /// Of the parts as JSON, in which integers of all widths are alike.
    pub fn of(&self, call: &Call) -> blake3::Hash {
        let (mut hasher, arguments) = (blake3::Hasher::new(), call.arguments.view(&self.parameters));
        for part in &self.parts {
            _ = match part {
                Part::Argument(selector) => serde_json::to_writer(&mut hasher, &selector.get_exactly(arguments)),
                Part::Principal => {
                    call.caller.note_access(&Access::Principal);
                    serde_json::to_writer(&mut hasher, &call.caller.principal().map(|principal| &principal.name))
                }
                Part::Locale => {
                    call.caller.note_access(&Access::Locale);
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
