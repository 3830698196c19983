//! The `sql` factory: a WIT interface as a repository, with a statement for each function.

mod arguments;
mod check;
mod rows;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::connection::Request;
use super::settings::{BeanSettings, FunctionSettings};
use super::source::DataSource;
use super::sources::DataSources;
use super::statement::Statement;
use super::table::Table;
use super::transaction::{Options, ScopeGuard};
use super::value::{ErrorKind, ParameterType, SqlError, Value};
use crate::transaction::{Isolation, Propagation};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_core::context::Caller;
use wasmboot_core::context::{Bean, Call, CallEvent, Factory, Failure, Function, Interceptor, Reply};
use wasmboot_core::plan::Definition;
use wasmboot_sandbox::{FunctionId, Shape, Type, Values, ValuesBuilder};

/// The value of a repository's `factory`.
pub(super) const FACTORY: &str = "sql";

pub(super) struct SqlFactory {
    sources: Arc<DataSources>,
    /// The queries that are still to be checked against their database.
    unchecked: Mutex<Vec<Arc<Query>>>,
}

pub(super) struct Query {
    pub source: Arc<DataSource>,
    subject: String,
    place: Option<Place>,
    statement: Statement,
    /// This and `types` have an entry for each of the statement's placeholders.
    arguments: Vec<arguments::Argument>,
    types: Arc<[ParameterType]>,
    /// Whether the statement writes and returns rows, as far as its check has found.
    may_return_writes: AtomicBool,
    parameters: Shape,
    result: Option<Shape>,
    mapping: rows::Mapping,
    max_bytes: usize,
}

/// Why a call has no result.
enum QueryError {
    NoRow,
    Sql(SqlError),
}

impl SqlFactory {
    pub fn new(sources: Arc<DataSources>) -> Self {
        Self {
            sources,
            unchecked: Mutex::default(),
        }
    }

    pub fn take_unchecked(&self) -> Vec<Arc<Query>> {
        std::mem::take(&mut self.unchecked.lock())
    }
}

impl Factory for SqlFactory {
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        let bean = &definition.name;
        let (name, signature) = definition.world.exported(function);
        let subject = format!("`{name}` of `{bean}`");
        let source_name = definition.bean_settings::<BeanSettings>().datasource.as_ref();
        let source = self.sources.require_or_default(source_name)?;
        let Some(text) = &definition.function_settings::<FunctionSettings>(function).query else {
            let wrong_value = definition
                .functions
                .get(&function)
                .and_then(|own| own.wrong_value.clone());
            return Err(wrong_value.unwrap_or_else(|| {
                Problem::error("invalid-query", format!("{subject} has no `query`"))
                    .fix(format!("add to [beans.{bean}]: functions.{name}.query = \"select …\""))
            }));
        };
        let invalid = |reason: &dyn std::error::Error, fix: String| {
            Problem::error(
                "invalid-query",
                format!("the query of {subject} is not valid: {reason}"),
            )
            .at(&text.place)
            .fix(fix)
        };

        let parameters = Shape::of_all(&signature.params);
        let items = |position, name: Option<&str>| arguments::items(signature, position, name);
        let statement = Statement::parse_with_lists(text, source.dialect, items).map_err(|reason| {
            invalid(
                &reason,
                "write one statement, with `:name` for each parameter".to_owned(),
            )
        })?;
        let arguments = arguments::select(&statement, signature, source.dialect).map_err(|reason| {
            invalid(
                &reason,
                format!("write each parameter of {signature} as :name, outside any quotes"),
            )
        })?;
        let query = Arc::new(Query {
            source,
            subject,
            place: text.place.clone(),
            may_return_writes: AtomicBool::new(statement.has_returning),
            statement,
            types: arguments.iter().map(arguments::Argument::parameter_type).collect(),
            arguments,
            parameters,
            result: signature.result.as_ref().map(Shape::of),
            mapping: rows::Mapping::default(),
            max_bytes: definition.settings.limits.memory.0.try_into().unwrap_or(usize::MAX),
        });
        self.unchecked.lock().push(query.clone());
        Ok(query)
    }
}

/// Warns of a repository's key on a bean that has no factory.
pub(super) fn unused_key(bean: &Arc<Bean>) -> Option<Problem> {
    if bean.definition.settings.factory.is_some() {
        return None;
    }
    let (key, value) = match &bean.definition.bean_settings::<BeanSettings>().datasource {
        Some(name) => ("datasource", name),
        None => {
            let mut functions = Function::<FunctionSettings>::of_bean(bean);
            (
                "query",
                functions.find_map(|function| function.settings.query.as_ref())?,
            )
        }
    };
    let problem = Problem::warning(
        "unused-key",
        format!(
            "`{}` has `{key}`, which is only for a bean of the `sql` factory",
            bean.name()
        ),
    );
    Some(
        problem.at(&value.place).fix(
            "remove it; a component names its data source in each statement, and needs `allow.datasources` for that",
        ),
    )
}

impl Query {
    /// Returns the shape of the function's successful result.
    fn ok(&self) -> Option<&Shape> {
        self.result.as_ref().and_then(|result| {
            if let Type::Result(_) = result.ty {
                result.parts[0].shape.as_ref()
            } else {
                Some(result)
            }
        })
    }

    fn request(&self, values: Vec<Value>) -> Request {
        Request {
            types: Some(self.types.clone()),
            ..self.statement.request(values, self.ok().map(|_| self.max_bytes))
        }
    }

    /// A write whose rows do not fit the result must not stay, so it needs a transaction.
    async fn run(&self, caller: &Caller, request: Request) -> Result<Values, QueryError> {
        if self.may_return_writes.load(Ordering::Relaxed) && self.ok().is_some() {
            return Box::pin(self.run_in_transaction(caller, request)).await;
        }
        let outcome = self.succeed(&self.source.run(caller, request).await.map_err(QueryError::Sql)?);
        if self.statement.may_write && matches!(outcome, Err(QueryError::Sql(_))) {
            caller.record(CallEvent::MayHaveCommitted);
        }
        outcome
    }

    /// Runs the statement in a transaction, so that a write whose rows do not fit the result is undone.
    async fn run_in_transaction(&self, caller: &Caller, request: Request) -> Result<Values, QueryError> {
        let options = Options {
            propagation: Propagation::Required,
            isolation: Isolation::Default,
            is_read_only: false,
            timeout: Default::default(),
        };
        let (scope_guard, within) = ScopeGuard::begin(&self.source, caller, &self.subject.as_str().into(), &options)
            .await
            .map_err(QueryError::Sql)?;
        let outcome = if scope_guard.is_new() {
            self.source.run_last(&within, request).await
        } else {
            self.source.run(&within, request).await
        };
        let mapped = outcome.map(|table| self.succeed(&table));
        let is_unusable = matches!(mapped, Ok(Err(QueryError::Sql(_)))) || (mapped.is_err() && scope_guard.is_new());
        scope_guard.end(&within, !is_unusable).await.map_err(QueryError::Sql)?;
        mapped.map_err(QueryError::Sql)?
    }

    fn succeed(&self, table: &Table) -> Result<Values, QueryError> {
        let Some(result) = &self.result else {
            return Ok(Values::default());
        };
        let mut builder = ValuesBuilder::new(result, self.max_bytes);
        let target = if let Type::Result(_) = result.ty {
            builder.put_case(result, 0, 0)
        } else {
            Some((result, 0))
        };
        match target {
            Some((shape, at)) => rows::write(&mut builder, shape, at, table, &self.mapping)?,
            None if table.count == 0 && self.error(&["not-found"], "").is_some() => return Err(QueryError::NoRow),
            None => {}
        }
        Ok(builder.finish())
    }

    /// Replies with an `err` if the function's error has a suitable case, and otherwise fails the call.
    fn refuse(&self, call: &Call, cases: &[&str], message: String) -> Result<Reply, Failure> {
        let fix = match cases.first() {
            Some(case) => format!("to let its callers handle that, give its error a case `{case}`"),
            None => "check its query and the database".to_owned(),
        };
        self.error(cases, &message)
            .map(|values| call.reply_with(values))
            .ok_or_else(|| call.fail(message).fix(fix))
    }

    /// Builds the first of these cases that the function's error has, without a payload or with a string.
    fn error(&self, cases: &[&str], message: &str) -> Option<Values> {
        let result = self
            .result
            .as_ref()
            .filter(|result| matches!(result.ty, Type::Result(_)))?;
        let mut builder = ValuesBuilder::new(result, usize::MAX);
        let (error, at) = builder
            .put_case(result, 0, 1)
            .filter(|(error, _)| matches!(error.ty, Type::Variant(_) | Type::Enum(_)))?;
        let fits = |case: &usize| {
            error.parts[*case]
                .shape
                .as_ref()
                .is_none_or(|payload| payload.ty == Type::String)
        };
        if let Some((_, at)) = builder.put_case(
            error,
            at,
            cases.iter().filter_map(|name| error.position(name)).find(fits)?,
        ) {
            builder.put_bytes(at, message.as_bytes()).ok()?;
        }
        Some(builder.finish())
    }
}

#[async_trait]
impl Interceptor for Query {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let given = call.arguments.view(&self.parameters);
        let values = self.arguments.iter().map(|argument| argument.value(given));
        let request = match values.collect() {
            Ok(values) => self.request(values),
            Err(error) => return self.refuse(&call, &["invalid"], error.to_string()),
        };
        let caller = &call.caller;
        let outcome = caller.until_deadline_for(&call.bean, self.run(caller, request)).await;
        let (cases, message): (&[&str], _) =
            match outcome.ok_or_else(|| caller.timeout_failure(&call.bean).in_function(call.function()))? {
                Ok(values) => return Ok(call.reply_with(values)),
                Err(QueryError::NoRow) => (&["not-found"], "there is no such row".to_owned()),
                Err(QueryError::Sql(SqlError { kind, message })) => match kind {
                    ErrorKind::Unique => (&["unique", "duplicate", "conflict"], message),
                    ErrorKind::ForeignKey => (&["foreign-key", "conflict"], message),
                    ErrorKind::NotNull => (&["not-null", "invalid"], message),
                    ErrorKind::Check => (&["check", "invalid"], message),
                    ErrorKind::InvalidValue => (&["invalid"], message),
                    ErrorKind::Contention => (&["contention"], message),
                    _ => (&[], message),
                },
            };
        self.refuse(&call, cases, message)
    }
}
