//! Looking up beans at run time: `wasmboot:context/beans` points an import at another provider for one call.

use std::sync::Arc;

use super::{Failure, Frame};
use crate::context::Bean;
use crate::context::instances::Slot;
use crate::context::wired::{Import, Link, Links};

/// The provider that a guest has chosen for one of its imports.
#[derive(Clone)]
pub(super) struct Selection {
    port: usize,
    /// An index into the import's [`Links`].
    pub link: usize,
    /// The instance that the look-up has created, if the provider is a prototype.
    pub prototype: Option<Arc<Slot>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum LookupError {
    #[error("it imports no `{0}` from other beans")]
    NoSuchImport(String),
    #[error("`{bean}` is not among the beans that may provide `{import}`")]
    NotAProvider { bean: String, import: String },
    #[error("`{0}` is not wired to any bean")]
    NotWired(String),
    #[error("`{0}` is not a prototype, so it takes no configuration here")]
    NotAPrototype(String),
    #[error(transparent)]
    Creation(#[from] Failure),
}

impl Frame {
    pub(super) fn selection(&self, port: usize) -> Option<Selection> {
        let selections = self.selections.get()?.lock();
        selections.iter().find(|selection| selection.port == port).cloned()
    }

    /// Returns the names of the beans that an import is wired to.
    pub(super) fn provider_names(&self, import: &str) -> Result<Vec<String>, LookupError> {
        let (_, links) = self.find_import(import)?;
        let providers = links.wired.iter().filter_map(|link| link.provider.upgrade());
        Ok(providers.map(|provider| provider.name().to_owned()).collect())
    }

    /// Points an import at the bean `name`, or back at its default. A prototype gets a new instance with `config`.
    pub(super) async fn select(
        self: &Arc<Self>,
        import: &str,
        name: Option<&str>,
        config: Vec<(String, String)>,
    ) -> Result<(), LookupError> {
        let (port, links) = self.find_import(import)?;
        let Some((link, provider)) = self.find_provider(links, name) else {
            let import = import.to_owned();
            return Err(match name.map(str::to_owned) {
                Some(bean) => LookupError::NotAProvider { bean, import },
                None => LookupError::NotWired(import),
            });
        };
        let is_prototype = provider.is_prototype_for(&self.bean);
        if !is_prototype && !config.is_empty() {
            return Err(LookupError::NotAPrototype(provider.name().to_owned()));
        }

        let caller = self.as_caller();
        let selections = self.selections.get_or_init(Default::default);
        let previous = selections.lock().extract_if(.., |other| other.port == port).next();
        if let Some(slot) = previous.and_then(|previous| previous.prototype) {
            slot.destroy_if_unused(&caller).await;
        }
        let mut prototype = None;
        if is_prototype {
            let slot = Slot::owned_by(&caller, &provider, config)?;
            if let Err(failure) = slot.create_instance(&provider, &caller).await {
                slot.disown(&caller);
                return Err(failure.into());
            }
            prototype = Some(slot);
        }
        selections.lock().push(Selection { port, link, prototype });
        Ok(())
    }

    fn find_import(&self, name: &str) -> Result<(usize, &Links), LookupError> {
        for (index, (port, import)) in self.imports().enumerate() {
            if let Import::Beans { links, .. } = import
                && port.name.matches(name)
            {
                return Ok((index, links));
            }
        }
        Err(LookupError::NoSuchImport(name.to_owned()))
    }

    fn find_provider(&self, links: &Links, name: Option<&str>) -> Option<(usize, Arc<Bean>)> {
        let index = match name {
            Some(name) => links
                .iter()
                .position(|link| !link.leads_to(&self.bean) && is_selected_by(link, name, links))?,
            None => links.default_index()?,
        };
        Some((index, links[index].provider.upgrade()?.or_substitute(Some(&self.bean))))
    }
}

/// Matches by name or alias. `&name` selects the factory of `name`, if `name` is a provider too.
fn is_selected_by(link: &Link, name: &str, all: &Links) -> bool {
    let is_named = |link: &Link, name: &str| {
        let provider = link.provider.upgrade();
        provider.is_some_and(|provider| provider.definition.is_called(name))
    };
    let Some(product) = name.strip_prefix('&') else {
        return is_named(link, name);
    };
    let product = all.iter().find(|link| is_named(link, product));
    let factory = product.and_then(|link| link.provider.upgrade()?.factory());
    factory.is_some_and(|factory| is_named(link, factory.name()))
}
