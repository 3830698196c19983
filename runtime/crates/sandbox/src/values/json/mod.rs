//! The JSON form of values, in which HTTP clients, extensions and embedders see them.
//!
//! Both directions work on the image itself through serde, with no tree in between.

mod flag;
mod read;
mod write;

use serde_json::Value;

pub use read::JsonError;

use super::{Builder, Shape, Trail, Values};
use crate::Type;

impl Values {
    pub fn to_json(&self, types: &[Type]) -> Result<Vec<Value>, String> {
        let shape = Shape::of_all(types);
        let values = self.view(&shape).fields().map(|(_, value)| serde_json::to_value(value));
        values.collect::<Result<_, _>>().map_err(|error| error.to_string())
    }

    pub fn from_json(types: &[Type], values: &[Value]) -> Result<Self, String> {
        if types.len() != values.len() {
            return Err(format!("expected {} values, found {}", types.len(), values.len()));
        }
        let shape = Shape::of_all(types);
        let mut builder = Builder::new(&shape, usize::MAX);
        for (index, ((part, shape), value)) in shape.fields().zip(values).enumerate() {
            builder
                .put_value(shape, part.offset, value, Trail::Root)
                .map_err(|error| error.to_string())?;
            if let Some(flaw) = builder.flaws.first() {
                let shown: String = value.to_string().chars().take(60).collect();
                let whole = if types.len() > 1 {
                    format!("value {}", index + 1)
                } else {
                    "it".to_owned()
                };
                let subject = if flaw.field.is_empty() {
                    whole
                } else {
                    format!("`{}`", flaw.field)
                };
                return Err(format!("{subject} {}, in {shown}", flaw.message));
            }
        }
        Ok(builder.finish())
    }
}
