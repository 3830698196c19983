//! Computes the key of a call from its arguments, as `cache.key` or `evict.key` says.

use std::{fmt, io};

use blake3::{Hash, Hasher};
use serde::Serialize;

use super::settings::{CacheFunction, EvictSettings};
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
    /// Whether an argument has a UUID in another spelling than the one that is hashed.
    is_normalized: bool,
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

    /// Hashes the parts as JSON, so that integers of different widths give the same key. So do all spellings of a UUID.
    pub fn generate(&self, call: &Call) -> BaseKey {
        let mut hasher = Hasher::new();
        let mut is_normalized = false;
        let arguments = call.arguments.view(&self.parameters);
        for part in &self.parts {
            match part {
                Part::Argument(selector) => {
                    let formatter = UuidNormalizer {
                        has_changed: &mut is_normalized,
                    };
                    let mut serializer = serde_json::Serializer::with_formatter(&mut hasher, formatter);
                    _ = selector.get_exactly(arguments).serialize(&mut serializer);
                    hasher.update(b"\n");
                }
                Part::Principal => {
                    call.caller.record_access(&Access::Principal);
                    hash_line(&mut hasher, &call.caller.principal().map(|principal| &principal.name));
                }
                Part::Locale => {
                    call.caller.record_access(&Access::Locale);
                    hash_line(&mut hasher, &call.caller.get::<Locale>().map(|locale| &*locale.0));
                }
            }
        }
        BaseKey {
            hash: hasher.finalize(),
            is_normalized,
        }
    }

    /// Hashes what separates results whatever the configured key says: who is calling, which instance is called, and
    /// how a UUID is spelt. An eviction does not need to know it.
    pub fn private_part(&self, call: &Call, base: &BaseKey) -> Option<Hash> {
        if self.private_parameters.is_empty() && !self.is_per_instance && !base.is_normalized {
            return None;
        }
        let mut hasher = Hasher::new();
        let arguments = call.arguments.view(&self.parameters);
        for selector in &self.private_parameters {
            hash_line(&mut hasher, &selector.get_exactly(arguments));
        }
        for part in self.parts.iter().filter(|_| base.is_normalized) {
            if let Part::Argument(selector) = part {
                hash_line(&mut hasher, &selector.get_exactly(arguments));
            }
        }
        hasher.update(&call.instance_id().unwrap_or_default().to_le_bytes());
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

fn hash_line(hasher: &mut Hasher, value: &impl Serialize) {
    _ = serde_json::to_writer(&mut *hasher, value);
    hasher.update(b"\n");
}

/// Writes each string that a database would read as a UUID in the canonical spelling.
struct UuidNormalizer<'a> {
    has_changed: &'a mut bool,
}

impl serde_json::ser::Formatter for UuidNormalizer<'_> {
    fn write_string_fragment<W: ?Sized + io::Write>(&mut self, writer: &mut W, fragment: &str) -> io::Result<()> {
        let Some(canonical) = canonical_uuid(fragment) else {
            return writer.write_all(fragment.as_bytes());
        };
        *self.has_changed |= canonical != fragment.as_bytes();
        writer.write_all(&canonical)
    }
}

/// Returns 8-4-4-4-12 digits in lower case. PostgreSQL also reads upper case, braces, and up to seven hyphens or none.
fn canonical_uuid(text: &str) -> Option<[u8; 36]> {
    if !(32..=41).contains(&text.len()) {
        return None;
    }
    let in_braces = text.strip_prefix('{').and_then(|text| text.strip_suffix('}'));
    let mut digits = in_braces.unwrap_or(text).bytes().filter(|byte| *byte != b'-');
    let mut canonical = *b"00000000-0000-0000-0000-000000000000";
    for digit in canonical.iter_mut().filter(|byte| **byte != b'-') {
        *digit = digits.next().filter(u8::is_ascii_hexdigit)?.to_ascii_lowercase();
    }
    digits.next().is_none().then_some(canonical)
}
