//! The JSON form of values, in which HTTP clients, extensions and embedders see them.
//!
//! Both directions work on the image itself, with no tree in between. JSON is not written
//! straight from the guest's memory, so that interceptors and views see the same result, and so that the instance is free
//! before a slow client is served.

mod flag;
mod read;
mod text;
mod write;

use serde_json::Value;

pub use read::JsonError;

use super::{FieldPath, Shape, ValueError, Values, ValuesBuilder};
use crate::Type;

/// An error message quotes this many characters of a wrong value.
const MAX_EXCERPT_CHARS: usize = 60;

impl Values {
    pub fn to_json(&self, types: &[Type]) -> Result<Vec<Value>, ValueError> {
        let shape = Shape::of_all(types);
        self.view(&shape)
            .fields()
            .map(|(_, value)| serde_json::to_value(value).map_err(ValueError::unrepresentable))
            .collect()
    }

    pub fn from_json(types: &[Type], values: &[Value]) -> Result<Self, ValueError> {
        if types.len() != values.len() {
            return Err(ValueError::WrongCount {
                expected: types.len(),
                found: values.len(),
            });
        }
        let shape = Shape::of_all(types);
        let mut builder = ValuesBuilder::new(&shape, usize::MAX);
        for (index, ((part, shape), value)) in shape.fields().zip(values).enumerate() {
            builder.put_value(shape, part.offset, value, FieldPath::Root)?;
            let Some(error) = builder.errors.first() else {
                continue;
            };
            let subject = if !error.field.is_empty() {
                format!("`{}`", error.field)
            } else if types.len() > 1 {
                format!("value {}", index + 1)
            } else {
                "it".to_owned()
            };
            return Err(ValueError::Mismatch {
                subject,
                message: error.message.clone(),
                excerpt: value.to_string().chars().take(MAX_EXCERPT_CHARS).collect(),
            });
        }
        Ok(builder.finish())
    }
}
