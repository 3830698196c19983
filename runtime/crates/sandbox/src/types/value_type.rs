//! WIT's value types. Two are equal when their structure is.

use std::fmt;
use std::sync::Arc;

use super::Name;

#[derive(Debug, Clone, PartialEq)]
pub enum Type {
    Bool,
    U8,
    U16,
    U32,
    U64,
    S8,
    S16,
    S32,
    S64,
    F32,
    F64,
    Char,
    String,
    List(Arc<Type>),
    FixedList(Arc<Type>, u32),
    /// The key and the value.
    Map(Arc<[Type; 2]>),
    Record(Arc<[(String, Type)]>),
    Tuple(Arc<[Type]>),
    Variant(Arc<[(String, Option<Type>)]>),
    Enum(Arc<[String]>),
    Flags(Arc<[String]>),
    Option(Arc<Type>),
    /// The ok and the error type.
    Result(Arc<[Option<Type>; 2]>),
    Own(Arc<Resource>),
    Borrow(Arc<Resource>),
    /// One of WASI 0.3's types, by its keyword.
    Concurrent(&'static str),
}

/// A resource, identified by the interface that defines it and its name there.
#[derive(Debug)]
pub struct Resource {
    pub interface: Name,
    pub name: String,
    /// The index of that interface among the component's imports, unless it is an export.
    pub import: Option<usize>,
}

impl PartialEq for Resource {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.interface.is_compatible(&other.interface)
    }
}

impl Type {
    /// The only type of WASI 0.3 that can be passed between beans.
    pub const BYTE_STREAM: Self = Self::Concurrent("stream<u8>");

    /// Returns the types directly inside this one, each with a label for messages.
    pub fn parts(&self) -> Vec<(String, &Type)> {
        let labelled = |label: &str, ty| (label.to_owned(), ty);
        match self {
            Self::List(item) | Self::FixedList(item, _) => vec![labelled("each item", &**item)],
            Self::Option(inner) => vec![labelled("`some`", &**inner)],
            Self::Map(entry) => vec![labelled("each key", &entry[0]), labelled("each value", &entry[1])],
            Self::Record(fields) => fields
                .iter()
                .map(|(name, ty)| (format!("field `{name}`"), ty))
                .collect(),
            Self::Tuple(items) => items
                .iter()
                .enumerate()
                .map(|(index, ty)| (format!("item {index}"), ty))
                .collect(),
            Self::Variant(cases) => {
                let payloads = cases
                    .iter()
                    .filter_map(|(name, ty)| Some((format!("case `{name}`"), ty.as_ref()?)));
                payloads.collect()
            }
            Self::Result(sides) => {
                let sides = ["`ok`", "`err`"].into_iter().zip(sides.iter());
                sides
                    .filter_map(|(label, ty)| Some(labelled(label, ty.as_ref()?)))
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    /// Returns this type and all types inside it.
    pub fn all(&self) -> Vec<&Type> {
        let mut all = vec![self];
        all.extend(self.parts().into_iter().flat_map(|(_, part)| part.all()));
        all
    }

    /// Returns the resources that it mentions, and whether each is borrowed.
    pub fn handles(&self) -> Vec<(&Resource, bool)> {
        let handles = self.all().into_iter().filter_map(|ty| match ty {
            Self::Own(resource) => Some((&**resource, false)),
            Self::Borrow(resource) => Some((&**resource, true)),
            _ => None,
        });
        handles.collect()
    }

    /// Returns the payload of each case, for the types that have cases.
    pub fn cases(&self) -> Option<Vec<Option<&Type>>> {
        Some(match self {
            Self::Variant(cases) => cases.iter().map(|(_, payload)| payload.as_ref()).collect(),
            Self::Enum(names) => vec![None; names.len()],
            Self::Option(inner) => vec![None, Some(inner)],
            Self::Result(sides) => sides.iter().map(Option::as_ref).collect(),
            _ => return None,
        })
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn joined<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
            items.iter().map(show).collect::<Vec<_>>().join(", ")
        }
        match self {
            Self::List(item) => write!(f, "list<{item}>"),
            Self::FixedList(item, length) => write!(f, "list<{item}, {length}>"),
            Self::Map(entry) => write!(f, "map<{}, {}>", entry[0], entry[1]),
            Self::Record(fields) => write!(
                f,
                "record {{ {} }}",
                joined(fields, |(name, ty)| format!("{name}: {ty}"))
            ),
            Self::Tuple(items) => write!(f, "tuple<{}>", joined(items, Type::to_string)),
            Self::Variant(cases) => {
                let case = |(name, payload): &(String, Option<Type>)| match payload {
                    Some(payload) => format!("{name}({payload})"),
                    None => name.clone(),
                };
                write!(f, "variant {{ {} }}", joined(cases, case))
            }
            Self::Enum(names) => write!(f, "enum {{ {} }}", names.join(", ")),
            Self::Flags(names) => write!(f, "flags {{ {} }}", names.join(", ")),
            Self::Option(inner) => write!(f, "option<{inner}>"),
            Self::Result(sides) => match &**sides {
                [None, None] => f.write_str("result"),
                [Some(ok), None] => write!(f, "result<{ok}>"),
                [None, Some(error)] => write!(f, "result<_, {error}>"),
                [Some(ok), Some(error)] => write!(f, "result<{ok}, {error}>"),
            },
            Self::Own(resource) => write!(f, "{resource}"),
            Self::Borrow(resource) => write!(f, "borrow<{resource}>"),
            Self::Concurrent(keyword) => f.write_str(keyword),
            primitive => f.write_str(&format!("{primitive:?}").to_lowercase()),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.interface, self.name)
    }
}
