//! A statement as the server has described it. It belongs to no connection, and each prepares it when it first runs it.

use std::sync::Arc;

use bytes::Buf;
use tokio_postgres::types::{Oid, Type};

use super::errors::Failed;
use crate::table::Heading;

pub(super) const NAME_PREFIX: &str = "wasmboot_";

pub(super) struct Statement {
    /// Statements with the same text and types have the same name. It is empty if the statement is not to be kept.
    pub name: String,
    pub text: Arc<str>,
    pub parameters: Vec<Type>,
    pub columns: Vec<Column>,
    pub heading: Arc<Heading>,
}

pub(super) struct Column {
    pub name: String,
    pub ty: Type,
    /// The server's encoding of the numbers in the type's parentheses, or -1.
    pub modifier: i32,
}

/// A column whose type is not yet looked up.
pub(super) struct Field {
    pub name: String,
    pub ty: Oid,
    pub modifier: i32,
}

/// The server's answer to a `Describe` message.
#[derive(Default)]
pub(super) struct Signature {
    pub parameters: Vec<Oid>,
    pub fields: Vec<Field>,
}

impl Statement {
    pub fn new(text: &str, parameters: Vec<Type>, columns: Vec<Column>) -> Self {
        let heading = Heading {
            names: columns.iter().map(|column| column.name.clone()).collect(),
            scales: Vec::new(),
        };
        Self {
            name: String::new(),
            text: text.into(),
            parameters,
            columns,
            heading: Arc::new(heading),
        }
    }

    /// Gives it a name, under which connections keep it.
    pub fn keep(&mut self) {
        let identity = format!("{:?} {:?} {}", self.types(), self.heading.names, self.text);
        self.name = format!("{NAME_PREFIX}{}", &blake3::hash(identity.as_bytes()).to_hex()[..32]);
    }

    /// Returns the type and the modifier of each parameter and column.
    pub fn types(&self) -> Vec<(Oid, i32)> {
        let parameters = self.parameters.iter().map(|ty| (ty.oid(), -1));
        let columns = self.columns.iter().map(|column| (column.ty.oid(), column.modifier));
        parameters.chain(columns).collect()
    }

    pub fn has_columns(&self, fields: &[Field]) -> bool {
        let is_same = |(column, field): (&Column, &Field)| {
            column.name == field.name && column.ty.oid() == field.ty && column.modifier == field.modifier
        };
        self.columns.len() == fields.len() && self.columns.iter().zip(fields).all(is_same)
    }
}

impl Signature {
    /// Returns what `Statement::types` would.
    pub fn types(&self) -> impl Iterator<Item = (Oid, i32)> {
        let parameters = self.parameters.iter().map(|ty| (*ty, -1));
        parameters.chain(self.fields.iter().map(|field| (field.ty, field.modifier)))
    }
}

/// Reads a `ParameterDescription`.
pub(super) fn read_parameters(mut body: &[u8]) -> Result<Vec<Oid>, Failed> {
    (0..body.try_get_u16()?).map(|_| Ok(body.try_get_u32()?)).collect()
}

/// Reads a `RowDescription`.
pub(super) fn read_fields(mut body: &[u8]) -> Result<Vec<Field>, Failed> {
    let mut fields = Vec::new();
    for _ in 0..body.try_get_u16()? {
        let length = body.iter().position(|byte| *byte == 0);
        let length = length.ok_or_else(Failed::unexpected_message)?;
        let name = String::from_utf8_lossy(&body[..length]).into_owned();
        body.advance(length + 1);
        let _table = body.try_get_u32()?;
        let _position = body.try_get_u16()?;
        let ty = body.try_get_u32()?;
        let _size = body.try_get_i16()?;
        let modifier = body.try_get_i32()?;
        let _format = body.try_get_u16()?;
        fields.push(Field { name, ty, modifier });
    }
    Ok(fields)
}

/// Reads the next value of a `DataRow`, which is `None` for null.
pub(super) fn read_value<'a>(row: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Failed> {
    let Ok(length) = usize::try_from(row.try_get_i32()?) else {
        return Ok(None);
    };
    let value = row.split_off(..length).ok_or_else(Failed::unexpected_message)?;
    Ok(Some(value))
}
