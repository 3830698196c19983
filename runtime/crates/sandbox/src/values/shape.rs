//! A type with its layout and its JSON names precomputed, so that traversing a value needs no computation.

use std::sync::OnceLock;

use crate::Signature;
use crate::types::{Layout, Type, offsets};

#[derive(Debug, Clone)]
pub struct Shape {
    /// A map is a list of pairs here.
    pub ty: Type,
    pub size: usize,
    pub(super) align: usize,
    /// The size of the discriminant, for a type with cases.
    pub(super) tag: usize,
    /// Its fields, its cases, its flags, or the item of a list.
    pub parts: Vec<Part>,
}

#[derive(Debug, Clone)]
pub struct Part {
    /// The name in WIT.
    pub name: String,
    /// The name in JSON.
    pub key: String,
    pub offset: usize,
    /// `None` for a flag, and for a case without a payload.
    pub shape: Option<Shape>,
}

/// The shapes of a function's parameters and of its result, computed at their first use.
#[derive(Debug, Clone, Default)]
pub(crate) struct Shapes(OnceLock<Box<[Shape; 2]>>);

/// The shapes are derived from the rest of a signature, so they do not affect its equality.
impl PartialEq for Shapes {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Signature {
    /// Returns the cached shapes of the parameters and of the result. A missing result is an empty tuple.
    pub fn shapes(&self) -> &[Shape; 2] {
        let result = || self.result.as_ref().map_or_else(|| Shape::of_all(&[]), Shape::of);
        self.shapes
            .0
            .get_or_init(|| Box::new([Shape::of_all(&self.params), result()]))
    }
}

pub fn camel_case(name: &str) -> String {
    let mut words = name.split('-').map(str::to_ascii_lowercase);
    let first = words.next().unwrap_or_default();
    words.fold(first, |name, word| {
        let (initial, rest) = word.split_at(word.ceil_char_boundary(1));
        name + &initial.to_ascii_uppercase() + rest
    })
}

/// Whether two names are the same in kebab, snake or camel case.
pub fn is_same_name(first: &str, second: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        name.bytes()
            .filter(|byte| !b"-_".contains(byte))
            .map(|byte| byte.to_ascii_lowercase())
    }
    letters(first).eq(letters(second))
}

impl Shape {
    pub fn of(ty: &Type) -> Self {
        let part = |name: &str, offset, ty: Option<&Type>| Part {
            name: name.to_owned(),
            key: name.to_owned(),
            offset,
            shape: ty.map(Self::of),
        };
        let cases = ty.cases().unwrap_or_default();
        let (_, payload_offset) = Layout::of_cases(&cases);
        let named = |names: &mut dyn Iterator<Item = &str>| {
            names
                .zip(&cases)
                .map(|(name, ty)| part(name, payload_offset, *ty))
                .collect()
        };
        let parts = match ty {
            Type::Map(entry) => return Self::of(&Type::List(Type::Tuple(entry.clone()).into())),
            Type::List(item) | Type::FixedList(item, _) => vec![part("", 0, Some(item))],
            Type::Tuple(items) => offsets(items.iter())
                .map(|(offset, ty)| part("", offset, Some(ty)))
                .collect(),
            Type::Record(fields) => {
                let with_offsets = offsets(fields.iter().map(|(_, ty)| ty)).zip(fields.iter());
                with_offsets
                    .map(|((offset, ty), (name, _))| Part {
                        key: camel_case(name),
                        ..part(name, offset, Some(ty))
                    })
                    .collect()
            }
            Type::Flags(names) => names.iter().map(|name| part(name, 0, None)).collect(),
            Type::Variant(variant) => named(&mut variant.iter().map(|(name, _)| name.as_str())),
            Type::Enum(names) => named(&mut names.iter().map(String::as_str)),
            Type::Option(_) => named(&mut ["none", "some"].into_iter()),
            Type::Result(_) => named(&mut ["ok", "err"].into_iter()),
            _ => Vec::new(),
        };
        let Layout { size, align, .. } = ty.layout();
        Self {
            ty: ty.clone(),
            size,
            align,
            tag: Layout::discriminant(cases.len()).size,
            parts,
        }
    }

    /// Returns the shape of a call's arguments or results.
    pub fn of_all(types: &[Type]) -> Self {
        Self::of(&Type::Tuple(types.into()))
    }

    /// Returns the shape of the items of a list, or of the value in an option.
    #[inline]
    pub fn inner(&self) -> Option<&Self> {
        match self.ty {
            Type::List(_) | Type::FixedList(..) | Type::Option(_) => self.parts.last()?.shape.as_ref(),
            _ => None,
        }
    }

    /// Returns this shape without any options around it.
    pub fn required(&self) -> &Self {
        self.inner().filter(|_| self.is_optional()).map_or(self, Self::required)
    }

    #[inline]
    pub fn is_optional(&self) -> bool {
        matches!(self.ty, Type::Option(_))
    }

    /// Whether it is an option of an option. As an object's member it is `none` if it is absent, and `some(none)` if it is null.
    #[inline]
    pub fn is_nullable(&self) -> bool {
        self.is_optional() && self.inner().is_some_and(Self::is_optional)
    }

    pub fn is_bytes(&self) -> bool {
        matches!(&self.ty, Type::List(item) if **item == Type::U8)
    }

    /// Whether one word of text can represent a value.
    pub fn is_scalar(&self) -> bool {
        self.parts.is_empty() || matches!(self.ty, Type::Enum(_))
    }

    /// Returns the parts that hold a value.
    pub fn fields(&self) -> impl Iterator<Item = (&Part, &Self)> {
        self.parts.iter().filter_map(|part| Some((part, part.shape.as_ref()?)))
    }

    /// Returns the index of the part with this name, in kebab, snake or camel case.
    pub fn position(&self, name: &str) -> Option<usize> {
        position(&self.parts, name)
    }

    /// Returns the minimum and the maximum of an integer type.
    pub fn range(&self) -> Option<(i128, i128)> {
        let bits = 8 * self.size;
        match self.ty {
            Type::U8 | Type::U16 | Type::U32 | Type::U64 => Some((0, (1 << bits) - 1)),
            Type::S8 | Type::S16 | Type::S32 | Type::S64 => Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1)),
            _ => None,
        }
    }

    /// Describes the valid values, in words that follow "must be".
    pub fn expected(&self) -> String {
        let names = || Vec::from_iter(self.parts.iter().map(|part| part.key.as_str())).join(", ");
        match (&self.ty, self.range()) {
            (_, Some((min, max))) => format!("a whole number from {min} to {max}"),
            (Type::Bool, _) => "true or false".to_owned(),
            (Type::F32 | Type::F64, _) => "a number".to_owned(),
            (Type::Char, _) => "one character".to_owned(),
            (Type::String, _) => "text".to_owned(),
            (Type::List(_), _) if self.is_bytes() => "bytes in base64".to_owned(),
            (Type::List(_), _) => "a list".to_owned(),
            (Type::FixedList(_, length), _) => format!("a list of {length} items"),
            (Type::Tuple(items), _) => format!("a list of {} items", items.len()),
            (Type::Record(_), _) => "an object".to_owned(),
            (Type::Enum(_), _) => format!("one of {}", names()),
            (Type::Flags(_), _) => format!("a list of any of {}", names()),
            (Type::Option(_), _) => "null, or an object with the key some".to_owned(),
            (Type::Variant(_) | Type::Result(_), _) => format!("an object with just one of the keys {}", names()),
            (handle, _) => format!("{handle}, which is a handle and has no JSON form"),
        }
    }
}

pub(super) fn position(parts: &[Part], name: &str) -> Option<usize> {
    let exact = parts.iter().position(|part| part.key == name);
    exact.or_else(|| parts.iter().position(|part| is_same_name(&part.key, name)))
}
