//! Converts a statement's rows to a function's result.

use super::QueryError;
use crate::imports::put_list;
use crate::statement::Mistake;
use crate::table::{Cell, Row, Table};
use crate::value::{Column, ErrorKind, TypeClass, Value};
use std::sync::OnceLock;
use wasmboot_config::diagnostics::quoted_list;
use wasmboot_sandbox::{FieldPath, Shape, TooLarge, Type, ValuesBuilder, is_same_name};

/// Where in a row a value is.
enum Source {
    Column(usize),
    /// Holds a source for each field of a record or a tuple.
    Fields(Vec<Source>),
}

/// The mapping of a query's columns from its first run, with their names, which seldom change after that.
#[derive(Default)]
pub(super) struct Mapping(OnceLock<(Vec<String>, Source)>);

/// Returns the shape that one row becomes.
fn row_shape(shape: &Shape) -> &Shape {
    shape
        .inner()
        .filter(|_| matches!(shape.ty, Type::List(_)) && !shape.is_bytes())
        .unwrap_or(shape)
}

impl Source {
    fn for_row(shape: &Shape, columns: &[&str]) -> Result<Self, Mistake> {
        let row = shape.required();
        let wanted = match row.ty {
            Type::Record(_) => return Self::for_record(row, "", columns),
            Type::Tuple(_) => row.parts.len(),
            _ => 1,
        };
        match row.ty {
            _ if columns.len() != wanted => Err(Mistake::new(
                format!("it returns {} columns, and {} takes {wanted}", columns.len(), row.ty),
                "select other columns, or return a record".to_owned(),
            )),
            Type::Tuple(_) => Ok(Self::Fields((0..wanted).map(Self::Column).collect())),
            _ => Ok(Self::Column(0)),
        }
    }

    /// A record inside a record is one column of JSON, or a column for each of its fields: `price_cents`.
    fn for_record(shape: &Shape, prefix: &str, columns: &[&str]) -> Result<Self, Mistake> {
        let fields = shape.fields().map(|(part, shape)| {
            let name = format!("{prefix}{}", part.name.replace('-', "_"));
            let mut found = (0..columns.len()).filter(|at| is_same_name(columns[*at], &name));
            Ok(match (found.next(), found.next(), &shape.required().ty) {
                (Some(at), None, _) => Self::Column(at),
                (Some(_), Some(_), _) => {
                    return Err(Mistake::new(
                        format!("it has two columns called `{name}`"),
                        "rename one with `as`".to_owned(),
                    ));
                }
                (None, _, Type::Record(_)) => Self::for_record(shape.required(), &format!("{name}_"), columns)?,
                (None, ..) => {
                    return Err(Mistake::new(
                        format!("it has no column `{name}`, only {}", quoted_list(columns)),
                        format!("select it, or rename one with `as {name}`"),
                    ));
                }
            })
        });
        fields.collect::<Result<_, _>>().map(Self::Fields)
    }

    fn check(&self, shape: &Shape, columns: &[Column]) -> Result<(), Mistake> {
        let column = match self {
            Self::Fields(fields) => {
                for ((_, field), source) in shape.required().fields().zip(fields) {
                    source.check(field, columns)?;
                }
                return Ok(());
            }
            Self::Column(at) => &columns[*at],
        };
        let shape = shape.required();
        let Column { name, type_name, .. } = column;
        let is_number = shape.range().is_some() || matches!(shape.ty, Type::Bool | Type::F32 | Type::F64);
        let fits = match column.class {
            TypeClass::Number => is_number || shape.ty == Type::String,
            TypeClass::Float => (is_number && shape.ty != Type::Bool) || shape.ty == Type::String,
            TypeClass::Text => !is_number,
            TypeClass::Word => !is_number && shape.is_scalar(),
            TypeClass::Array => match shape.ty {
                Type::List(_) => !shape.is_bytes(),
                Type::String | Type::FixedList(..) | Type::Tuple(_) | Type::Flags(_) => true,
                _ => false,
            },
            TypeClass::Blob => shape.is_bytes(),
            TypeClass::Any => true,
            TypeClass::Unreadable => false,
        };
        if fits {
            return Ok(());
        }
        Err(Mistake::new(
            format!(
                "the column `{name}` is of the type {type_name}, which cannot be {}",
                shape.ty
            ),
            format!("change the type in the WIT, or write cast({name} as …)"),
        ))
    }

    fn is_null(&self, row: Row<'_>) -> bool {
        match self {
            Self::Column(at) => row.get(*at) == Cell::Null,
            Self::Fields(fields) => fields.iter().all(|source| source.is_null(row)),
        }
    }

    fn write(&self, builder: &mut ValuesBuilder, shape: &Shape, at: usize, row: Row<'_>) -> Result<(), QueryError> {
        if shape.is_optional() && self.is_null(row) {
            return Ok(());
        }
        let (shape, at) = builder.put_some(shape, at);
        match self {
            Self::Fields(fields) => {
                for ((part, field), source) in shape.fields().zip(fields) {
                    source.write(builder, field, at + part.offset, row)?;
                }
                Ok(())
            }
            Self::Column(column)
                if shape.ty == Type::String
                    && let Some(text) = with_scale(row, *column) =>
            {
                Ok(builder.put_bytes(at, text.as_bytes())?)
            }
            Self::Column(column) if put(builder, shape, at, row.get(*column))? => Ok(()),
            Self::Column(column) => Err(unfit(format!(
                "the column `{}` has {}, and must be {}",
                row.table.columns()[*column],
                Value::from(row.get(*column)).kind(),
                shape.expected()
            ))),
        }
    }
}

/// Formats a number with as many decimals as its column declares, as PostgreSQL does.
fn with_scale(row: Row<'_>, column: usize) -> Option<String> {
    let scale = usize::from(row.table.scale(column).filter(|scale| *scale > 0)?);
    let text = match row.get(column) {
        Cell::Integer(number) => number.to_string(),
        Cell::Real(number) if number.is_finite() => number.to_string(),
        _ => return None,
    };
    let (whole, decimals) = text.split_once('.').unwrap_or((&text, ""));
    Some(format!("{whole}.{decimals:0<scale$}"))
}

fn unfit(reason: String) -> QueryError {
    QueryError::Sql(ErrorKind::Invalid.because(reason))
}

impl From<TooLarge> for QueryError {
    fn from(TooLarge: TooLarge) -> Self {
        unfit("its rows take more than the bean's `limits.memory`".to_owned())
    }
}

/// Writes a value, and returns whether it fits the shape.
fn put(builder: &mut ValuesBuilder, shape: &Shape, at: usize, value: Cell<'_>) -> Result<bool, TooLarge> {
    match (value, &shape.ty) {
        (Cell::Null, _) => Ok(false),
        (Cell::Text(_) | Cell::Blob(_), _) if shape.is_bytes() => builder.put_bytes(at, value.bytes()).map(|()| true),
        (Cell::Blob(_), _) => Ok(false),
        (Cell::Text(text), _) if !shape.is_scalar() => {
            Ok(builder.put_json(shape, at, text.as_bytes(), FieldPath::Root).is_ok() && builder.errors.is_empty())
        }
        _ if !shape.is_scalar() => Ok(false),
        (Cell::Text(text), _) => builder.put_text(shape, at, text),
        (Cell::Boolean(flag), Type::Bool | Type::String) => builder.put_text(shape, at, &flag.to_string()),
        (Cell::Boolean(flag), _) => Ok(builder.put_integer(shape, at, flag.into())),
        (Cell::Integer(number), Type::Bool | Type::String | Type::Char) => {
            builder.put_text(shape, at, &number.to_string())
        }
        (Cell::Integer(number), _) => Ok(builder.put_integer(shape, at, number.into())),
        (Cell::Real(number), Type::String) => builder.put_text(shape, at, &number.to_string()),
        (Cell::Real(number), _) => Ok(builder.put_float(shape, at, number)),
    }
}

pub(super) fn check(shape: &Shape, columns: &[Column]) -> Result<(), Mistake> {
    if columns.is_empty() {
        if shape.range().is_some() || shape.ty == Type::Bool {
            return Ok(());
        }
        return Err(Mistake::new(
            format!("it returns no rows, only their number, and that cannot be {}", shape.ty),
            "add `returning …`, or return a number, a bool or nothing",
        ));
    }
    if let [
        Column {
            name,
            class: TypeClass::Array,
            ..
        },
    ] = columns
        && !std::ptr::eq(row_shape(shape), shape)
        && row_shape(shape).ty == Type::String
    {
        return Err(Mistake::new(
            format!("the column `{name}` is an array, and a list has an item for each row"),
            format!("select unnest({name}), or cast(to_json({name}) as text) for each row's JSON"),
        ));
    }
    let names: Vec<&str> = columns.iter().map(|column| column.name.as_str()).collect();
    Source::for_row(row_shape(shape), &names)?.check(row_shape(shape), columns)
}

pub(super) fn write(
    builder: &mut ValuesBuilder,
    shape: &Shape,
    at: usize,
    table: &Table,
    mapping: &Mapping,
) -> Result<(), QueryError> {
    if table.columns().is_empty() {
        let count = if shape.ty == Type::Bool {
            Cell::Boolean(table.count > 0)
        } else {
            Cell::Integer(table.count.cast_signed())
        };
        if !put(builder, shape, at, count)? {
            return Err(unfit(format!(
                "it changed {} rows, and that is not a {}",
                table.count, shape.ty
            )));
        }
        return Ok(());
    }
    let find = || {
        let names: Vec<&str> = table.columns().iter().map(String::as_str).collect();
        Source::for_row(row_shape(shape), &names).map_err(|mistake| unfit(mistake.reason))
    };
    if mapping.0.get().is_none() {
        _ = mapping.0.set((table.columns().to_vec(), find()?));
    }
    let source = match mapping.0.get() {
        Some((columns, source)) if *columns == table.columns() => source,
        _ => &find()?,
    };
    let mut rows = table.rows();
    if !std::ptr::eq(row_shape(shape), shape) {
        return put_list(builder, shape, at, rows, |builder, shape, at, row| {
            source.write(builder, shape, at, row)
        });
    }
    match (rows.len(), rows.next()) {
        (1, Some(row)) => source.write(builder, shape, at, row),
        (_, None) if shape.is_optional() => Ok(()),
        (_, None) => Err(QueryError::NoRow),
        (count, _) => Err(unfit(format!(
            "it returned {count} rows, and its result has room for one"
        ))),
    }
}
