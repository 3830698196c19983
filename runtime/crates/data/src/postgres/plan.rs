//! What a connection has found out about a statement, and how it runs the statement with that knowledge.
//!
//! The server notices a changed result type by itself. For a column that could alter a value, the table's description
//! is requested again right behind the write, which is undone if the description has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use futures_util::future::{join, try_join_all};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{Oid, Type};
use tokio_postgres::{Client, Statement};

use super::effects::{self, Effects};
use super::errors::{Cause, Failed};
use super::preparer::Preparer;
use super::session::Reset;
use super::types::{self, Argument, column_type};
use super::typing::{self, Parameter};
use crate::connection::{Description, Dialect, Request};
use crate::destination::{Affinity, ColumnType, Destination, check_row_count};
use crate::json_path::{self, JsonDestination};
use crate::numeral::Numeral;
use crate::statement::tokens::{Token, tokens};
use crate::statement::usage::{self, Role};
use crate::statement::writes::{self, Source};
use crate::value::{ErrorKind, ParameterType, Table, Value, ValueKind};
use wasmboot_config::policy::Policy;

/// A change of the schema that could alter a value is noticed at once. Plans expire for the sake of other changes, such
/// as a table that has become a view.
const MAX_AGE: Duration = Duration::from_secs(60);

pub(super) struct Plan {
    pub effects: Effects,
    /// This is `None` behind a pooler, where each transaction prepares the statement again.
    statement: Option<Statement>,
    types: Vec<ParameterType>,
    declared: Vec<Type>,
    destinations: Vec<Destination>,
    json_destinations: Vec<JsonDestination>,
    row_counts: Vec<usize>,
    /// The placeholders whose text is read as a decimal, although it is used with an integer.
    fractions: Vec<usize>,
    /// The types that the server has chosen.
    parameter_types: Vec<Type>,
    compared_with_f32: Vec<usize>,
    assumptions: Vec<Assumption>,
    returns_rows: bool,
    /// A procedure may commit by itself, so it can be neither put in a transaction nor run again.
    is_procedure: bool,
    made: Instant,
}

/// A statement whose description must not have changed since the plan was made. The server itself notices only changed
/// result types.
struct Assumption {
    text: String,
    declared: Vec<Type>,
    described: Vec<(Oid, i32)>,
}

fn types_of(statement: &Statement) -> Vec<(Oid, i32)> {
    let parameters = statement.params().iter().map(|ty| (ty.oid(), -1));
    let columns = (statement.columns().iter()).map(|column| (column.type_().oid(), column.type_modifier()));
    parameters.chain(columns).collect()
}

fn is_fraction(value: &Value) -> bool {
    matches!(value, Value::Text(text) if text.contains('.') && Numeral::parse(text).is_some())
}

impl Assumption {
    fn new(text: &str, declared: Vec<Type>, statement: &Statement) -> Self {
        Self {
            text: text.to_owned(),
            declared,
            described: types_of(statement),
        }
    }

    async fn verify(&self, client: &Client) -> Result<(), Failed> {
        if types_of(&client.prepare_typed(&self.text, &self.declared).await?) == self.described {
            return Ok(());
        }
        let error = ErrorKind::Invalid.because("its table has changed while it ran");
        Err(Failed(error, Cause::Stale))
    }
}

impl Plan {
    /// Whether the plan can run this request. A null fits any type.
    pub fn fits_request(&self, request: &Request) -> bool {
        let fits = |(at, known): (usize, &ParameterType)| {
            let given = request.parameter_type(at);
            given == *known || given.kind == ValueKind::Unknown
        };
        let has_fractions = self.fractions.iter().all(|at| is_fraction(&request.values[*at]));
        !self.is_procedure && has_fractions && self.made.elapsed() < MAX_AGE && self.types.iter().enumerate().all(fits)
    }

    /// Returns the plan in `cached` with its statement, after replacing it if it does not fit the request.
    pub async fn prepare<'p>(
        cached: &'p mut Option<Self>,
        preparer: &mut Preparer<'_>,
        request: &Request,
    ) -> Result<(&'p Self, Statement), Failed> {
        let earlier = cached.take();
        let statement = match earlier.as_ref().filter(|plan| plan.fits_request(request)) {
            Some(plan) if plan.statement.is_none() && plan.assumptions.is_empty() => {
                let statement = preparer.prepare(&request.text, &plan.declared).await?;
                Some(statement).filter(|statement| statement.params() == plan.parameter_types)
            }
            plan => plan.and_then(|plan| plan.statement.clone()),
        };
        let (plan, statement) = match (earlier, statement) {
            (Some(plan), Some(statement)) => (plan, statement),
            (earlier, _) => Box::pin(Self::new(preparer, request, earlier)).await?,
        };
        Ok((cached.insert(plan), statement))
    }

    /// `earlier` provides the types of the values that are null this time.
    async fn new(
        preparer: &mut Preparer<'_>,
        request: &Request,
        earlier: Option<Self>,
    ) -> Result<(Self, Statement), Failed> {
        let tokens = tokens(&request.text, Dialect::Postgres);
        let StoredArguments {
            mut destinations,
            json_destinations,
            column_types,
            mut assumptions,
        } = find_columns(preparer, &tokens).await;
        let usages = usage::find(&tokens, request.values.len());
        let parameter = |(at, usage)| Parameter {
            ty: match (request.parameter_type(at), &earlier) {
                (given, Some(earlier)) if given.kind == ValueKind::Unknown => earlier.types[at],
                (given, _) => given,
            },
            usage,
            flow: None,
            column_type: column_types.get(&at).cloned(),
            is_fraction: is_fraction(&request.values[at]),
        };
        let mut parameters: Vec<_> = usages.into_iter().enumerate().map(parameter).collect();
        destinations.retain(|destination| destination.placeholder < parameters.len());
        for destination in &destinations {
            let parameter = &mut parameters[destination.placeholder];
            parameter.flow = destination.column.as_ref().map(|(_, flow)| *flow);
        }

        let typed = typing::prepare(preparer, &request.text, &parameters).await?;
        for (at, (parameter, ty)) in parameters.iter().zip(typed.statement.params()).enumerate() {
            if parameter.flow.is_none() && ![Role::Cast, Role::TestedForNull].contains(&parameter.usage.role) {
                destinations.push(Destination {
                    placeholder: at,
                    column: None,
                    is_ordered: parameter.usage.role == Role::Ordered,
                    ty: column_type(ty, -1),
                    type_name: ty.name().into(),
                    affinity: Affinity::Keeps,
                });
            }
        }
        if let Some((declared, probe)) = &typed.float_probe {
            assumptions.push(Assumption::new(&request.text, declared.clone(), probe));
        }
        let may_lose_digits = |at: usize| parameters[at].flow.is_none() && typed.statement.params()[at] == Type::FLOAT4;
        if (0..parameters.len().min(typed.statement.params().len())).any(may_lose_digits) {
            assumptions.push(Assumption::new(&request.text, typed.declared.clone(), &typed.statement));
        }

        let is_row_count = |at: &usize| parameters[*at].usage.role == Role::RowCount;
        let plan = Self {
            effects: effects::find(preparer, &tokens, request.may_write).await,
            statement: Some(typed.statement.clone()).filter(|_| !preparer.is_pooled()),
            types: parameters.iter().map(|parameter| parameter.ty).collect(),
            declared: typed.declared,
            fractions: typed.fractions,
            parameter_types: typed.statement.params().to_vec(),
            destinations,
            json_destinations,
            row_counts: (0..parameters.len()).filter(is_row_count).collect(),
            compared_with_f32: typed.compared_with_f32,
            assumptions,
            returns_rows: !typed.statement.columns().is_empty(),
            is_procedure: tokens.first().is_some_and(|first| first.is(&["call", "do"])),
            made: Instant::now(),
        };
        Ok((plan, typed.statement))
    }

    /// Plans a statement, and has the server plan it too. Only then does the server check privileges, or look for the
    /// index that `on conflict` needs.
    pub async fn check(preparer: &mut Preparer<'_>, request: &Request) -> Result<(Self, Description), Failed> {
        let (plan, statement) = Self::new(preparer, request, None).await?;
        let tokens = tokens(&request.text, Dialect::Postgres);
        let mut refusal = None;
        let explainable = ["select", "insert", "update", "delete", "merge", "with", "values"];
        if tokens.first().is_some_and(|first| first.is(&explainable)) {
            let explain = preparer
                .prepare(&format!("explain {}", request.text), &plan.declared)
                .await?;
            let explained = preparer.client.execute_raw(&explain, plan.arguments(request)).await;
            if let Err(error) = preparer.recover(explained).await
                && would_fail_with_any_arguments(preparer.client, &error).await
            {
                refusal = Some(error.into());
            }
        }
        if plan.is_procedure && preparer.is_pooled() && effects::commits(preparer, &tokens).await {
            let reason = "its procedure ends a transaction, which it cannot do behind a pooler";
            refusal = Some(ErrorKind::Invalid.because(reason));
        }
        let description = Description {
            columns: statement.columns().iter().map(types::describe).collect(),
            destinations: plan.destinations.clone(),
            may_write: plan.effects == Effects::Writes,
            refusal,
        };
        Ok((plan, description))
    }

    pub fn validate(&self, request: &Request) -> Result<(), Failed> {
        let values = &request.values;
        let refused = |error| Failed(error, Cause::Stale);
        for destination in &self.destinations {
            destination
                .validate(&values[destination.placeholder])
                .map_err(refused)?;
        }
        json_path::check(&self.json_destinations, values, Dialect::Postgres).map_err(refused)?;
        (self.row_counts.iter()).try_for_each(|at| check_row_count(&values[*at]).map_err(refused))
    }

    /// Returns the reset that must follow the statement before another caller uses the connection.
    pub fn reset(&self, request: &Request) -> Reset {
        match self.effects {
            Effects::None => Reset::None,
            Effects::Writes if self.is_procedure || !request.may_write => Reset::Thorough,
            _ => Reset::Usual,
        }
    }

    /// Whether the statement needs an explicit transaction. Without one, the server commits before the rows are read or
    /// the assumptions are verified.
    pub fn may_be_refused_afterwards(&self, request: &Request) -> bool {
        let is_checked = (self.returns_rows && request.max_bytes.is_some()) || !self.assumptions.is_empty();
        self.effects == Effects::Writes && !self.is_procedure && is_checked
    }

    fn arguments<'r>(&self, request: &'r Request) -> impl ExactSizeIterator<Item = Argument<'r>> {
        request.values.iter().enumerate().map(|(at, value)| Argument {
            value,
            is_compared_with_f32: self.compared_with_f32.contains(&at),
        })
    }

    /// The assumptions are verified right behind the statement, whose locks keep them true until its transaction ends.
    pub async fn execute(
        &self,
        client: &Client,
        statement: Statement,
        request: &Request,
        policy: &Policy,
    ) -> Result<Table, Failed> {
        let reading = self.read_rows(client, statement, request, policy);
        // Behind a pooler, a plan with assumptions is made again for each run.
        if self.assumptions.is_empty() || self.statement.is_none() {
            return reading.await;
        }
        let verifying = try_join_all(self.assumptions.iter().map(|assumption| assumption.verify(client)));
        // If the statement fails, so does the verification, and that error says nothing.
        let (table, verified) = Box::pin(join(reading, verifying)).await;
        table.and_then(|table| verified.map(|_| table))
    }

    async fn read_rows(
        &self,
        client: &Client,
        statement: Statement,
        request: &Request,
        policy: &Policy,
    ) -> Result<Table, Failed> {
        if request.max_bytes.is_some() {
            types::refuse_unreadable(statement.columns()).map_err(|error| Failed(error, Cause::Stale))?;
        }
        let mut table = Table::new(request.max_bytes, policy);
        table
            .columns
            .extend(statement.columns().iter().map(|column| column.name().to_owned()));
        let mut rows = std::pin::pin!(client.query_raw(&statement, self.arguments(request)).await?);
        while let Some(row) = rows.try_next().await? {
            if request.max_bytes.is_some() {
                let values: Vec<Value> = (0..row.len()).map(|at| row.try_get(at)).collect::<Result<_, _>>()?;
                table
                    .push(values.into_iter().map(Ok))
                    .map_err(|error| Failed(error, Cause::CutOff))?;
            }
        }
        table.count = rows.rows_affected().unwrap_or_default();
        Ok(table)
    }
}

/// Where a statement stores its arguments.
#[derive(Default)]
struct StoredArguments {
    destinations: Vec<Destination>,
    json_destinations: Vec<JsonDestination>,
    /// The types of the columns, by the index of the placeholder.
    column_types: HashMap<usize, Type>,
    assumptions: Vec<Assumption>,
}

/// Finds the columns that placeholders are stored in. A table that is not found is left for the statement's own error.
async fn find_columns(preparer: &mut Preparer<'_>, tokens: &[Token<'_>]) -> StoredArguments {
    /// Each table costs a round trip, and only a hostile statement writes to more.
    const MAX_TABLES: usize = 64;
    let mut stored = StoredArguments::default();
    let writes = writes::find(tokens).into_iter();
    for write in writes.filter(|write| !write.stores.is_empty()).take(MAX_TABLES) {
        let text = format!("select * from {}", write.table);
        let Ok(table) = preparer.prepare(&text, &[]).await else {
            continue;
        };
        let describe = |column: &tokio_postgres::Column| {
            let name: Arc<str> = column.name().into();
            let type_name: Arc<str> = column.type_().name().into();
            (name, column_type(column.type_(), column.type_modifier()), type_name)
        };
        let columns: Vec<_> = table.columns().iter().map(describe).collect();
        let mut may_alter = false;
        for store in write.stores {
            let (Source::Placeholder(placeholder) | Source::Items(placeholder) | Source::Json(placeholder, _)) =
                store.source
            else {
                continue;
            };
            for at in store.column.positions(columns.iter().map(|(name, ..)| &**name)) {
                let (name, mut ty, type_name) = columns[at].clone();
                if let Source::Items(_) = store.source {
                    ty = ColumnType::Array(ty.into());
                }
                // If a column of one of these types is altered, the value either keeps its meaning or is refused by the
                // server.
                may_alter |= !matches!(
                    ty,
                    ColumnType::Boolean | ColumnType::Integer | ColumnType::Text(_) | ColumnType::Blob
                );
                let destination = Destination {
                    placeholder,
                    column: Some((name, store.flow)),
                    is_ordered: false,
                    ty,
                    type_name,
                    affinity: Affinity::Keeps,
                };
                match &store.source {
                    Source::Json(_, path) => stored.json_destinations.push(JsonDestination {
                        path: path.clone(),
                        destination,
                    }),
                    Source::Items(_) => stored.destinations.push(destination),
                    _ => {
                        stored
                            .column_types
                            .insert(placeholder, table.columns()[at].type_().clone());
                        stored.destinations.push(destination);
                    }
                }
            }
        }
        stored
            .assumptions
            .extend(may_alter.then(|| Assumption::new(&text, Vec::new(), &table)));
    }
    stored
}

/// Whether an error from explaining a statement would occur for real arguments too. The arguments were all null, which
/// a domain may refuse. A user who inherits no rights may get them with `set local role`.
async fn would_fail_with_any_arguments(client: &Client, error: &tokio_postgres::Error) -> bool {
    const MAY_SWITCH_ROLES: &str = "select exists (select from pg_catalog.pg_auth_members \
        where pg_has_role(roleid, 'member') and not pg_has_role(roleid, 'usage'))";
    match error.code() {
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            let answer = client.query_typed_one(MAY_SWITCH_ROLES, &[]).await;
            matches!(answer.and_then(|row| row.try_get(0)), Ok(false))
        }
        // A row security policy may read a setting that each transaction sets.
        Some(&SqlState::UNDEFINED_OBJECT) => false,
        Some(code) => ["0A", "42"].iter().any(|class| code.code().starts_with(class)),
        None => true,
    }
}
