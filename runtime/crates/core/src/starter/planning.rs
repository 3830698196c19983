//! What a starter sees of the planned beans, and what it can add to them.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Starter;
use crate::context::{Bean, Function, Indicator, Interceptor, Round};
use wasmboot_config::environment::Order;

/// The argument of [`Starter::plan`]. Its `beans`, `context`, `is_last` and `problems` are those of [`Round`].
pub struct Planning<'p, 'a, S> {
    round: &'p mut Round<'a>,
    starter: PhantomData<S>,
}

impl<'p, 'a, S: Starter> Planning<'p, 'a, S> {
    pub(super) fn new(round: &'p mut Round<'a>) -> Self {
        Self {
            round,
            starter: PhantomData,
        }
    }

    /// The beans of this round, each with the starter's settings for it.
    pub fn beans(&self) -> impl Iterator<Item = (&'a Arc<Bean>, &'a S::BeanSettings)> + use<'a, S> {
        let beans = self.round.beans.iter();
        beans.map(|bean| (bean, bean.definition.bean_settings()))
    }

    /// Every exported function of this round's beans, with the starter's settings for it, or else their defaults.
    pub fn functions(&self) -> impl Iterator<Item = Function<'a, S::FunctionSettings>> + use<'a, S> {
        self.round.beans.iter().flat_map(Function::of_bean)
    }

    /// Returns a service of another starter.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.round.context.service()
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
        let order = Order::Ordered(order);
        self.round
            .advise(function.bean, function.id, order, name.into(), interceptor);
    }

    /// States that the advice at `order` returns at once and continues the call in another task. Observers then go
    /// inside it, where the work is done.
    pub fn mark_detached<T>(&mut self, function: Function<'_, T>, order: i32) {
        self.round.mark_detached(function.bean, function.id, order);
    }

    /// Puts an observer outside all advice of each function, except the callbacks that only wasmboot calls. Among
    /// observers, a lower `order` is further out. `observe` gets the function's name.
    pub fn observe_calls(&mut self, order: i32, observe: impl Fn(&Bean, String) -> Arc<dyn Interceptor>) {
        self.round.observe_calls(order, observe);
    }

    /// Adds a component to the application's health. A later check of the same name replaces it.
    pub fn health_check(&mut self, name: impl Into<String>, check: Arc<dyn Indicator>) {
        self.round.context.add_health_check(name.into(), check);
    }

    /// States that the application has work of its own, and so does not end when its runners have.
    pub fn keep_running(&mut self) {
        self.round.context.keep_running();
    }
}

impl<'a, S> Deref for Planning<'_, 'a, S> {
    type Target = Round<'a>;

    fn deref(&self) -> &Round<'a> {
        self.round
    }
}

impl<'a, S> DerefMut for Planning<'_, 'a, S> {
    fn deref_mut(&mut self) -> &mut Round<'a> {
        self.round
    }
}
