//! The result of a statement. All its values share three buffers, so a row costs no allocation, and takes less memory
//! than it counts as.

use std::sync::Arc;

use crate::value::{ErrorKind, SqlError, Value};
use wasmboot_config::policy::{Charge, Policy};

/// What a row and a value count as, beside the bytes of text and blobs. They take about that much once a bean has them.
const ROW_SIZE: usize = 24;
const VALUE_SIZE: usize = 32;

pub struct Table {
    /// The number of rows that the statement changed, or else returned.
    pub count: u64,
    heading: Option<Arc<Heading>>,
    /// The values of all rows, one row after another.
    slots: Vec<Slot>,
    texts: String,
    blobs: Vec<u8>,
    length: usize,
    size: usize,
    max_bytes: usize,
    /// The setting that `max_bytes` comes from.
    limit: &'static str,
    charge: Charge,
}

/// The columns of a result, which the runs of a statement share.
pub(crate) struct Heading {
    pub names: Vec<String>,
    /// On SQLite, the declared scale of each column. SQLite does not store trailing zeros.
    pub scales: Vec<Option<u8>>,
}

/// A borrowed `Value`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cell<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Real(f64),
    Text(&'a str),
    Blob(&'a [u8]),
}

/// Text and blobs are a start and a length in their buffer. Neither database has a value of 4 GiB.
#[derive(Clone, Copy)]
enum Slot {
    Null,
    Boolean(bool),
    Integer(i64),
    Real(f64),
    Text(usize, u32),
    Blob(usize, u32),
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub table: &'a Table,
    slots: &'a [Slot],
}

impl Table {
    pub(crate) fn new(max_bytes: Option<usize>, policy: &Policy) -> Self {
        let requested = max_bytes.unwrap_or(usize::MAX);
        let allowed = policy.limits.value_size.try_into().unwrap_or(usize::MAX);
        let (max_bytes, limit) = if allowed < requested {
            (allowed, "`tenants.limits.value-size`")
        } else {
            (requested, "the bean's `limits.memory`")
        };
        Self {
            count: 0,
            heading: None,
            slots: Vec::new(),
            texts: String::new(),
            blobs: Vec::new(),
            length: 0,
            size: 0,
            max_bytes,
            limit,
            charge: policy.memory.empty_charge(),
        }
    }

    pub(crate) fn set_heading(&mut self, heading: Arc<Heading>) {
        self.heading = Some(heading);
    }

    /// Returns the columns' names.
    pub fn columns(&self) -> &[String] {
        self.heading.as_ref().map_or(&[], |heading| &heading.names)
    }

    pub(crate) fn scale(&self, column: usize) -> Option<u8> {
        *self.heading.as_ref()?.scales.get(column)?
    }

    /// Returns the size that counts against the limit.
    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    pub(crate) fn too_large(&self) -> SqlError {
        let limit = self.limit;
        ErrorKind::Invalid.because(format!("its rows take more than {limit}; ask for fewer with `limit`"))
    }

    fn grow(&mut self, bytes: usize) -> Result<(), SqlError> {
        self.size += bytes;
        if self.size > self.max_bytes {
            return Err(self.too_large());
        }
        Ok(self.charge.grow(bytes as u64)?)
    }

    /// Adds a row. `push` must then add a value for each column.
    pub(crate) fn begin_row(&mut self) -> Result<(), SqlError> {
        self.length += 1;
        self.grow(ROW_SIZE)
    }

    pub(crate) fn push(&mut self, cell: Cell<'_>) -> Result<(), SqlError> {
        let length = cell.bytes().len();
        self.grow(VALUE_SIZE + length)?;
        let length = u32::try_from(length).map_err(|_| self.too_large())?;
        self.slots.push(match cell {
            Cell::Null => Slot::Null,
            Cell::Boolean(flag) => Slot::Boolean(flag),
            Cell::Integer(number) => Slot::Integer(number),
            Cell::Real(number) => Slot::Real(number),
            Cell::Text(_) => Slot::Text(self.texts.len(), length),
            Cell::Blob(_) => Slot::Blob(self.blobs.len(), length),
        });
        match cell {
            Cell::Text(text) => self.texts.push_str(text),
            Cell::Blob(bytes) => self.blobs.extend_from_slice(bytes),
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        let width = self.slots.len().checked_div(self.length).unwrap_or_default();
        (0..self.length).map(move |at| Row {
            table: self,
            slots: &self.slots[at * width..][..width],
        })
    }

    /// Returns a copy of its rows.
    pub fn to_rows(&self) -> Vec<Vec<Value>> {
        self.rows().map(|row| row.cells().map(Value::from).collect()).collect()
    }

    /// Returns the first row's first value.
    pub fn into_first(self) -> Option<Value> {
        self.rows().next()?.cells().next().map(Value::from)
    }
}

impl<'a> Row<'a> {
    pub fn get(self, column: usize) -> Cell<'a> {
        match self.slots.get(column).copied().unwrap_or(Slot::Null) {
            Slot::Null => Cell::Null,
            Slot::Boolean(flag) => Cell::Boolean(flag),
            Slot::Integer(number) => Cell::Integer(number),
            Slot::Real(number) => Cell::Real(number),
            Slot::Text(start, length) => Cell::Text(&self.table.texts[start..][..length as usize]),
            Slot::Blob(start, length) => Cell::Blob(&self.table.blobs[start..][..length as usize]),
        }
    }

    pub fn cells(self) -> impl ExactSizeIterator<Item = Cell<'a>> {
        (0..self.slots.len()).map(move |column| self.get(column))
    }
}

impl<'a> Cell<'a> {
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Blob(bytes) => bytes,
            _ => &[],
        }
    }
}

impl<'a> From<&'a Value> for Cell<'a> {
    fn from(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Boolean(flag) => Self::Boolean(*flag),
            Value::Integer(number) => Self::Integer(*number),
            Value::Real(number) => Self::Real(*number),
            Value::Text(text) => Self::Text(text),
            Value::Blob(bytes) => Self::Blob(bytes),
        }
    }
}

impl From<Cell<'_>> for Value {
    fn from(cell: Cell<'_>) -> Self {
        match cell {
            Cell::Null => Self::Null,
            Cell::Boolean(flag) => Self::Boolean(flag),
            Cell::Integer(number) => Self::Integer(number),
            Cell::Real(number) => Self::Real(number),
            Cell::Text(text) => Self::Text(text.to_owned()),
            Cell::Blob(bytes) => Self::Blob(bytes.to_vec()),
        }
    }
}
