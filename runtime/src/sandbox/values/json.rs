//! The JSON form of values, in which extensions and embedders see them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};
use wasmtime::component::Val;

use super::Values;
use crate::environment::uniform;
use crate::sandbox::Type;

impl Values {
    pub fn to_json(&self, types: &[Type]) -> Result<Vec<Value>, String> {
        let values = self.decode(types).map_err(|error| error.to_string())?;
        Ok(types.iter().zip(values).map(|(ty, value)| write(ty, value)).collect())
    }

    pub fn from_json(types: &[Type], values: &[Value]) -> Result<Self, String> {
        let values = read_all(types.iter(), values)?;
        Self::encode(types, &values).map_err(|error| error.to_string())
    }
}

fn camel_case(name: &str) -> String {
    let mut words = name.split('-').map(str::to_ascii_lowercase);
    let first = words.next().unwrap_or_default();
    words.fold(first, |name, word| name + &word[..1].to_ascii_uppercase() + &word[1..])
}

fn write(ty: &Type, value: Val) -> Value {
    let payload = |ty: Option<&Type>, payload: Option<Box<Val>>| {
        ty.zip(payload).map_or(Value::Null, |(ty, value)| write(ty, *value))
    };
    // JSON has no number for these three.
    let float = |number: f64| {
        if number.is_finite() {
            json!(number)
        } else {
            json!(number.to_string())
        }
    };
    match (ty, value) {
        (_, Val::Bool(value)) => json!(value),
        (_, Val::U8(value)) => json!(value),
        (_, Val::U16(value)) => json!(value),
        (_, Val::U32(value)) => json!(value),
        (_, Val::U64(value)) => json!(value),
        (_, Val::S8(value)) => json!(value),
        (_, Val::S16(value)) => json!(value),
        (_, Val::S32(value)) => json!(value),
        (_, Val::S64(value)) => json!(value),
        // By way of its shortest text, so that 0.1 does not become 0.10000000149011612.
        (_, Val::Float32(value)) => float(value.to_string().parse().unwrap_or(f64::NAN)),
        (_, Val::Float64(value)) => float(value),
        (_, Val::Char(value)) => json!(value),
        (_, Val::String(text) | Val::Enum(text)) => json!(text),
        (_, Val::Flags(names)) => json!(names),
        (Type::List(item), Val::List(items)) if **item == Type::U8 => {
            let bytes = items
                .iter()
                .filter_map(|item| if let Val::U8(byte) = item { Some(*byte) } else { None });
            json!(STANDARD.encode(bytes.collect::<Vec<_>>()))
        }
        (Type::List(item) | Type::FixedList(item, _), Val::List(items) | Val::FixedLengthList(items)) => {
            items.into_iter().map(|value| write(item, value)).collect()
        }
        (Type::Map(entry), Val::Map(entries)) => {
            let pairs = entries
                .into_iter()
                .map(|(key, value)| json!([write(&entry[0], key), write(&entry[1], value)]));
            pairs.collect()
        }
        (Type::Tuple(types), Val::Tuple(items)) => {
            types.iter().zip(items).map(|(ty, value)| write(ty, value)).collect()
        }
        (Type::Record(fields), Val::Record(values)) => {
            let fields = fields
                .iter()
                .zip(values)
                .map(|((name, ty), (_, value))| (camel_case(name), write(ty, value)));
            Value::Object(fields.collect())
        }
        (Type::Variant(cases), Val::Variant(name, value)) => {
            let ty = cases
                .iter()
                .find(|(case, _)| *case == name)
                .and_then(|(_, ty)| ty.as_ref());
            json!({ name: payload(ty, value) })
        }
        (Type::Result(sides), Val::Result(Ok(value))) => json!({ "ok": payload(sides[0].as_ref(), value) }),
        (Type::Result(sides), Val::Result(Err(value))) => json!({ "err": payload(sides[1].as_ref(), value) }),
        // Otherwise `some(none)` and `none` would both be null.
        (Type::Option(inner), Val::Option(Some(value))) if matches!(**inner, Type::Option(_)) => {
            json!({ "some": write(inner, *value) })
        }
        (Type::Option(inner), Val::Option(value)) => payload(Some(inner), value),
        _ => Value::Null,
    }
}

fn read_all<'a>(types: impl ExactSizeIterator<Item = &'a Type>, values: &[Value]) -> Result<Vec<Val>, String> {
    if types.len() != values.len() {
        return Err(format!("expected {} values, found {}", types.len(), values.len()));
    }
    types.zip(values).map(|(ty, value)| read(ty, value)).collect()
}

fn read(ty: &Type, value: &Value) -> Result<Val, String> {
    let wrong = || {
        let shown: String = value.to_string().chars().take(60).collect();
        format!("expected {ty}, found {shown}")
    };
    let case = || single_entry(value).ok_or_else(wrong);
    let payload = |ty: &Option<Type>, value| ty.as_ref().map(|ty| read(ty, value).map(Box::new)).transpose();
    Ok(match (ty, value) {
        (Type::List(item), Value::String(text)) if **item == Type::U8 => Val::List(
            STANDARD
                .decode(text)
                .map_err(|_| wrong())?
                .into_iter()
                .map(Val::U8)
                .collect(),
        ),
        (Type::List(item), Value::Array(items)) => {
            Val::List(read_all(std::iter::repeat_n(&**item, items.len()), items)?)
        }
        (Type::FixedList(item, length), Value::Array(items)) => {
            Val::FixedLengthList(read_all(std::iter::repeat_n(&**item, *length as usize), items)?)
        }
        (Type::Map(entry), _) => read(&Type::List(Type::Tuple(entry.clone()).into()), value)?,
        (Type::Tuple(types), Value::Array(items)) => Val::Tuple(read_all(types.iter(), items)?),
        (Type::Record(fields), Value::Object(object)) => Val::Record(read_fields(fields, object)?),
        (Type::Variant(cases), _) => {
            let (name, value) = case()?;
            let (name, ty) = cases.iter().find(|(case, _)| case == name).ok_or_else(wrong)?;
            Val::Variant(name.clone(), payload(ty, value)?)
        }
        (Type::Result(sides), _) => match case()? {
            ("ok", value) => Val::Result(Ok(payload(&sides[0], value)?)),
            ("err", value) => Val::Result(Err(payload(&sides[1], value)?)),
            _ => return Err(wrong()),
        },
        (Type::Option(_), Value::Null) => Val::Option(None),
        (Type::Option(inner), _) if matches!(**inner, Type::Option(_)) => {
            Val::Option(Some(Box::new(read(inner, value.get("some").ok_or_else(wrong)?)?)))
        }
        (Type::Option(inner), _) => Val::Option(Some(Box::new(read(inner, value)?))),
        _ => read_scalar(ty, value).ok_or_else(wrong)?,
    })
}

/// `{"case": payload}`, or just `"case"`.
fn single_entry(value: &Value) -> Option<(&str, &Value)> {
    match value {
        Value::String(name) => Some((name, &Value::Null)),
        Value::Object(object) if object.len() == 1 => object.iter().next().map(|(name, value)| (name.as_str(), value)),
        _ => None,
    }
}

/// Fields are found in kebab, snake or camel case. Others are ignored, so a payload can grow.
fn read_fields(fields: &[(String, Type)], object: &Map<String, Value>) -> Result<Vec<(String, Val)>, String> {
    let field = |(name, ty): &(String, Type)| {
        let relaxed = || {
            object
                .iter()
                .find(|(key, _)| uniform(key) == uniform(name))
                .map(|(_, value)| value)
        };
        let value = object.get(&camel_case(name)).or_else(relaxed).unwrap_or(&Value::Null);
        Ok((
            name.clone(),
            read(ty, value).map_err(|error| format!("in `{name}`: {error}"))?,
        ))
    };
    fields.iter().map(field).collect()
}

fn read_scalar(ty: &Type, value: &Value) -> Option<Val> {
    fn whole<T: TryFrom<i128>>(value: &Value) -> Option<T> {
        value.as_number()?.as_i128()?.try_into().ok()
    }
    let float = || {
        value
            .as_f64()
            .or_else(|| value.as_str()?.parse().ok().filter(|number: &f64| !number.is_finite()))
    };
    let member = |names: &[String], value: &Value| names.iter().find(|name| value == *name).cloned();
    Some(match ty {
        Type::Bool => Val::Bool(value.as_bool()?),
        Type::U8 => Val::U8(whole(value)?),
        Type::U16 => Val::U16(whole(value)?),
        Type::U32 => Val::U32(whole(value)?),
        Type::U64 => Val::U64(whole(value)?),
        Type::S8 => Val::S8(whole(value)?),
        Type::S16 => Val::S16(whole(value)?),
        Type::S32 => Val::S32(whole(value)?),
        Type::S64 => Val::S64(whole(value)?),
        Type::F32 => Val::Float32(float()? as f32),
        Type::F64 => Val::Float64(float()?),
        Type::Char => Val::Char(value.as_str()?.parse().ok()?),
        Type::String => Val::String(value.as_str()?.to_owned()),
        Type::Enum(names) => Val::Enum(member(names, value)?),
        Type::Flags(names) => Val::Flags(
            value
                .as_array()?
                .iter()
                .map(|flag| member(names, flag))
                .collect::<Option<_>>()?,
        ),
        _ => return None,
    })
}
