//! Computes the key of a call from its arguments, as `cache.key` or `evict.key` says.

use std::{fmt, io};

use blake3::{Hash, Hasher};
use serde::ser::{SerializeSeq, Serializer};
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};

use super::settings::{CacheFunction, EvictSettings};
use super::spelling::common_form;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Access, Call, Locale};
use wasmboot_core::plan::Scope;
use wasmboot_sandbox::{Selector, Shape, is_same_name};

pub(super) struct KeyGenerator {
    parts: Vec<Part>,
    parameters: Shape,
    /// The parameters that identify the caller, and that `parts` leaves out.
    private_parameters: Vec<Selector>,
    /// Each instance of a prototype has its own state, and so its own results.
    is_per_instance: bool,
}

/// The key that an eviction names.
pub(super) struct BaseKey {
    pub hash: Hash,
    /// Whether it has text in it, and so stands for other spellings too.
    has_text: bool,
}

enum Part {
    Argument(Selector),
    Principal,
    Locale,
}

impl Part {
    fn parse(function: CacheFunction<'_>, text: &str) -> Result<Self, Problem> {
        let invalid = |reason: &dyn fmt::Display| {
            let message = format!("`{text}` cannot be in a cache's key for {function}: {reason}");
            Problem::error("invalid-value", message)
                .fix("name a parameter, a field such as `order.id`, `@principal` or `@locale`")
        };
        match text {
            "@principal" => Ok(Self::Principal),
            "@locale" => Ok(Self::Locale),
            path => {
                let selector = Selector::parse(function.signature(), path).map_err(|error| invalid(&error))?;
                if !selector.ty.handles().is_empty() {
                    return Err(invalid(&"it is a resource"));
                }
                Ok(Self::Argument(selector))
            }
        }
    }
}

impl KeyGenerator {
    /// Without `configured` parts, the key consists of all parameters.
    pub fn new(function: CacheFunction<'_>, configured: Option<&[Located<String>]>) -> Result<Self, Problem> {
        let signature = function.signature();
        let mut parts = Vec::new();
        let mut private_parameters = Vec::new();
        if let Some(configured) = configured {
            for text in configured {
                parts.push(Part::parse(function, text).map_err(|problem| problem.at(&text.place))?);
            }
            for name in function.settings.identifying_parameters() {
                if !configured.iter().any(|part| is_same_name(part, name)) {
                    private_parameters.extend(Selector::parse(signature, name).ok());
                }
            }
        } else {
            for name in &signature.names {
                parts.push(Part::parse(function, name)?);
            }
        }
        Ok(Self {
            parts,
            parameters: Shape::of_all(&signature.params),
            private_parameters,
            is_per_instance: function.bean.definition.scope == Scope::Prototype,
        })
    }

    /// Returns `None` for an eviction of all keys.
    pub fn for_eviction(function: CacheFunction<'_>, settings: &EvictSettings) -> Result<Option<Self>, Problem> {
        let parts = settings.key.as_deref();
        parts.map(|parts| Self::new(function, Some(parts))).transpose()
    }

    /// Hashes the parts as JSON, so that integers of different widths give the same key. So do all spellings of a text.
    pub fn generate(&self, call: &Call) -> BaseKey {
        let mut hasher = Hasher::new();
        let mut has_text = false;
        let formatter = CommonForms {
            has_text: &mut has_text,
        };
        self.write_parts(call, &mut hasher, formatter);
        BaseKey {
            hash: hasher.finalize(),
            has_text,
        }
    }

    /// Writes the parts as one JSON array.
    fn write_parts(&self, call: &Call, hasher: &mut Hasher, formatter: impl Formatter) {
        let mut serializer = serde_json::Serializer::with_formatter(hasher, formatter);
        let Ok(mut array) = serializer.serialize_seq(None) else {
            return;
        };
        let arguments = call.arguments.view(&self.parameters);
        for part in &self.parts {
            _ = match part {
                Part::Argument(selector) => array.serialize_element(&selector.get_exactly(arguments)),
                Part::Principal => {
                    call.caller.record_access(&Access::Principal);
                    array.serialize_element(&call.caller.principal().map(|principal| &principal.name))
                }
                Part::Locale => {
                    call.caller.record_access(&Access::Locale);
                    array.serialize_element(&call.caller.get::<Locale>().map(|locale| &*locale.0))
                }
            };
        }
    }

    /// Hashes what separates results whatever the configured key says: who is calling, which instance is called, and
    /// how the key is spelt. An eviction does not need to know it.
    pub fn private_part(&self, call: &Call, base: &BaseKey) -> Option<Hash> {
        if self.private_parameters.is_empty() && !self.is_per_instance && !base.has_text {
            return None;
        }
        let mut hasher = Hasher::new();
        let arguments = call.arguments.view(&self.parameters);
        for selector in &self.private_parameters {
            _ = serde_json::to_writer(&mut hasher, &selector.get_exactly(arguments));
            hasher.update(b"\n");
        }
        self.write_parts(call, &mut hasher, CompactFormatter);
        let instance = call.instance_id().filter(|_| self.is_per_instance);
        hasher.update(&instance.unwrap_or_default().to_le_bytes());
        Some(hasher.finalize())
    }

    /// The types of the parts, such as `(integer, string)`. Two generators can give equal keys only if these are equal.
    pub fn key_type(&self) -> String {
        let types = self.parts.iter().map(|part| match part {
            Part::Argument(selector) if Shape::of(&selector.ty).range().is_some() => "integer".to_owned(),
            Part::Argument(selector) => selector.ty.to_string(),
            Part::Principal | Part::Locale => "string".to_owned(),
        });
        format!("({})", types.collect::<Vec<_>>().join(", "))
    }
}

/// Writes each string in the form that all its spellings have.
struct CommonForms<'a> {
    has_text: &'a mut bool,
}

impl Formatter for CommonForms<'_> {
    fn begin_string<W: ?Sized + io::Write>(&mut self, writer: &mut W) -> io::Result<()> {
        *self.has_text = true;
        writer.write_all(b"\"")
    }

    fn write_string_fragment<W: ?Sized + io::Write>(&mut self, writer: &mut W, fragment: &str) -> io::Result<()> {
        writer.write_all(common_form(fragment).as_bytes())
    }

    /// JSON escapes only punctuation and control characters, which that form leaves out.
    fn write_char_escape<W: ?Sized + io::Write>(&mut self, _: &mut W, _: CharEscape) -> io::Result<()> {
        Ok(())
    }
}
