//! Converts a function's result to a template's value, which has the form of the result's JSON.
//!
//! Through serde, each record would become a tree with a node of several hundred bytes, and a page is mostly records.

use std::sync::Arc;

use minijinja::Value;
use minijinja::value::{Enumerator, Object, Serde};

use crate::responses::page::Model;
use wasmboot_sandbox::{Type, ValueRef};

/// The models that a template can be rendered with.
pub(super) trait ToValue {
    fn to_value(&self) -> Value;
}

impl ToValue for serde_json::Value {
    fn to_value(&self) -> Value {
        Value::from(Serde(self))
    }
}

impl ToValue for Model<'_> {
    fn to_value(&self) -> Value {
        match self {
            Self::Result(Some(result)) => result.to_value(),
            Self::Result(None) => Value::from(()),
            Self::Json(json) => json.to_value(),
        }
    }
}

impl ToValue for ValueRef<'_> {
    fn to_value(&self) -> Value {
        match self.shape.ty {
            Type::String => Value::from(self.text()),
            Type::List(_) if !self.shape.is_bytes() => {
                Value::from(Vec::from_iter(self.items().map(|item| item.to_value())))
            }
            Type::Record(_) => {
                let mut members = Vec::with_capacity(self.shape.parts.len());
                for (part, field) in self.fields() {
                    if let Some(member) = field.as_member() {
                        members.push((Value::from(part.key.as_str()), member.to_value()));
                    }
                }
                Value::from_object(Record(members))
            }
            _ => Value::from(Serde(self)),
        }
    }
}

/// Holds a record's members, each after its key.
#[derive(Debug)]
struct Record(Vec<(Value, Value)>);

impl Object for Record {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    fn get_value_by_str(self: &Arc<Self>, key: &str) -> Option<Value> {
        let (_, member) = self.0.iter().find(|(own, _)| own.as_str() == Some(key))?;
        Some(member.clone())
    }

    /// The keys are sorted, as those of minijinja's own maps are.
    fn enumerate(self: &Arc<Self>) -> Enumerator {
        let mut keys: Vec<Value> = self.0.iter().map(|(key, _)| key.clone()).collect();
        keys.sort_unstable();
        Enumerator::Values(keys)
    }

    fn enumerator_len(self: &Arc<Self>) -> Option<usize> {
        Some(self.0.len())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use wasmboot_sandbox::{Shape, Values};

    #[test]
    fn a_template_sees_a_result_as_it_sees_its_json() {
        let optional = |ty: Type| Type::Option(ty.into());
        let fields = [
            ("zip-code", Type::U32),
            ("name", Type::String),
            ("photo", Type::List(Type::U8.into())),
            ("note", optional(Type::String)),
            ("patch", optional(optional(Type::Bool))),
        ];
        let row = Type::Record(fields.map(|(name, ty)| (name.to_owned(), ty)).into());
        let ty = Type::List(row.into());
        let rows = json!([
            { "zipCode": 7, "name": "<b>", "photo": "AQI=", "note": null, "patch": true },
            { "zipCode": 3, "name": "a name that is too long to be inline", "photo": "", "note": "n" },
        ]);
        let values = Values::from_json(std::slice::from_ref(&ty), std::slice::from_ref(&rows)).unwrap();
        let shape = Shape::of(&ty);
        let models = [values.view(&shape).to_value(), rows.to_value()];
        assert_eq!(models[0], models[1]);

        let template = "{{ rows }} {{ rows | tojson }} {{ rows | sort(attribute='zipCode') | map('length') | list }} \
            {% for row in rows %}{{ row['name'] }} {{ row.patch is defined }} {{ row | items | list }} {% endfor %}";
        let engine = minijinja::Environment::new();
        let [direct, through_json] =
            models.map(|rows| engine.render_str(template, minijinja::context! { rows }).unwrap());
        assert_eq!(direct, through_json);
    }
}
