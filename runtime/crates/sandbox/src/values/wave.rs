//! Converts values to and from WAVE, the text form that `wasmtime run --invoke` reads and prints.

use std::borrow::Cow;

use wasm_wave::parser::ParserError;
use wasm_wave::untyped::UntypedFuncCall;
use wasm_wave::value::{Type as WaveType, Value};
use wasm_wave::wasm::WasmValue;
use wasmboot_config::diagnostics::Lookalike;
use wasmtime::component::Val;

use super::{ValueError, Values};
use crate::Type;

impl Values {
    /// Reads values that are separated by commas. Trailing options may be left out.
    pub fn from_wave(types: &[Type], text: &str) -> Result<Self, ValueError> {
        let wave_types = types
            .iter()
            .map(|ty| wave_type(ty).ok_or_else(|| ValueError::NoTextForm(ty.clone())))
            .collect::<Result<Vec<_>, _>>()?;
        let call = format!("f({text})");
        let parsed = UntypedFuncCall::parse(&call)
            .and_then(|call| call.to_wasm_params::<Value>(&wave_types))
            .map_err(|error| ValueError::InvalidWave(describe(&error, text, &call)))?;
        let values: Vec<Val> = types
            .iter()
            .zip(&parsed)
            .map(|(ty, value)| convert(ty, value))
            .collect();
        Self::encode(types, &values).map_err(ValueError::unrepresentable)
    }

    pub fn to_wave(&self, types: &[Type]) -> Result<String, ValueError> {
        let types: Vec<Type> = types.iter().map(without_maps).collect();
        let values = self.decode(&types).map_err(ValueError::unrepresentable)?;
        let texts = values
            .iter()
            .map(|value| wasm_wave::to_string(value).map_err(ValueError::unrepresentable))
            .collect::<Result<Vec<_>, _>>()?;
        Ok(texts.join(", "))
    }
}

/// Describes an error in `call`, which is the user's `text` wrapped in a function call.
fn describe(error: &ParserError, text: &str, call: &str) -> String {
    if let Some(found) = Lookalike::outside_strings(text) {
        return format!("there is {}", found.description());
    }
    let cause = match (std::error::Error::source(error), error.detail()) {
        (Some(cause), _) => cause.to_string(),
        (_, Some(detail)) if detail.contains("LabelOrKeyword") => {
            "a name that is not in lower kebab case, as `err(not-found)` is,".to_owned()
        }
        // A detail of one word is only the parser's name for a token.
        (_, Some(detail)) if detail.contains(' ') => detail.to_owned(),
        _ => error.kind().to_string(),
    };
    let span = error.span();
    let is_in_text = span.start > 1 && span.end < call.len();
    match call.get(span) {
        Some(excerpt) if is_in_text => format!("{cause} at `{excerpt}`"),
        _ => cause,
    }
}

/// WAVE has no maps. A list of pairs is laid out in the same way.
fn without_maps(ty: &Type) -> Type {
    let optional = |ty: &Option<Type>| ty.as_ref().map(without_maps);
    match ty {
        Type::Map(entry) => Type::List(without_maps(&Type::Tuple(entry.clone())).into()),
        Type::List(item) => Type::List(without_maps(item).into()),
        Type::FixedList(item, length) => Type::FixedList(without_maps(item).into(), *length),
        Type::Option(inner) => Type::Option(without_maps(inner).into()),
        Type::Tuple(items) => Type::Tuple(items.iter().map(without_maps).collect()),
        Type::Record(fields) => Type::Record(
            fields
                .iter()
                .map(|(name, ty)| (name.clone(), without_maps(ty)))
                .collect(),
        ),
        Type::Variant(cases) => Type::Variant(cases.iter().map(|(name, ty)| (name.clone(), optional(ty))).collect()),
        Type::Result(sides) => Type::Result(sides.each_ref().map(optional).into()),
        other => other.clone(),
    }
}

fn wave_type(ty: &Type) -> Option<WaveType> {
    let optional = |ty: &Option<Type>| ty.as_ref().map_or(Some(None), |ty| wave_type(ty).map(Some));
    Some(match ty {
        Type::Bool => WaveType::BOOL,
        Type::U8 => WaveType::U8,
        Type::U16 => WaveType::U16,
        Type::U32 => WaveType::U32,
        Type::U64 => WaveType::U64,
        Type::S8 => WaveType::S8,
        Type::S16 => WaveType::S16,
        Type::S32 => WaveType::S32,
        Type::S64 => WaveType::S64,
        Type::F32 => WaveType::F32,
        Type::F64 => WaveType::F64,
        Type::Char => WaveType::CHAR,
        Type::String => WaveType::STRING,
        Type::List(item) | Type::FixedList(item, _) => WaveType::list(wave_type(item)?),
        Type::Map(_) => wave_type(&without_maps(ty))?,
        Type::Record(fields) => {
            let fields = fields.iter().map(|(name, ty)| Some((name.as_str(), wave_type(ty)?)));
            WaveType::record(fields.collect::<Option<Vec<_>>>()?)?
        }
        Type::Tuple(items) => WaveType::tuple(items.iter().map(wave_type).collect::<Option<Vec<_>>>()?)?,
        Type::Variant(cases) => {
            let cases = cases.iter().map(|(name, ty)| Some((name.as_str(), optional(ty)?)));
            WaveType::variant(cases.collect::<Option<Vec<_>>>()?)?
        }
        Type::Enum(names) => WaveType::enum_ty(names.iter().map(String::as_str))?,
        Type::Flags(names) => WaveType::flags(names.iter().map(String::as_str))?,
        Type::Option(inner) => WaveType::option(wave_type(inner)?),
        Type::Result(sides) => WaveType::result(optional(&sides[0])?, optional(&sides[1])?),
        Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_) => return None,
    })
}

/// The value was parsed as exactly this type, so no `unwrap_` can fail.
fn convert(ty: &Type, value: &Value) -> Val {
    let payload = |ty: Option<&Type>, value: Option<Cow<'_, Value>>| {
        ty.zip(value).map(|(ty, value)| Box::new(convert(ty, &value)))
    };
    match ty {
        Type::Bool => Val::Bool(value.unwrap_bool()),
        Type::U8 => Val::U8(value.unwrap_u8()),
        Type::U16 => Val::U16(value.unwrap_u16()),
        Type::U32 => Val::U32(value.unwrap_u32()),
        Type::U64 => Val::U64(value.unwrap_u64()),
        Type::S8 => Val::S8(value.unwrap_s8()),
        Type::S16 => Val::S16(value.unwrap_s16()),
        Type::S32 => Val::S32(value.unwrap_s32()),
        Type::S64 => Val::S64(value.unwrap_s64()),
        Type::F32 => Val::Float32(value.unwrap_f32()),
        Type::F64 => Val::Float64(value.unwrap_f64()),
        Type::Char => Val::Char(value.unwrap_char()),
        Type::String => Val::String(value.unwrap_string().into_owned()),
        Type::List(item) | Type::FixedList(item, _) => {
            Val::List(value.unwrap_list().map(|value| convert(item, &value)).collect())
        }
        Type::Map(_) => convert(&without_maps(ty), value),
        Type::Record(fields) => {
            let values = fields.iter().zip(value.unwrap_record());
            Val::Record(
                values
                    .map(|((name, ty), (_, value))| (name.clone(), convert(ty, &value)))
                    .collect(),
            )
        }
        Type::Tuple(types) => Val::Tuple(
            types
                .iter()
                .zip(value.unwrap_tuple())
                .map(|(ty, value)| convert(ty, &value))
                .collect(),
        ),
        Type::Variant(cases) => {
            let (name, value) = value.unwrap_variant();
            let ty = cases
                .iter()
                .find(|(case, _)| *case == name)
                .and_then(|(_, ty)| ty.as_ref());
            Val::Variant(name.into_owned(), payload(ty, value))
        }
        Type::Enum(_) => Val::Enum(value.unwrap_enum().into_owned()),
        Type::Flags(_) => Val::Flags(value.unwrap_flags().map(Cow::into_owned).collect()),
        Type::Option(inner) => Val::Option(payload(Some(inner), value.unwrap_option())),
        Type::Result(sides) => Val::Result(match value.unwrap_result() {
            Ok(value) => Ok(payload(sides[0].as_ref(), value)),
            Err(value) => Err(payload(sides[1].as_ref(), value)),
        }),
        Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_) => Val::Tuple(Vec::new()),
    }
}
