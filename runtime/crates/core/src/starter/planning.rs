//! What a starter sees of the planned beans, and what it can add to them.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Order;
use wasmboot_sandbox::{FunctionId, World};

use super::Starter;
use crate::context::{Action, Advice, Bean, CallTimer, Chains, Context, Function, HealthIndicator, Interceptor};

/// The packages whose functions only wasmboot calls, and which are therefore not observed.
const UNOBSERVED_PACKAGES: [&str; 3] = ["wasmboot:extension/", "wasmboot:bean/", "wasmboot:actuator/"];

/// The beans that have just been planned.
#[derive(Clone, Copy)]
pub(crate) struct Round<'a> {
    pub context: &'a Context,
    pub beans: &'a [Arc<Bean>],
    pub is_last: bool,
}

/// A bean's identity, and one of its functions.
type Target = (usize, FunctionId);

/// The advice that all starters have added in one round.
#[derive(Default)]
pub(crate) struct PlannedAdvice {
    chains: HashMap<usize, Chains>,
    /// The order of the advice that continues a function's calls in another task.
    detached: HashMap<Target, i32>,
    observers: Vec<(Target, i32, Action)>,
}

impl PlannedAdvice {
    fn add(&mut self, (bean, function): Target, order: Order, name: String, action: Action) {
        let chain = self.chains.entry(bean).or_default().entry(function).or_default();
        chain.push(Advice { order, name, action });
    }

    pub(super) fn place_observers(&mut self) {
        let mut observers = std::mem::take(&mut self.observers);
        observers.sort_by_key(|(_, order, _)| *order);
        for (target, _, action) in observers {
            let order = match self.detached.get(&target) {
                Some(order) => Order::Ordered(order.saturating_add(1)),
                None => Order::Priority(i32::MIN),
            };
            self.add(target, order, String::new(), action);
        }
    }

    /// Returns a bean's advice, in the order it was added.
    pub fn take(&mut self, bean: &Bean) -> Chains {
        self.chains.remove(&bean.identity()).unwrap_or_default()
    }
}

/// The argument of [`Starter::plan`].
pub struct Planning<'a, S> {
    /// The application, with the beans of all rounds so far.
    pub context: &'a Context,
    /// The beans of this round.
    pub beans: &'a [Arc<Bean>],
    /// Whether all beans are planned with this round.
    pub is_last: bool,
    /// An error here stops the start, once all starters have planned.
    pub problems: &'a mut Problems,
    advice: &'a mut PlannedAdvice,
    starter: PhantomData<S>,
}

impl<'a, S: Starter> Planning<'a, S> {
    pub(super) fn new(round: Round<'a>, problems: &'a mut Problems, advice: &'a mut PlannedAdvice) -> Self {
        Self {
            context: round.context,
            beans: round.beans,
            is_last: round.is_last,
            problems,
            advice,
            starter: PhantomData,
        }
    }

    /// Returns the beans of this round, each with the starter's settings for it.
    pub fn beans(&self) -> impl Iterator<Item = (&'a Arc<Bean>, &'a S::BeanSettings)> + use<'a, S> {
        self.beans.iter().map(|bean| (bean, bean.definition.bean_settings()))
    }

    /// Returns every exported function of this round's beans, with the starter's settings for it or their defaults.
    pub fn functions(&self) -> impl Iterator<Item = Function<'a, S::FunctionSettings>> + use<'a, S> {
        self.beans.iter().flat_map(Function::of_bean)
    }

    /// Returns a service of another starter. Unlike [`InstanceConfig::service`](super::Setup::service), this orders nothing.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.context.service()
    }

    /// Reports the problem of a result, at the bean's definition unless it has a place, and returns the value otherwise.
    pub fn ok_or_report<T>(&mut self, bean: &Bean, result: Result<T, Problem>) -> Option<T> {
        let placed = result.map_err(|problem| problem.at(&bean.definition.place));
        self.problems.capture(placed)
    }

    /// Puts advice around a function. A lower `order` is further out, on the scale of aspects' `order`. `name` is what
    /// `wasmboot check` shows.
    pub fn advise<T>(
        &mut self,
        function: Function<'_, T>,
        order: i32,
        name: impl Into<String>,
        interceptor: Arc<dyn Interceptor>,
    ) {
        let target = (function.bean.identity(), function.id);
        self.advice.add(
            target,
            Order::Ordered(order),
            name.into(),
            Action::Intercept(interceptor),
        );
    }

    /// Like [`advise`](Self::advise), for advice that returns at once and continues the call in another task. Observers
    /// go inside such advice, where the work is done.
    pub fn advise_detached<T>(
        &mut self,
        function: Function<'_, T>,
        order: i32,
        name: impl Into<String>,
        interceptor: Arc<dyn Interceptor>,
    ) {
        self.advise(function, order, name, interceptor);
        let target = (function.bean.identity(), function.id);
        self.advice.detached.insert(target, order);
    }

    /// Puts an observer outside all advice of each function, except the callbacks that only wasmboot calls. Among
    /// observers, a lower `order` is further out. `observe` gets a name that is unique among the bean's functions.
    pub fn observe_calls(&mut self, order: i32, observe: impl Fn(&Bean, String) -> Arc<dyn Interceptor>) {
        self.add_observers(order, |bean, name| Action::Intercept(observe(bean, name)));
    }

    /// Like [`observe_calls`](Self::observe_calls), for the one observer that needs only each call's time and outcome.
    #[doc(hidden)]
    pub fn time_calls(&mut self, order: i32, timer: impl Fn(&Bean, String) -> Arc<dyn CallTimer>) {
        self.add_observers(order, |bean, name| Action::Time(timer(bean, name)));
    }

    fn add_observers(&mut self, order: i32, observe: impl Fn(&Bean, String) -> Action) {
        for bean in self.beans {
            for (function, name) in observed_functions(&bean.definition.world) {
                let target = (bean.identity(), function);
                self.advice.observers.push((target, order, observe(bean, name)));
            }
        }
    }

    /// Adds a component to the application's health. A later check of the same name replaces it.
    pub fn health_check(&mut self, name: impl Into<String>, check: Arc<dyn HealthIndicator>) {
        self.context.starters.health_checks.lock().insert(name.into(), check);
    }

    /// States that the application has work of its own, and so does not end when its runners have.
    pub fn keep_running(&mut self) {
        self.context.starters.has_own_work.store(true, Ordering::Relaxed);
    }
}

/// A name has its interface before it only where two functions share it.
fn observed_functions(world: &World) -> Vec<(FunctionId, String)> {
    let interface = |function: FunctionId| world.exports[function.port].name.as_str();
    let name = |function: FunctionId| world.exported(function).0;
    let is_observed = |function: &FunctionId| {
        let mut packages = UNOBSERVED_PACKAGES.iter();
        !packages.any(|package| interface(*function).starts_with(package))
    };
    let functions: Vec<_> = world.exported_functions().filter(is_observed).collect();
    let label = |&function: &FunctionId| {
        let mut others = functions.iter().filter(|other| **other != function);
        if others.any(|other| name(*other) == name(function)) {
            (function, format!("{}#{}", interface(function), name(function)))
        } else {
            (function, name(function).to_owned())
        }
    };
    functions.iter().map(label).collect()
}
