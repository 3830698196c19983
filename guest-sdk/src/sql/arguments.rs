//! Rust's values as a statement's arguments.

use serde::Serialize;

use super::{Error, Value};

/// What can be a statement's argument: numbers, text, bytes, options, WIT's enums, and anything in [`Json`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an argument of a statement",
    note = "to store it as JSON, pass `&sql::Json(&value)`"
)]
pub trait ToValue {
    /// It fails for an integer beyond `i64`.
    fn to_value(&self) -> Result<Value, Error>;
}

/// An argument that is stored as JSON text. One whose JSON is a string is stored as that string.
#[derive(Debug)]
pub struct Json<T>(pub T);

impl<T: Serialize> ToValue for Json<T> {
    fn to_value(&self) -> Result<Value, Error> {
        let text = serde_json::to_string(&self.0).map_err(Error::invalid)?;
        Ok(Value::Text(serde_json::from_str(&text).unwrap_or(text)))
    }
}

macro_rules! arguments {
    ($($($type:ty)|+ => |$value:ident| $made:expr;)*) => {$($(
        impl ToValue for $type {
            fn to_value(&self) -> Result<Value, Error> {
                let $value = self;
                Ok($made)
            }
        }
    )+)*};
}

arguments! {
    Value => |value| value.clone();
    bool => |flag| Value::Boolean(*flag);
    i8 | i16 | i32 | i64 | u8 | u16 | u32 | isize | usize | u64 => |number| integer(*number as i128)?;
    f32 => |number| Value::Real(number.to_string().parse().map_err(Error::invalid)?);
    f64 => |number| Value::Real(*number);
    str | String | char => |text| Value::Text(text.to_string());
    [u8] | Vec<u8> => |bytes| Value::Blob(bytes.to_vec());
}

fn integer(number: i128) -> Result<Value, Error> {
    number.try_into().map(Value::Integer).map_err(|_| {
        Error::invalid(format!(
            "{number} is too large for SQL, whose integers end at {}",
            i64::MAX
        ))
    })
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Result<Value, Error> {
        self.as_ref().map_or(Ok(Value::Null), T::to_value)
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Result<Value, Error> {
        T::to_value(self)
    }
}

/// Makes a WIT `enum` an argument, by its case's name.
#[doc(hidden)]
#[macro_export]
macro_rules! __enum_as_text {
    ($enum:ty) => {
        impl $crate::sql::ToValue for $enum {
            fn to_value(&self) -> ::core::result::Result<$crate::sql::Value, $crate::sql::Error> {
                $crate::sql::ToValue::to_value(&$crate::sql::Json(self))
            }
        }
    };
}
