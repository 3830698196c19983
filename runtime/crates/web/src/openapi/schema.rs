//! The JSON Schema of a WIT type's JSON form.

use serde_json::{Map, Value, json};

use crate::binding::{Measure, Rule, is_upload};
use wasmboot_sandbox::{Shape, Type, World, camel_case};

/// The named types, for `components.schemas`.
#[derive(Default)]
pub(super) struct Schemas {
    pub named: Map<String, Value>,
    types: Vec<(Type, String)>,
}

/// A rule, with what is left of the way to its field.
pub(super) type Pending<'a> = (&'a Rule, &'a [usize]);

impl Schemas {
    /// A type that rules narrow is written out where it is used.
    pub fn of(&mut self, shape: &Shape, world: &World, rules: &[Pending<'_>]) -> Value {
        let is_nameable = rules.is_empty()
            && !is_upload(&shape.ty)
            && matches!(
                shape.ty,
                Type::Record(_) | Type::Variant(_) | Type::Enum(_) | Type::Flags(_)
            );
        let mut declared = world.exports.iter().chain(&world.imports).flat_map(|port| &port.types);
        let Some((name, _)) = declared.find(|(_, ty)| is_nameable && *ty == shape.ty) else {
            return self.written_out(shape, world, rules);
        };
        let name = self
            .types
            .iter()
            .find(|(ty, _)| *ty == shape.ty)
            .map(|(_, name)| name.clone())
            .unwrap_or_else(|| {
                let plain = camel_case(&format!("-{name}"));
                let mut candidates =
                    std::iter::once(plain.clone()).chain((2..).map(|number| format!("{plain}{number}")));
                let name = candidates
                    .find(|name| name != "Problem" && self.types.iter().all(|(_, taken)| taken != name))
                    .unwrap_or(plain.clone());
                self.types.push((shape.ty.clone(), name.clone()));
                let schema = self.written_out(shape, world, &[]);
                self.named.insert(name.clone(), schema);
                name
            });
        json!({ "$ref": format!("#/components/schemas/{name}") })
    }

    fn part(&mut self, shape: &Shape, at: usize, world: &World, rules: &[Pending<'_>]) -> Value {
        let inner: Vec<_> = rules
            .iter()
            .filter_map(|(rule, path)| Some((*rule, path.strip_prefix(&[at])?)))
            .collect();
        match &shape.parts[at].shape {
            Some(field) if matches!(shape.ty, Type::Record(_)) => self.member(field, world, &inner),
            Some(part) => self.of(part, world, &inner),
            None => json!({ "type": "null" }),
        }
    }

    /// As a member of an object, which may be left out.
    pub fn member(&mut self, shape: &Shape, world: &World, rules: &[Pending<'_>]) -> Value {
        let refuses_null = |(rule, path): &Pending<'_>| path.is_empty() && rule.refuses_null();
        match shape.inner().filter(|_| shape.is_nullable()) {
            Some(_) if rules.iter().any(refuses_null) => self.of(shape.required(), world, rules),
            given => self.of(given.unwrap_or(shape), world, rules),
        }
    }

    /// An object's schema for a multipart form, in which a part has its bytes as they are, and not in base64.
    pub fn in_parts(&self, object: &Value) -> Value {
        let name = object["$ref"].as_str().and_then(|path| path.rsplit('/').next());
        let mut copy = name.and_then(|name| self.named.get(name)).unwrap_or(object).clone();
        let members = copy.get_mut("properties").and_then(Value::as_object_mut);
        members
            .into_iter()
            .flatten()
            .for_each(|(_, member)| without_base64(member));
        copy
    }

    fn written_out(&mut self, shape: &Shape, world: &World, rules: &[Pending<'_>]) -> Value {
        let (names, parts) = (
            Vec::from_iter(shape.parts.iter().map(|part| &part.key)),
            0..shape.parts.len(),
        );
        let mut schema = match (&shape.ty, shape.inner(), shape.range()) {
            (.., Some((least, most))) => json!({ "type": "integer", "minimum": least as i64, "maximum": most as u64 }),
            (Type::Bool, ..) => json!({ "type": "boolean" }),
            (Type::F32 | Type::F64, ..) => {
                json!({ "type": "number", "format": if shape.ty == Type::F32 { "float" } else { "double" } })
            }
            (Type::Char, ..) => json!({ "type": "string", "minLength": 1, "maxLength": 1 }),
            (Type::Record(_), ..) if is_upload(&shape.ty) => {
                return raw_bytes();
            }
            (Type::List(_), ..) if shape.is_bytes() => {
                return json!({ "type": "string", "format": "byte", "contentEncoding": "base64" });
            }
            (Type::Option(_), Some(inner), _) => {
                let some = self.of(inner, world, rules);
                return json!({ "anyOf": [if inner.is_optional() { only_key("some", some) } else { some }, { "type": "null" }] });
            }
            (_, Some(item), _) => {
                // A size is the list's own. All else is about its items.
                let about_items = |(rule, path): &&Pending<'_>| !path.is_empty() || rule.is_about_text();
                let mut items = self.of(item, world, &Vec::from_iter(rules.iter().filter(about_items).copied()));
                if let Some(items) = items.as_object_mut() {
                    items.retain(|key, _| !key.ends_with("Length"));
                }
                rules
                    .iter()
                    .filter(|(rule, path)| path.is_empty() && rule.settings.each)
                    .for_each(|(rule, _)| narrow(&mut items, rule));
                match shape.ty {
                    Type::FixedList(_, length) => {
                        json!({ "type": "array", "items": items, "minItems": length, "maxItems": length })
                    }
                    _ => json!({ "type": "array", "items": items }),
                }
            }
            (Type::Tuple(_), ..) => {
                json!({ "type": "array", "prefixItems": Vec::from_iter(parts.map(|at| self.part(shape, at, world, rules))), "minItems": names.len(), "maxItems": names.len() })
            }
            (Type::Record(_), ..) => {
                let required: Vec<_> = shape
                    .fields()
                    .filter(|(_, field)| !field.is_optional())
                    .map(|(part, _)| &part.key)
                    .collect();
                json!({ "type": "object", "properties": Map::from_iter(parts.map(|at| (names[at].clone(), self.part(shape, at, world, rules)))), "required": required })
            }
            (Type::Variant(_) | Type::Result(_), ..) => {
                json!({ "oneOf": Vec::from_iter(parts.map(|at| only_key(names[at], self.part(shape, at, world, rules)))) })
            }
            (Type::Enum(_), ..) => json!({ "type": "string", "enum": names }),
            (Type::Flags(_), ..) => json!({ "type": "array", "items": { "type": "string", "enum": names } }),
            _ => json!({ "type": "string" }),
        };
        rules
            .iter()
            .filter(|(rule, path)| path.is_empty() && !rule.settings.each)
            .for_each(|(rule, _)| narrow(&mut schema, rule));
        match shape.ty {
            Type::F32 | Type::F64 if rules.is_empty() => {
                json!({ "anyOf": [schema, { "type": "string", "enum": ["NaN", "inf", "-inf"] }] })
            }
            _ => schema,
        }
    }
}

fn raw_bytes() -> Value {
    json!({ "type": "string", "format": "binary", "contentMediaType": "application/octet-stream" })
}

/// Also within an option or a list.
fn without_base64(schema: &mut Value) {
    if schema["format"] == "byte" {
        *schema = raw_bytes();
    }
    for inner in ["/anyOf/0", "/items"] {
        schema.pointer_mut(inner).into_iter().for_each(without_base64);
    }
}

fn only_key(key: &str, value: Value) -> Value {
    json!({ "type": "object", "properties": { key: value }, "required": [key], "additionalProperties": false })
}

fn narrow(schema: &mut Value, rule: &Rule) {
    let keys = match schema["type"].as_str() {
        Some("string") => ["minLength", "maxLength"],
        Some("array") => ["minItems", "maxItems"],
        _ => ["minimum", "maximum"],
    };
    for (key, bound) in keys.into_iter().zip([rule.min, rule.max]) {
        match bound {
            Some(Measure::Whole(number)) => {
                schema[key] = serde_json::Number::from_i128(number).map_or(schema[key].clone(), Value::Number)
            }
            Some(Measure::Fraction(number)) => schema[key] = json!(number),
            None => {}
        }
    }
    if schema["type"] == "string" {
        let own = rule.settings.pattern.as_ref().map(|pattern| format!("^(?:{pattern})$"));
        if let Some(pattern) = own.or(rule.settings.not_blank.then(|| "\\S".to_owned())) {
            schema["pattern"] = json!(pattern);
        }
        if rule.settings.email {
            schema["format"] = json!("email");
        }
    }
}
