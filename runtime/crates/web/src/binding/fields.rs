//! The fields of a query or a form as a tree, and typed values from them.

use bytes::Bytes;
use indexmap::IndexMap;

use super::uploads::{Upload, is_upload};
use wasmboot_config::environment::uniform;
use wasmboot_sandbox::{Builder, JsonError, Shape, TooLarge, Trail, Type};

/// What is deeper in a name, such as `a.b[0].c`, can belong to no parameter and is dropped.
const MOST_LEVELS: usize = 32;
/// A map with room for three entries.
const BYTES_A_LEVEL: usize = 400;

#[derive(Default)]
pub(super) struct Fields {
    values: Vec<Entry>,
    /// By the uniform spelling of their names.
    children: IndexMap<String, Fields>,
}

pub(super) enum Entry {
    Text(String),
    /// With its bytes, if they are for a parameter that takes them whole.
    File(Upload, Option<Bytes>),
}

pub(super) fn levels(name: &str) -> impl Iterator<Item = &str> {
    name.split(['.', '[', ']']).filter(|level| !level.is_empty())
}

impl Fields {
    /// One value. For a list, commas separate its items.
    pub fn of_text(text: &str, shape: &Shape) -> Self {
        let shape = shape.required();
        let is_list = matches!(shape.ty, Type::Flags(_)) || (matches!(shape.ty, Type::List(_)) && !shape.is_bytes());
        match is_list && !text.starts_with('[') {
            true => Self::of_values(text.split(',').map(str::trim).filter(|item| !item.is_empty())),
            false => Self::of_values([text]),
        }
    }

    pub fn of_values<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            values: texts.into_iter().map(|text| Entry::Text(text.to_owned())).collect(),
            children: IndexMap::new(),
        }
    }

    /// Gives about how much memory that took, beside the entry.
    pub fn add(&mut self, name: &str, entry: Entry) -> usize {
        let depth = levels(name).count();
        if !(1..=MOST_LEVELS).contains(&depth) {
            return 0;
        }
        levels(name)
            .fold(self, |fields, level| fields.children.entry(uniform(level)).or_default())
            .values
            .push(entry);
        depth * BYTES_A_LEVEL
    }

    /// A field's name with the numbers that its rows were sent with, which may have gaps.
    pub fn as_sent(&self, field: &str) -> String {
        let mut fields = Some(self);
        let parts = field.split_inclusive(['.', '[']).map(|part| {
            let (name, rest) = part.split_at(part.find(['.', '[', ']']).unwrap_or(part.len()));
            let row = name.parse::<usize>().ok().and_then(|at| {
                let rows = fields?.numbered();
                rows.get(at.checked_sub(fields?.entries().count())?).copied()
            });
            fields = row.map(|(_, row)| row).or_else(|| fields?.get(name));
            row.map_or(part.to_owned(), |(number, _)| format!("{number}{rest}"))
        });
        parts.collect()
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.values.iter().filter(|entry| !entry.is_blank())
    }

    fn numbered(&self) -> Vec<(usize, &Self)> {
        let mut numbered: Vec<(usize, &Self)> = self
            .children
            .iter()
            .filter_map(|(name, child)| Some((name.parse().ok()?, child)))
            .collect();
        numbered.sort_by_key(|(index, _)| *index);
        numbered
    }

    pub fn get(&self, name: &str) -> Option<&Self> {
        levels(name).try_fold(self, |fields, level| fields.children.get(&uniform(level)))
    }

    /// Whether there is nothing but what a form sends for inputs that were left empty.
    pub fn is_blank(&self) -> bool {
        self.values.iter().all(Entry::is_blank) && self.children.values().all(Self::is_blank)
    }

    /// Whether it has a value for any field of a record.
    pub fn has_any_of(&self, shape: &Shape) -> bool {
        shape
            .required()
            .parts
            .iter()
            .any(|part| self.get(&part.name).is_some_and(|field| !field.is_blank()))
    }

    pub fn put(&self, builder: &mut Builder, shape: &Shape, at: usize, trail: Trail<'_>) -> Result<(), TooLarge> {
        match (&shape.ty, shape.inner(), self.values.last()) {
            (Type::Option(_), ..) if self.is_blank() => {
                // An input that was emptied is a form's null.
                if shape.is_nullable() && !self.values.is_empty() {
                    builder.put_case(shape, at, 1);
                }
                Ok(())
            }
            (Type::Option(_), ..) => {
                let (shape, at) = builder.put_some(shape, at);
                self.put(builder, shape, at, trail)
            }
            (Type::List(_), Some(item), _) if !shape.is_bytes() => self.put_list(builder, shape, item, at, trail),
            (Type::Flags(_), ..) => {
                if !self.values.iter().all(|entry| {
                    entry.is_blank() || matches!(entry, Entry::Text(name) if builder.put_flag(shape, at, name))
                }) {
                    builder.unfit(trail, shape);
                }
                Ok(())
            }
            // The last wins, so that a checkbox can follow a hidden field of its name.
            (.., Some(entry)) => entry.put(builder, shape, at, trail),
            (Type::Record(_), ..) if !is_upload(&shape.ty) => shape.fields().try_for_each(|(part, field)| {
                self.get(&part.name).unwrap_or(&Self::default()).put(
                    builder,
                    field,
                    at + part.offset,
                    Trail::Key(&trail, &part.key),
                )
            }),
            // A checkbox that is not ticked sends nothing.
            (Type::Bool, ..) => Ok(()),
            _ => {
                builder.missing(trail);
                Ok(())
            }
        }
    }

    /// From repeated fields, from numbered ones, or from one that holds a JSON array.
    fn put_list(
        &self,
        builder: &mut Builder,
        shape: &Shape,
        item: &Shape,
        at: usize,
        trail: Trail<'_>,
    ) -> Result<(), TooLarge> {
        if let [entry @ Entry::Text(text)] = &self.values[..]
            && text.starts_with('[')
            && !matches!(item.required().ty, Type::String | Type::Char)
        {
            return entry.put(builder, shape, at, trail);
        }
        let (values, numbered) = (Vec::from_iter(self.entries()), self.numbered());
        let start = builder.reserve(item, values.len() + numbered.len())?;
        builder.put_list(at, start, values.len() + numbered.len());
        let mut places = (0..).map(|index| (start + index * item.size, Trail::Index(&trail, index)));
        for (entry, (at, trail)) in values.into_iter().zip(&mut places) {
            entry.put(builder, item, at, trail)?;
        }
        numbered
            .into_iter()
            .zip(places)
            .try_for_each(|((_, child), (at, trail))| child.put(builder, item, at, trail))
    }
}

impl Entry {
    fn is_blank(&self) -> bool {
        match self {
            Self::Text(text) => text.is_empty(),
            Self::File(upload, _) => upload.size == 0 && upload.filename.is_empty(),
        }
    }

    fn put(&self, builder: &mut Builder, shape: &Shape, at: usize, trail: Trail<'_>) -> Result<(), TooLarge> {
        let (shape, at) = builder.put_some(shape, at);
        let bytes = match self {
            Self::Text(text) => Some(text.as_bytes()),
            Self::File(_, bytes) => bytes.as_deref(),
        };
        let has_fitted = match (self, bytes) {
            _ if self.is_blank() && shape.ty != Type::String && !shape.is_bytes() => {
                builder.missing(trail);
                true
            }
            (Self::File(upload, _), _) if is_upload(&shape.ty) => upload.put(builder, shape, at).map(|()| true)?,
            // A record that a client has written could claim any file, with any name and size.
            _ if !shape.is_scalar() && shape.ty.all().into_iter().any(is_upload) => {
                builder.flaw(trail, "type", || "must be a file".to_owned());
                true
            }
            (_, None) => false,
            (Self::Text(text), _) if shape.is_bytes() => {
                match builder.put_value(shape, at, &text.as_str().into(), trail) {
                    Err(JsonError::TooLarge) => return Err(TooLarge),
                    outcome => outcome.is_ok(),
                }
            }
            (_, Some(bytes)) if shape.is_bytes() => builder.put_bytes(at, bytes).map(|()| true)?,
            (_, Some(bytes)) => match std::str::from_utf8(bytes) {
                Ok(text) if shape.is_scalar() => builder.put_text(shape, at, text)?,
                Ok(text) if matches!(shape.ty, Type::Variant(_)) && shape.position(text).is_some() => {
                    builder.put_value(shape, at, &text.into(), trail).is_ok()
                }
                _ if shape.is_scalar() => false,
                _ => match builder.put_json(shape, at, bytes, trail) {
                    Err(JsonError::TooLarge) => return Err(TooLarge),
                    outcome => outcome.is_ok(),
                },
            },
        };
        if !has_fitted {
            builder.unfit(trail, shape);
        }
        Ok(())
    }
}
