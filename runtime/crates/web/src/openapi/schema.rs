//! Describes the JSON form of a WIT type as a JSON Schema, narrowed by the rules of `validate`.

use serde_json::{Map, Number, Value, json};

use crate::binding::{Bound, Rule, is_upload};
use wasmboot_sandbox::{Shape, Type, World, camel_case};

/// Collects the named types for `components.schemas`.
#[derive(Default)]
pub(super) struct Schemas {
    pub named: Map<String, Value>,
    names: Vec<(Type, String)>,
}

/// A rule with the rest of the path to its field. The rule applies to the current type if that is empty.
pub(super) type PendingRule<'a> = (&'a Rule, &'a [usize]);

/// Returns the rules for the field or case at `index`.
pub(super) fn rules_within<'a>(rules: &[PendingRule<'a>], index: usize) -> Vec<PendingRule<'a>> {
    let descend = |&(rule, path): &PendingRule<'a>| Some((rule, path.strip_prefix(&[index])?));
    rules.iter().filter_map(descend).collect()
}

impl Schemas {
    /// Returns a reference to a named type. A type that rules narrow is written inline instead.
    pub fn of(&mut self, shape: &Shape, world: &World, rules: &[PendingRule<'_>]) -> Value {
        let can_be_named = rules.is_empty()
            && !is_upload(&shape.ty)
            && matches!(
                shape.ty,
                Type::Record(_) | Type::Variant(_) | Type::Enum(_) | Type::Flags(_)
            );
        let mut declared = world.exports.iter().chain(&world.imports).flat_map(|port| &port.types);
        match declared.find(|(_, ty)| can_be_named && *ty == shape.ty) {
            Some((name, _)) => json!({ "$ref": format!("#/components/schemas/{}", self.register(name, shape, world)) }),
            None => self.inline(shape, world, rules),
        }
    }

    /// Returns the type's name in the document. Different types of one name are numbered.
    fn register(&mut self, wit_name: &str, shape: &Shape, world: &World) -> String {
        if let Some((_, name)) = self.names.iter().find(|(ty, _)| *ty == shape.ty) {
            return name.clone();
        }
        // The leading dash makes the first letter a capital.
        let base = camel_case(&format!("-{wit_name}"));
        let mut name = base.clone();
        let mut number = 1;
        while name == "Problem" || self.names.iter().any(|(_, taken)| *taken == name) {
            number += 1;
            name = format!("{base}{number}");
        }
        self.names.push((shape.ty.clone(), name.clone()));
        let schema = self.inline(shape, world, &[]);
        self.named.insert(name.clone(), schema);
        name
    }

    /// Returns the schema of a member of an object. Such a member can be left out, which stands for one level of `option`.
    pub fn of_member(&mut self, shape: &Shape, world: &World, rules: &[PendingRule<'_>]) -> Value {
        let refuses_null = |(rule, path): &PendingRule<'_>| path.is_empty() && rule.refuses_null();
        match shape.inner().filter(|_| shape.is_nullable()) {
            Some(_) if rules.iter().any(refuses_null) => self.of(shape.required(), world, rules),
            inner => self.of(inner.unwrap_or(shape), world, rules),
        }
    }

    /// Adapts an object's schema to a multipart form, in which a part has its bytes as they are and not in base64.
    pub fn for_multipart(&self, object: &Value) -> Value {
        let name = object["$ref"].as_str().and_then(|path| path.rsplit('/').next());
        let mut schema = name.and_then(|name| self.named.get(name)).unwrap_or(object).clone();
        if let Some(properties) = schema.get_mut("properties").and_then(Value::as_object_mut) {
            for property in properties.values_mut() {
                replace_base64(property);
            }
        }
        schema
    }

    /// Returns the schemas of a type's fields or cases, each with its key.
    fn parts<'s>(&mut self, shape: &'s Shape, world: &World, rules: &[PendingRule<'_>]) -> Vec<(&'s str, Value)> {
        let mut parts = Vec::new();
        for (index, part) in shape.parts.iter().enumerate() {
            let rules = rules_within(rules, index);
            let schema = match &part.shape {
                Some(field) if matches!(shape.ty, Type::Record(_)) => self.of_member(field, world, &rules),
                Some(payload) => self.of(payload, world, &rules),
                None => json!({ "type": "null" }),
            };
            parts.push((part.key.as_str(), schema));
        }
        parts
    }

    fn inline(&mut self, shape: &Shape, world: &World, rules: &[PendingRule<'_>]) -> Value {
        let keys = || Vec::from_iter(shape.parts.iter().map(|part| &part.key));
        let mut schema = match (&shape.ty, shape.inner(), shape.range()) {
            (.., Some((min, max))) => json!({ "type": "integer", "minimum": min as i64, "maximum": max as u64 }),
            (Type::Bool, ..) => json!({ "type": "boolean" }),
            (Type::F32, ..) => json!({ "type": "number", "format": "float" }),
            (Type::F64, ..) => json!({ "type": "number", "format": "double" }),
            (Type::Char, ..) => json!({ "type": "string", "minLength": 1, "maxLength": 1 }),
            (Type::Record(_), ..) if is_upload(&shape.ty) => return raw_bytes(),
            (Type::List(_), ..) if shape.is_bytes() => {
                return json!({ "type": "string", "format": "byte", "contentEncoding": "base64" });
            }
            (Type::Option(_), Some(inner), _) => {
                let mut some = self.of(inner, world, rules);
                if inner.is_optional() {
                    some = object_with_only("some", some);
                }
                return json!({ "anyOf": [some, { "type": "null" }] });
            }
            (_, Some(item), _) => self.list(shape, item, world, rules),
            (Type::Tuple(_), ..) => {
                let items: Vec<Value> = self
                    .parts(shape, world, rules)
                    .into_iter()
                    .map(|(_, item)| item)
                    .collect();
                json!({ "type": "array", "prefixItems": items, "minItems": items.len(), "maxItems": items.len() })
            }
            (Type::Record(_), ..) => {
                let fields = self.parts(shape, world, rules).into_iter();
                let properties: Map<_, _> = fields.map(|(key, field)| (key.to_owned(), field)).collect();
                let required = shape.fields().filter(|(_, field)| !field.is_optional());
                let required: Vec<_> = required.map(|(part, _)| &part.key).collect();
                json!({ "type": "object", "properties": properties, "required": required })
            }
            (Type::Variant(_) | Type::Result(_), ..) => {
                let cases = self.parts(shape, world, rules).into_iter();
                json!({ "oneOf": Vec::from_iter(cases.map(|(key, payload)| object_with_only(key, payload))) })
            }
            (Type::Enum(_), ..) => json!({ "type": "string", "enum": keys() }),
            (Type::Flags(_), ..) => json!({ "type": "array", "items": { "type": "string", "enum": keys() } }),
            _ => json!({ "type": "string" }),
        };
        for (rule, path) in rules {
            if path.is_empty() && !rule.settings.each {
                narrow(&mut schema, rule);
            }
        }
        if matches!(shape.ty, Type::F32 | Type::F64) && rules.is_empty() {
            return json!({ "anyOf": [schema, { "type": "string", "enum": ["NaN", "inf", "-inf"] }] });
        }
        schema
    }

    /// A rule's `min` and `max` bound the list itself, unless it has `each`. The rest of a rule is about the items.
    fn list(&mut self, shape: &Shape, item: &Shape, world: &World, rules: &[PendingRule<'_>]) -> Value {
        let is_about_items = |(rule, path): &PendingRule<'_>| !path.is_empty() || rule.is_about_text();
        let item_rules: Vec<_> = rules.iter().copied().filter(is_about_items).collect();
        let mut items = self.of(item, world, &item_rules);
        if let Some(items) = items.as_object_mut() {
            items.retain(|key, _| !key.ends_with("Length"));
        }
        for (rule, path) in rules {
            if path.is_empty() && rule.settings.each {
                narrow(&mut items, rule);
            }
        }
        match shape.ty {
            Type::FixedList(_, length) => {
                json!({ "type": "array", "items": items, "minItems": length, "maxItems": length })
            }
            _ => json!({ "type": "array", "items": items }),
        }
    }
}

fn raw_bytes() -> Value {
    json!({ "type": "string", "format": "binary", "contentMediaType": "application/octet-stream" })
}

/// Replaces base64 with raw bytes, also within an option or a list.
fn replace_base64(schema: &mut Value) {
    if schema["format"] == "byte" {
        *schema = raw_bytes();
    }
    for pointer in ["/anyOf/0", "/items"] {
        if let Some(inner) = schema.pointer_mut(pointer) {
            replace_base64(inner);
        }
    }
}

fn object_with_only(key: &str, value: Value) -> Value {
    json!({ "type": "object", "properties": { key: value }, "required": [key], "additionalProperties": false })
}

fn narrow(schema: &mut Value, rule: &Rule) {
    let keys = match schema["type"].as_str() {
        Some("string") => ["minLength", "maxLength"],
        Some("array") => ["minItems", "maxItems"],
        _ => ["minimum", "maximum"],
    };
    for (key, bound) in keys.into_iter().zip([rule.min, rule.max]) {
        let number = bound.and_then(|bound| match bound {
            Bound::Integer(number) => Number::from_i128(number),
            Bound::Float(number) => Number::from_f64(number),
        });
        if let Some(number) = number {
            schema[key] = number.into();
        }
    }
    if schema["type"] != "string" {
        return;
    }
    if let Some(pattern) = &rule.settings.pattern {
        schema["pattern"] = json!(format!("^(?:{pattern})$"));
    } else if rule.settings.not_blank {
        schema["pattern"] = json!("\\S");
    }
    if rule.settings.email {
        schema["format"] = json!("email");
    }
}
