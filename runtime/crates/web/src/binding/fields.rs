//! The fields of a query or a form as a tree, and their conversion to typed values.

use bytes::Bytes;
use indexmap::IndexMap;

use super::uploads::{Upload, is_upload};
use wasmboot_config::environment::uniform;
use wasmboot_sandbox::{FieldPath, JsonError, Shape, TooLarge, Type, ValuesBuilder};

/// A name such as `a.b[0].c` with more levels than this cannot belong to any parameter, and is dropped.
const MAX_LEVELS: usize = 32;
/// This is the size of a map with room for three entries.
const BYTES_PER_LEVEL: usize = 400;

#[derive(Default)]
pub(super) struct Fields {
    values: Vec<FieldValue>,
    /// The keys are the uniform spellings of the names.
    children: IndexMap<String, Fields>,
}

pub(super) enum FieldValue {
    Text(String),
    /// Has the file's bytes if they are for a parameter that takes them whole.
    File(Upload, Option<Bytes>),
}

/// Splits `a.b[0].c` into `a`, `b`, `0` and `c`.
pub(super) fn levels(name: &str) -> impl Iterator<Item = &str> {
    name.split(['.', '[', ']']).filter(|level| !level.is_empty())
}

impl Fields {
    /// Wraps one value. If `shape` is a list, commas separate its items, unless the text is a JSON array.
    pub fn from_text(text: &str, shape: &Shape) -> Self {
        let shape = shape.required();
        let is_list = matches!(shape.ty, Type::Flags(_) | Type::List(_)) && !shape.is_bytes();
        if is_list && !text.starts_with('[') {
            Self::from_values(text.split(',').map(str::trim).filter(|item| !item.is_empty()))
        } else {
            Self::from_values([text])
        }
    }

    fn from_values<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            values: texts
                .into_iter()
                .map(|text| FieldValue::Text(text.to_owned()))
                .collect(),
            children: IndexMap::new(),
        }
    }

    /// Returns roughly how much memory the tree takes for it, besides the value itself.
    pub fn add(&mut self, name: &str, value: FieldValue) -> usize {
        let depth = levels(name).count();
        if !(1..=MAX_LEVELS).contains(&depth) {
            return 0;
        }
        let mut node = self;
        for level in levels(name) {
            node = node.children.entry(uniform(level)).or_default();
        }
        node.values.push(value);
        depth * BYTES_PER_LEVEL
    }

    /// Replaces the list indices in a field's name with the numbers that the rows were sent with, which may have gaps.
    pub fn name_as_sent(&self, field: &str) -> String {
        let mut sent = String::new();
        let mut node = Some(self);
        for part in field.split_inclusive(['.', '[']) {
            let (name, separators) = part.split_at(part.find(['.', '[', ']']).unwrap_or(part.len()));
            match node.and_then(|node| node.row_at(name.parse().ok()?)) {
                Some((number, row)) => {
                    sent += &format!("{number}{separators}");
                    node = Some(row);
                }
                None => {
                    sent += part;
                    node = node.and_then(|node| node.get(name));
                }
            }
        }
        sent
    }

    /// Returns the numbered row that has become the list's item at `index`. The rows follow the repeated values.
    fn row_at(&self, index: usize) -> Option<(usize, &Self)> {
        let position = index.checked_sub(self.non_blank_values().count())?;
        self.numbered_rows().get(position).copied()
    }

    fn non_blank_values(&self) -> impl Iterator<Item = &FieldValue> {
        self.values.iter().filter(|value| !value.is_blank())
    }

    fn numbered_rows(&self) -> Vec<(usize, &Self)> {
        let children = self.children.iter();
        let mut rows: Vec<(usize, &Self)> = children
            .filter_map(|(name, row)| Some((name.parse().ok()?, row)))
            .collect();
        rows.sort_by_key(|(number, _)| *number);
        rows
    }

    pub fn get(&self, name: &str) -> Option<&Self> {
        levels(name).try_fold(self, |node, level| node.children.get(&uniform(level)))
    }

    /// Whether it has nothing but what a form sends for inputs that were left empty.
    pub fn is_blank(&self) -> bool {
        self.values.iter().all(FieldValue::is_blank) && self.children.values().all(Self::is_blank)
    }

    /// Whether it has a value for any field of a record.
    pub fn has_any_of(&self, record: &Shape) -> bool {
        let mut parts = record.required().parts.iter();
        parts.any(|part| self.get(&part.name).is_some_and(|field| !field.is_blank()))
    }

    /// Writes the value at `offset`. What does not fit the shape is recorded in the builder as an invalid field.
    pub fn put(
        &self,
        builder: &mut ValuesBuilder,
        shape: &Shape,
        offset: usize,
        field_path: FieldPath<'_>,
    ) -> Result<(), TooLarge> {
        match (&shape.ty, shape.inner(), self.values.last()) {
            (Type::Option(_), ..) if self.is_blank() => {
                // An input that was emptied is a form's way to say null.
                if shape.is_nullable() && !self.values.is_empty() {
                    builder.put_case(shape, offset, 1);
                }
            }
            (Type::Option(_), ..) => {
                let (shape, offset) = builder.put_some(shape, offset);
                self.put(builder, shape, offset, field_path)?;
            }
            (Type::List(_), Some(item), _) if !shape.is_bytes() => {
                self.put_list(builder, shape, item, offset, field_path)?
            }
            (Type::Flags(_), ..) => {
                let put_flag = |value: &FieldValue| matches!(value, FieldValue::Text(name) if builder.put_flag(shape, offset, name));
                if !self.non_blank_values().all(put_flag) {
                    builder.add_type_error(field_path, shape);
                }
            }
            // The last value wins, so that a checkbox can follow a hidden field of the same name.
            (.., Some(value)) => value.put(builder, shape, offset, field_path)?,
            (Type::Record(_), ..) if !is_upload(&shape.ty) => {
                let absent = Self::default();
                for (part, field_shape) in shape.fields() {
                    let field = self.get(&part.name).unwrap_or(&absent);
                    field.put(
                        builder,
                        field_shape,
                        offset + part.offset,
                        FieldPath::Key(&field_path, &part.key),
                    )?;
                }
            }
            // A checkbox that is not ticked sends nothing.
            (Type::Bool, ..) => {}
            _ => builder.add_missing_error(field_path),
        }
        Ok(())
    }

    /// A list comes from repeated fields, from numbered ones, or from one field that holds a JSON array.
    fn put_list(
        &self,
        builder: &mut ValuesBuilder,
        shape: &Shape,
        item: &Shape,
        offset: usize,
        field_path: FieldPath<'_>,
    ) -> Result<(), TooLarge> {
        if let [value @ FieldValue::Text(text)] = &self.values[..]
            && text.starts_with('[')
            && !matches!(item.required().ty, Type::String | Type::Char)
        {
            return value.put(builder, shape, offset, field_path);
        }
        let values: Vec<_> = self.non_blank_values().collect();
        let rows = self.numbered_rows();
        let length = values.len() + rows.len();
        let start = builder.reserve(item, length)?;
        builder.put_list(offset, start, length);
        for (index, value) in values.iter().enumerate() {
            value.put(
                builder,
                item,
                start + index * item.size,
                FieldPath::Index(&field_path, index),
            )?;
        }
        for (index, (_, row)) in (values.len()..).zip(rows) {
            row.put(
                builder,
                item,
                start + index * item.size,
                FieldPath::Index(&field_path, index),
            )?;
        }
        Ok(())
    }
}

impl FieldValue {
    fn is_blank(&self) -> bool {
        match self {
            Self::Text(text) => text.is_empty(),
            Self::File(upload, _) => upload.size == 0 && upload.filename.is_empty(),
        }
    }

    fn put(
        &self,
        builder: &mut ValuesBuilder,
        shape: &Shape,
        offset: usize,
        field_path: FieldPath<'_>,
    ) -> Result<(), TooLarge> {
        let (shape, offset) = builder.put_some(shape, offset);
        if self.is_blank() && shape.ty != Type::String && !shape.is_bytes() {
            builder.add_missing_error(field_path);
        } else if let Self::File(upload, _) = self
            && is_upload(&shape.ty)
        {
            upload.put(builder, shape, offset)?;
        } else if !shape.is_scalar() && shape.ty.all().into_iter().any(is_upload) {
            // A record that the client has written could claim any file, with any name and size.
            builder.add_error(field_path, "type", || "must be a file".to_owned());
        } else if !self.put_contents(builder, shape, offset, field_path)? {
            builder.add_type_error(field_path, shape);
        }
        Ok(())
    }

    /// Returns whether the text, or the file's bytes, fit the shape. A compound value is read as JSON.
    fn put_contents(
        &self,
        builder: &mut ValuesBuilder,
        shape: &Shape,
        offset: usize,
        field_path: FieldPath<'_>,
    ) -> Result<bool, TooLarge> {
        let bytes: &[u8] = match self {
            Self::File(_, None) => return Ok(false),
            Self::File(_, Some(bytes)) if shape.is_bytes() => return builder.put_bytes(offset, bytes).map(|()| true),
            Self::File(_, Some(bytes)) => bytes,
            // Bytes in a text field are in base64, as they are in JSON.
            Self::Text(text) if shape.is_bytes() => {
                return fits(builder.put_value(shape, offset, &text.as_str().into(), field_path));
            }
            Self::Text(text) => text.as_bytes(),
        };
        match std::str::from_utf8(bytes) {
            Ok(text) if shape.is_scalar() => builder.put_text(shape, offset, text),
            Err(_) if shape.is_scalar() => Ok(false),
            Ok(case) if matches!(shape.ty, Type::Variant(_)) && shape.position(case).is_some() => {
                Ok(builder.put_value(shape, offset, &case.into(), field_path).is_ok())
            }
            _ => fits(builder.put_json(shape, offset, bytes, field_path)),
        }
    }
}

fn fits(written: Result<(), JsonError>) -> Result<bool, TooLarge> {
    match written {
        Err(JsonError::TooLarge) => Err(TooLarge),
        written => Ok(written.is_ok()),
    }
}
