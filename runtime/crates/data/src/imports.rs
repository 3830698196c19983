//! Implements the interfaces of `wasmboot:data` for beans.

use std::sync::Arc;

use async_trait::async_trait;
use serde::Deserialize;
use serde_json::json;

use super::DEFAULT;
use super::connection::Request;
use super::source::DataSource;
use super::sources::DataSources;
use super::table::{Cell, Table};
use super::transaction::{Options, Scope, ScopeGuard};
use super::value::{ErrorKind, SqlError, Value};
use crate::transaction::{Isolation, Propagation};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::Duration;
use wasmboot_core::context::{Caller, HostCall, HostInterface};
use wasmboot_sandbox::{Shape, TooLarge, ValueRef, Values, ValuesBuilder};

pub(crate) struct SqlImports {
    sources: Arc<DataSources>,
}

/// The record `options` of `wasmboot:data/transaction`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct BeginOptions {
    propagation: Propagation,
    isolation: Isolation,
    read_only: bool,
    timeout_ms: Option<u64>,
    datasource: Option<String>,
}

#[async_trait]
impl HostInterface for SqlImports {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        let caller = &call.caller.clone();
        let [_, result] = call.signature.shapes();
        let innermost = || caller.get::<Scope>();
        let outcome = match call.name {
            "query" | "execute" => match run(self.request(&call), caller).await {
                Ok(table) if call.name == "query" => {
                    return write_table(&table, result).ok_or_else(|| "the rows are too large".into());
                }
                Ok(table) => return Ok(write_count(table.count, result)),
                Err(error) => Err(error),
            },
            "current" => {
                return Ok(call.reply(json!(innermost().and_then(Scope::status)))?);
            }
            "set-rollback-only" => {
                let scope = innermost().ok_or_else(|| ErrorKind::Invalid.because("there is no transaction to mark"));
                scope.and_then(Scope::set_rollback_only).map(|()| json!(null))
            }
            "begin" => {
                let (requested,) = call.read()?;
                Box::pin(self.begin(caller, requested)).await.map(|()| json!(null))
            }
            name => match caller.get::<ScopeGuard>().filter(|_| caller.pop_locals()) {
                Some(scope_guard) => Box::pin(scope_guard.end(caller, name == "commit"))
                    .await
                    .map(|()| json!(null)),
                None => Err(ErrorKind::Invalid.because("this call has begun no transaction that it could end")),
            },
        };
        let outcome = outcome.inspect_err(|error| error.report_to(caller));
        let error =
            |error: SqlError| json!({ "err": { json!(error.kind).as_str().unwrap_or_default(): error.message } });
        Ok(call.reply(outcome.map_or_else(error, |value| json!({ "ok": value })))?)
    }
}

impl SqlImports {
    pub fn new(sources: Arc<DataSources>) -> Self {
        Self { sources }
    }

    fn granted(&self, caller: &Caller, name: Option<&str>) -> Result<Arc<DataSource>, SqlError> {
        let name = name.unwrap_or(DEFAULT);
        let bean = caller
            .bean()
            .ok_or_else(|| ErrorKind::Invalid.because("no bean is calling"))?;
        if !bean.definition.grants.data_sources().any(|granted| granted == name) {
            let bean = bean.name();
            return Err(ErrorKind::Invalid.because(format!("`{bean}` is not granted the data source `{name}`; to allow it, add that to `allow.datasources` in [beans.{bean}]")));
        }
        self.sources
            .find(name)
            .map_err(|problem| ErrorKind::Invalid.because(problem.to_string()))
    }

    fn request(&self, call: &HostCall<'_>) -> Result<(Arc<DataSource>, Request), SqlError> {
        let [shape, _] = call.signature.shapes();
        let field = |at| call.arguments.view(shape).field(at).and_then(ValueRef::present);
        let source = self.granted(&call.caller, field(2).map(ValueRef::text))?;
        let memory = call.caller.bean().map(|bean| {
            bean.definition
                .settings
                .limits
                .memory
                .0
                .try_into()
                .unwrap_or(usize::MAX)
        });
        let arguments = field(1).into_iter().flat_map(ValueRef::items).map(read_value).collect();
        let statement = source.parse(field(0).map_or("", ValueRef::text))?;
        let request = statement.bind(arguments, memory.filter(|_| call.name == "query"))?;
        Ok((source, request))
    }

    async fn begin(&self, caller: &Caller, requested: BeginOptions) -> Result<(), SqlError> {
        let source = self.granted(caller, requested.datasource.as_deref())?;
        let timeout = Duration(std::time::Duration::from_millis(
            requested.timeout_ms.unwrap_or_default(),
        ));
        let options = Options {
            propagation: requested.propagation,
            isolation: requested.isolation,
            is_read_only: requested.read_only,
            timeout,
        };
        let (scope_guard, within) =
            ScopeGuard::begin(&source, caller, &caller.running_function().into(), &options).await?;
        scope_guard
            .with_deadline(within)
            .with(Arc::new(scope_guard))
            .push_locals()
            .map_err(|error| ErrorKind::Invalid.because(error.to_string()))
    }
}

async fn run(request: Result<(Arc<DataSource>, Request), SqlError>, caller: &Caller) -> Result<Table, SqlError> {
    let (source, request) = request?;
    source.run(caller, request).await
}

fn read_value(value: ValueRef<'_>) -> Value {
    match value.case() {
        ("boolean", Some(flag)) => Value::Boolean(flag.is_true()),
        ("integer", Some(number)) => Value::Integer(number.integer() as i64),
        ("real", Some(number)) => Value::Real(number.float()),
        ("text", Some(text)) => Value::Text(text.text().to_owned()),
        ("blob", Some(bytes)) => Value::Blob(bytes.bytes().to_vec()),
        _ => Value::Null,
    }
}

/// Returns the successful result of `execute`.
fn write_count(count: u64, shape: &Shape) -> Values {
    let mut builder = ValuesBuilder::new(shape, usize::MAX);
    if let Some((number, at)) = builder.put_case(shape, 0, 0) {
        _ = builder.put_integer(number, at, count.into());
    }
    builder.finish()
}

/// Returns the successful result of `query`, or `None` if it is too large.
fn write_table(table: &Table, shape: &Shape) -> Option<Values> {
    let mut builder = ValuesBuilder::new(shape, usize::MAX);
    let (record, at) = builder.put_case(shape, 0, 0)?;
    let mut fields = record.fields().map(|(part, shape)| (shape, at + part.offset));
    let (names, names_at) = fields.next()?;
    let (rows, rows_at) = fields.next()?;
    builder
        .put_items(names, names_at, table.columns(), |builder, _, at, name| {
            builder.put_bytes(at, name.as_bytes())
        })
        .ok()?;
    put_list(&mut builder, rows, rows_at, table.rows(), |builder, shape, at, row| {
        put_list(builder, shape, at, row.cells(), write_value)
    })
    .ok()?;
    Some(builder.finish())
}

fn write_value(builder: &mut ValuesBuilder, shape: &Shape, at: usize, value: Cell<'_>) -> Result<(), TooLarge> {
    let case = match value {
        Cell::Null => 0,
        Cell::Boolean(_) => 1,
        Cell::Integer(_) => 2,
        Cell::Real(_) => 3,
        Cell::Text(_) => 4,
        Cell::Blob(_) => 5,
    };
    let Some((shape, at)) = builder.put_case(shape, at, case) else {
        return Ok(());
    };
    match value {
        Cell::Boolean(flag) => builder.put_bool(at, flag),
        Cell::Integer(number) => _ = builder.put_integer(shape, at, number.into()),
        Cell::Real(number) => _ = builder.put_float(shape, at, number),
        _ => builder.put_bytes(at, value.bytes())?,
    }
    Ok(())
}

/// As `ValuesBuilder::put_items`, for items that are in no slice.
pub(crate) fn put_list<T, E: From<TooLarge>>(
    builder: &mut ValuesBuilder,
    list: &Shape,
    at: usize,
    items: impl ExactSizeIterator<Item = T>,
    mut put: impl FnMut(&mut ValuesBuilder, &Shape, usize, T) -> Result<(), E>,
) -> Result<(), E> {
    let shape = list.inner().unwrap_or(list);
    let start = builder.reserve(shape, items.len())?;
    builder.put_list(at, start, items.len());
    for (index, item) in items.enumerate() {
        put(builder, shape, start + index * shape.size, item)?;
    }
    Ok(())
}
