//! Optional imports, imports with many providers, and look-up by name.

use crate::Result;
use crate::host::wasmboot::context::beans;

/// One of the bean's imports. [`bindings!`](crate::bindings) makes one in each import's module.
///
/// ```
/// use wasmboot_sdk::prelude::*;
///
/// bindings!(inline = "
///     package demo:app;
///     interface gateway { fee: func(cents: u64) -> u64; }
///     interface coupons { discount: func() -> u64; }
///     interface prices { cheapest: func(cents: u64) -> option<u64>; }
///     world prices-bean { import gateway; import coupons; export prices; }
/// ");
///
/// struct Prices;
///
/// #[bean(wire(gateway(all), coupons(optional)))]
/// impl prices::Guest for Prices {
///     fn cheapest(cents: u64) -> Option<u64> {
///         let fee = gateway::IMPORT.all().map(|_bean| gateway::fee(cents)).min()?;
///         let discount = coupons::IMPORT.is_wired().then(coupons::discount);
///         Some(cents + fee - discount.unwrap_or(0))
///     }
/// }
/// # fn main() {}
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Import(&'static str);

impl Import {
    /// The import of this name, as in `wire`: `shop:pay/gateway`, or just `gateway`.
    pub const fn named(name: &'static str) -> Self {
        Self(name)
    }

    /// Whether an `optional` import has a provider.
    pub fn is_wired(self) -> bool {
        !self.providers().is_empty()
    }

    /// The names of the beans that it is wired to, in their order.
    pub fn providers(self) -> Vec<String> {
        beans::providers(self.0)
    }

    /// Iterates over the providers of an import with `all`. Calls of the import go to the bean whose name the iterator
    /// returned last, so make them before you advance it.
    ///
    /// It panics at a prototype that cannot be made.
    pub fn all(self) -> impl Iterator<Item = String> {
        let selection = Selection(self);
        self.providers().into_iter().inspect(move |name| selection.choose(name))
    }

    /// Looks a bean up by its name or alias, and sends the import's calls in `calls` to it.
    pub fn with<T>(self, bean: &str, calls: impl FnOnce() -> T) -> Result<T> {
        self.with_config(bean, &[], calls)
    }

    /// As [`with`](Self::with), for a prototype, which is made afresh with these values over its configuration.
    pub fn with_config<T>(self, bean: &str, config: &[(&str, &str)], calls: impl FnOnce() -> T) -> Result<T> {
        let config: Vec<_> = config
            .iter()
            .map(|&(key, value)| (key.to_owned(), value.to_owned()))
            .collect();
        beans::select(self.0, Some(bean), &config)?;
        let _selection = Selection(self);
        Ok(calls())
    }
}

/// When it is dropped, this points the import back at the bean that it is wired to.
struct Selection(Import);

impl Selection {
    fn choose(&self, bean: &str) {
        beans::select(self.0.0, Some(bean), &[]).unwrap_or_else(|error| panic!("{error}"));
    }
}

impl Drop for Selection {
    fn drop(&mut self) {
        _ = beans::select(self.0.0, None, &[]);
    }
}
