//! What has been found out about a statement, and how any connection runs it with that knowledge.
//!
//! The server notices a changed result type by itself. For a column that could alter a value, the table's description
//! is requested again right behind the write, which is undone if the description has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::assumption::Assumption;
use super::client::Client;
use super::effects::{self, Effects};
use super::errors::{Cause, Failed};
use super::pace::Pace;
use super::preparer::Preparer;
use super::session::Reset;
use super::statement::Statement;
use super::stores::{self, StoredArguments};
use super::types::{self, Argument, column_type};
use super::typing::{self, Parameter};
use crate::connection::{Description, Dialect, Request};
use crate::destination::{Affinity, Destination, check_row_count};
use crate::json_path::{self, JsonDestination};
use crate::numeral::Numeral;
use crate::statement::tokens::tokens;
use crate::statement::usage::{self, Role};
use crate::table::Table;
use crate::value::{ErrorKind, ParameterType, SqlError, Value, ValueKind};
use wasmboot_config::policy::Policy;

/// A change of the schema that could alter a value is noticed at once. Plans expire for the sake of other changes, such
/// as a table that has become a view.
const MAX_AGE: Duration = Duration::from_secs(60);
const MAX_PLANS: usize = 1024;

/// The plans of one database, by their statements' texts. All its connections share them.
#[derive(Default)]
pub(super) struct Plans(RwLock<HashMap<Arc<str>, Arc<Plan>>>);

pub(super) struct Plan {
    pub effects: Effects,
    /// This is set for a read that may share a pipeline with others.
    pub pace: Option<Pace>,
    pub statement: Statement,
    types: Vec<ParameterType>,
    declared: Vec<Type>,
    destinations: Vec<Destination>,
    json_destinations: Vec<JsonDestination>,
    row_counts: Vec<usize>,
    /// The placeholders whose text is read as a decimal, although it is used with an integer.
    fractions: Vec<usize>,
    compared_with_f32: Vec<usize>,
    assumptions: Vec<Assumption>,
    /// Why its rows cannot be read.
    unreadable: Option<SqlError>,
    /// A procedure may commit by itself, so it can be neither put in a transaction nor run again.
    is_procedure: bool,
    made: Instant,
}

fn is_fraction(value: &Value) -> bool {
    matches!(value, Value::Text(text) if text.contains('.') && Numeral::parse(text).is_some())
}

impl Plans {
    pub fn get(&self, text: &str) -> Option<Arc<Plan>> {
        self.0.read().get(text).cloned()
    }

    pub fn remove(&self, text: &str) {
        self.0.write().remove(text);
    }

    /// Keeps a plan, unless its statement is too long or must be planned for each run.
    pub fn add(&self, mut plan: Plan, policy: &Policy) -> Arc<Plan> {
        if plan.is_procedure || plan.statement.text.len() > policy.caps.cached_statement_bytes {
            return Arc::new(plan);
        }
        plan.statement.keep();
        let plan = Arc::new(plan);
        let mut plans = self.0.write();
        if plans.len() >= MAX_PLANS {
            plans.clear();
        }
        plans.insert(plan.statement.text.clone(), plan.clone());
        plan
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
        has_fractions && self.made.elapsed() < MAX_AGE && self.types.iter().enumerate().all(fits)
    }

    /// `earlier` provides the types of the values that are null this time.
    pub async fn new(preparer: &mut Preparer<'_>, request: &Request, earlier: Option<&Self>) -> Result<Self, Failed> {
        let tokens = tokens(&request.text, Dialect::Postgres);
        let StoredArguments {
            mut destinations,
            json_destinations,
            column_types,
            mut assumptions,
        } = stores::find(preparer, &tokens).await;
        let usages = usage::find(&tokens, request.values.len());
        let parameter = |(at, usage)| Parameter {
            ty: match (request.parameter_type(at), earlier) {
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
        for (at, (parameter, ty)) in parameters.iter().zip(&typed.statement.parameters).enumerate() {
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
        let may_lose_digits =
            |at: usize| parameters[at].flow.is_none() && typed.statement.parameters[at] == Type::FLOAT4;
        if (0..parameters.len().min(typed.statement.parameters.len())).any(may_lose_digits) {
            assumptions.push(Assumption::new(&request.text, typed.declared.clone(), &typed.statement));
        }

        let is_row_count = |at: &usize| parameters[*at].usage.role == Role::RowCount;
        let effects = effects::find(preparer, &tokens, request.may_write).await;
        let may_share = effects == Effects::None
            && assumptions.is_empty()
            && preparer.client.keeps_statements
            && !effects::inspects_its_transaction(&tokens);
        Ok(Self {
            effects,
            pace: may_share.then(Pace::default),
            types: parameters.iter().map(|parameter| parameter.ty).collect(),
            declared: typed.declared,
            fractions: typed.fractions,
            destinations,
            json_destinations,
            row_counts: (0..parameters.len()).filter(is_row_count).collect(),
            compared_with_f32: typed.compared_with_f32,
            assumptions,
            unreadable: types::find_unreadable(&typed.statement.columns),
            statement: typed.statement,
            is_procedure: tokens.first().is_some_and(|first| first.is(&["call", "do"])),
            made: Instant::now(),
        })
    }

    /// Plans a statement, and has the server plan it too. Only then does the server check privileges, or look for the
    /// index that `on conflict` needs.
    pub async fn check(preparer: &mut Preparer<'_>, request: &Request) -> Result<(Self, Description), Failed> {
        let plan = Self::new(preparer, request, None).await?;
        let tokens = tokens(&request.text, Dialect::Postgres);
        let mut refusal = None;
        let explainable = ["select", "insert", "update", "delete", "merge", "with", "values"];
        if tokens.first().is_some_and(|first| first.is(&explainable)) {
            let explain = preparer
                .prepare(&format!("explain {}", request.text), &plan.declared)
                .await?;
            let client = &mut *preparer.client;
            client.queue_statement(&explain, plan.arguments(request))?;
            client.queue_sync();
            let explained = client.finish(Ok(())).await;
            if let Err(failed) = preparer.recover(explained).await
                && would_fail_with_any_arguments(preparer, &failed).await
            {
                refusal = Some(failed.error);
            }
        }
        let is_pooled = !preparer.client.keeps_statements;
        if plan.is_procedure && is_pooled && effects::commits(preparer, &tokens).await {
            let reason = "its procedure ends a transaction, which it cannot do behind a pooler";
            refusal = Some(ErrorKind::Invalid.because(reason));
        }
        let description = Description {
            columns: plan.statement.columns.iter().map(types::describe).collect(),
            destinations: plan.destinations.clone(),
            may_write: plan.effects == Effects::Writes,
            refusal,
        };
        Ok((plan, description))
    }

    /// This is called before the statement is sent, so that a refused statement changes nothing.
    pub fn validate(&self, request: &Request) -> Result<(), Failed> {
        let values = &request.values;
        let refused = |error| Failed::new(error, Cause::Stale);
        for destination in &self.destinations {
            destination
                .validate(&values[destination.placeholder])
                .map_err(refused)?;
        }
        json_path::check(&self.json_destinations, values, Dialect::Postgres).map_err(refused)?;
        for at in &self.row_counts {
            check_row_count(&values[*at]).map_err(refused)?;
        }
        if let Some(error) = self.unreadable.as_ref().filter(|_| request.max_bytes.is_some()) {
            return Err(refused(error.clone()));
        }
        let parameters = &self.statement.parameters;
        if parameters.len() != values.len() {
            let reason = "it has placeholders where PostgreSQL takes none";
            return Err(refused(ErrorKind::Invalid.because(reason)));
        }
        for (value, ty) in values.iter().zip(parameters) {
            if matches!(value, Value::Blob(_)) && !types::is_sent_as_bytes(ty) {
                return Err(refused(ErrorKind::Invalid.because(format!("a blob is no {ty}"))));
            }
        }
        Ok(())
    }

    /// Returns the reset that must follow the statement before another caller uses the connection.
    pub fn reset(&self, request: &Request) -> Reset {
        match self.effects {
            Effects::None | Effects::RowLocks => Reset::None,
            Effects::Writes if self.is_procedure || !request.may_write => Reset::Thorough,
            _ => Reset::Usual,
        }
    }

    /// Whether the statement needs an explicit transaction. Without one, the server commits before the rows are read or
    /// the assumptions are verified.
    pub fn may_be_refused_afterwards(&self, request: &Request) -> bool {
        let returns_rows = !self.statement.columns.is_empty() && request.max_bytes.is_some();
        let is_checked = returns_rows || !self.assumptions.is_empty();
        self.effects == Effects::Writes && !self.is_procedure && is_checked
    }

    fn arguments<'r>(&self, request: &'r Request) -> impl ExactSizeIterator<Item = Argument<'r>> {
        request.values.iter().enumerate().map(|(at, value)| Argument {
            value,
            is_compared_with_f32: self.compared_with_f32.contains(&at),
        })
    }

    /// Queues the statement. The assumptions are verified right behind it, and its locks keep them true until its
    /// transaction ends.
    pub fn queue(&self, client: &mut Client, request: &Request) -> Result<(), Failed> {
        client.queue_statement(&self.statement, self.arguments(request))?;
        (self.assumptions.iter()).try_for_each(|assumption| assumption.queue(client))
    }

    /// Reads the answers to what `queue` has sent. Without `max_bytes`, the rows are only counted.
    pub async fn read(&self, client: &mut Client, max_bytes: Option<usize>, policy: &Policy) -> Result<Table, Failed> {
        let mut table = Table::new(max_bytes, policy);
        table.set_heading(self.statement.heading.clone());
        let read = client.read_rows(&self.statement, &mut table, max_bytes.is_some()).await;
        if let Err(failed) = read {
            if failed.cause == Cause::Stale {
                client.forget(&self.statement.name);
            }
            return Err(failed);
        }
        for assumption in &self.assumptions {
            assumption.verify(client).await?;
        }
        Ok(table)
    }
}

/// Whether an error from explaining a statement would occur for real arguments too. The arguments were all null, which
/// a domain may refuse. A user who inherits no rights may get them with `set local role`.
async fn would_fail_with_any_arguments(preparer: &mut Preparer<'_>, failed: &Failed) -> bool {
    const MAY_SWITCH_ROLES: &str = "select exists (select from pg_catalog.pg_auth_members \
        where pg_has_role(roleid, 'member') and not pg_has_role(roleid, 'usage'))";
    match failed.code.as_ref() {
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            matches!(preparer.query_flags(MAY_SWITCH_ROLES).await, Ok([false]))
        }
        // A row security policy may read a setting that each transaction sets.
        Some(&SqlState::UNDEFINED_OBJECT) => false,
        Some(code) => ["0A", "42"].iter().any(|class| code.code().starts_with(class)),
        None => true,
    }
}
