//! Built-in features that put advice around functions, or run beside the beans.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::Instant;

use super::{Indicators, Reading, Replication};
use crate::context::{Bean, Context, Interceptor};
use crate::plan::{FunctionSettings, SettingsType};
use wasmboot_config::diagnostics::{Problem, Problems, quoted_list};
use wasmboot_config::environment::{Located, Order};
use wasmboot_sandbox::{FunctionId, Signature, Type, is_same_name};

#[async_trait]
pub trait Service: Send + Sync {
    /// Sees each bean once. The extensions and what they need come first, in rounds of their own.
    fn plan(&self, _round: &mut Round<'_>) {}

    /// Gets ready what the beans that have been planned so far need, before they start.
    async fn open(&self, _occasion: Occasion, _problems: &mut Problems) {}

    /// The refresh is over, or a stopped context starts again.
    fn start(&self, _context: &Context) {}

    /// Starts no more work by itself, and lets what is under way finish until the deadline.
    async fn stop(&self, _deadline: Option<Instant>) {}

    /// The beans are about to be destroyed, so it drops what it has not done.
    async fn end(&self) {}

    /// The beans have been destroyed.
    async fn close(&self) {}

    /// Whether the application has work to do for as long as it runs.
    fn keeps_running(&self) -> bool {
        false
    }

    fn written_files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    fn measure(&self, _readings: &mut Vec<Reading>) {}

    /// Once all beans are planned.
    fn indicators(&self) -> Indicators {
        Vec::new()
    }

    fn replicate(&self, _context: &Context, _replication: &mut Replication) {}

    fn describe(&self, context: &Context, description: &mut crate::starter::Description) {
        let mut replication = Replication::default();
        self.replicate(context, &mut replication);
        description.has_shared_store |= replication.is_possible;
        description.unshared_state.extend(replication.local);
        description.written_files.extend(self.written_files());
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// Only the extensions and what they need are about to start.
    Extensions,
    /// Nothing is about to start, and nothing may be changed.
    Check,
    Start,
}

/// Where the built-in advice stands among aspects, outermost first.
#[derive(Clone, Copy)]
pub enum Position {
    Trace = i32::MIN as isize,
    Metrics,
    Roles = 100,
    Async = 200,
    Log = 300,
    Retry = 400,
    Cache = 500,
    Transaction = 600,
}

impl From<Position> for Order {
    fn from(position: Position) -> Self {
        match position {
            Position::Trace | Position::Metrics => Self::Priority(position as i32),
            _ => Self::Ordered(position as i32),
        }
    }
}

/// One link in a function's chain.
#[derive(Clone)]
pub struct Advice {
    pub order: Order,
    /// For `wasmboot check`. It is empty for what only watches.
    pub name: String,
    pub interceptor: Arc<dyn Interceptor>,
}

/// Each call looks its function up, and comparing a few numbers is quicker than hashing them.
pub(in crate::context) type Chains = BTreeMap<FunctionId, Vec<Advice>>;

/// The beans that have just been planned.
pub struct Round<'a> {
    pub context: &'a Context,
    pub beans: &'a [Arc<Bean>],
    pub is_last: bool,
    pub problems: &'a mut Problems,
    chains: HashMap<usize, Chains>,
    /// The order of the advice that continues a function's calls in another task.
    detached: HashMap<(usize, FunctionId), i32>,
    observers: Vec<(&'a Bean, FunctionId, i32, Arc<dyn Interceptor>)>,
}

/// A function with its settings.
pub struct Function<'a, T = FunctionSettings> {
    pub bean: &'a Arc<Bean>,
    pub id: FunctionId,
    pub settings: &'a T,
}

impl<T> Clone for Function<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Function<'_, T> {}

impl<'a, T: SettingsType> Function<'a, T> {
    /// Returns every exported function of a bean, with its settings of this type.
    pub fn of_bean(bean: &'a Arc<Bean>) -> impl Iterator<Item = Self> {
        let functions = bean.definition.world.exported_functions();
        functions.map(move |id| Self {
            bean,
            id,
            settings: bean.definition.function_settings(id),
        })
    }
}

impl<'a> Function<'a> {
    /// Those of a bean that have any settings.
    pub fn all_of(bean: &'a Arc<Bean>) -> impl Iterator<Item = Self> {
        let functions = bean.definition.world.exported_functions();
        functions.filter_map(move |id| {
            Some(Self {
                bean,
                id,
                settings: bean.definition.functions.get(&id)?,
            })
        })
    }
}

impl<'a, T> Function<'a, T> {
    /// Returns the settings of this type in each rule of `app.advice` that matches it.
    pub fn rules<R: SettingsType>(self) -> impl Iterator<Item = &'a R> + use<'a, R, T> {
        self.bean.definition.rule_settings(self.id)
    }

    /// Whether it is a callback that only wasmboot calls. What a bean sets for all its functions does not apply to those.
    pub fn is_callback(self) -> bool {
        self.bean.definition.world.exports[self.id.port].is_plumbing()
    }

    pub fn name(self) -> &'a str {
        self.bean.definition.world.exported(self.id).0
    }

    pub fn signature(self) -> &'a Signature {
        self.bean.signature(self.id)
    }

    pub fn check_error_case(self, typed: &Located<String>) -> Result<(), Problem> {
        let cases = self.signature().error_cases();
        cases
            .iter()
            .any(|case| is_same_name(case, typed))
            .then_some(())
            .ok_or_else(|| {
                let fix = if cases.is_empty() {
                    "make its error a variant or an enum".to_owned()
                } else {
                    format!("name one of {}", quoted_list(&cases))
                };
                Problem::error(
                    "invalid-value",
                    format!("the error of {self} has no case `{}`", typed.value),
                )
                .at(&typed.place)
                .fix(fix)
            })
    }

    /// For advice that keeps or repeats a call's values.
    pub fn refuse_handles(self, key: &str) -> Result<(), Problem> {
        let signature = self.signature();
        let has_streams = signature
            .types()
            .flat_map(|ty| ty.all())
            .any(|ty| matches!(ty, Type::Concurrent(_)));
        match signature.handles().is_empty() && !has_streams {
            true => Ok(()),
            false => Err(Problem::error(
                "unsupported",
                format!("{self} has `{key}`, but passes resources or streams, which can be passed only once"),
            )
            .fix(format!("put `{key}` on a function of plain values"))),
        }
    }
}

impl<T> std::fmt::Display for Function<'_, T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "`{}` of `{}`", self.name(), self.bean.name())
    }
}

impl<'a> Round<'a> {
    /// Has the starters plan. Returns their advice for each bean's identity, in the order it was added.
    pub(in crate::context) fn run(
        context: &'a Context,
        beans: &'a [Arc<Bean>],
        is_last: bool,
        problems: &'a mut Problems,
    ) -> HashMap<usize, Chains> {
        let mut round = Self {
            context,
            beans,
            is_last,
            problems,
            chains: HashMap::new(),
            detached: HashMap::new(),
            observers: Vec::new(),
        };
        context.services.iter().for_each(|service| service.plan(&mut round));
        round.place_observers();
        round.chains
    }

    pub fn functions(&self) -> impl Iterator<Item = Function<'a>> + use<'a> {
        self.beans.iter().flat_map(Function::all_of)
    }

    /// Among advice of one order, the earlier is the outer.
    pub fn advise(
        &mut self,
        bean: &Bean,
        function: FunctionId,
        order: impl Into<Order>,
        name: String,
        interceptor: Arc<dyn Interceptor>,
    ) {
        let chain = self
            .chains
            .entry(bean.identity())
            .or_default()
            .entry(function)
            .or_default();
        chain.push(Advice {
            order: order.into(),
            name,
            interceptor,
        });
    }

    pub(crate) fn mark_detached(&mut self, bean: &Bean, function: FunctionId, order: i32) {
        self.detached.insert((bean.identity(), function), order);
    }

    fn place_observers(&mut self) {
        let mut observers = std::mem::take(&mut self.observers);
        observers.sort_by_key(|(_, _, order, _)| *order);
        for (bean, function, _, interceptor) in observers {
            let order = match self.detached.get(&(bean.identity(), function)) {
                Some(order) => Order::Ordered(order.saturating_add(1)),
                None => Order::Priority(i32::MIN),
            };
            self.advise(bean, function, order, String::new(), interceptor);
        }
    }

    pub fn watch_calls(&mut self, position: Position, watch: impl Fn(&Bean, String) -> Arc<dyn Interceptor>) {
        for function in self.functions().filter(|function| *function.settings.asynchronous) {
            self.mark_detached(function.bean, function.id, Position::Async as i32);
        }
        self.observe_calls(position as i32, watch);
    }

    pub(crate) fn observe_calls(&mut self, order: i32, observe: impl Fn(&Bean, String) -> Arc<dyn Interceptor>) {
        for bean in self.beans {
            let world = &bean.definition.world;
            let is_plumbing = |id: &FunctionId| {
                ["wasmboot:extension/", "wasmboot:bean/", "wasmboot:actuator/"]
                    .iter()
                    .any(|package| world.exports[id.port].name.as_str().starts_with(package))
            };
            let functions: Vec<_> = world.exported_functions().filter(|id| !is_plumbing(id)).collect();
            for &id in &functions {
                let name = world.exported(id).0;
                let is_ambiguous = functions
                    .iter()
                    .any(|other| *other != id && world.exported(*other).0 == name);
                let name = if is_ambiguous {
                    format!("{}#{name}", world.exports[id.port].name)
                } else {
                    name.to_owned()
                };
                self.observers.push((bean, id, order, observe(bean, name)));
            }
        }
    }

    /// Keeps a problem, which is the bean's unless it has a place.
    pub fn keep<T>(&mut self, bean: &Bean, outcome: Result<T, Problem>) -> Option<T> {
        self.problems
            .keep(outcome.map_err(|problem| problem.at(&bean.definition.place)))
    }
}
