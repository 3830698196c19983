//! The list of an application's starters, and what they have declared.

use std::sync::{Arc, OnceLock};

use wasmboot_config::diagnostics::Problem;

use super::declaration::{Declared, Instance};
use super::running::{Hooks, Running};
use super::{Configuring, Declaration, Setup, Starter};
use crate::application::{Contents, Settings};
use crate::context::Service;
use crate::plan::Schema;

/// A starter's type, without the type.
#[derive(Clone, Copy)]
pub(super) struct Registration {
    pub name: &'static str,
    pub phase: i32,
    declare: fn(&mut Schema) -> Declared,
    pub create: fn(&mut Setup<'_>) -> Option<(Instance, Arc<dyn Service>)>,
}

/// A set of starters. Clones share what is derived from it, so that each tenant's start does not derive it again.
#[derive(Clone, Default)]
pub struct Starters {
    /// Sorted by name, so that the order of registration cannot matter.
    registrations: Vec<Registration>,
    declared: Arc<OnceLock<(Arc<Schema>, Vec<Declared>)>>,
}

impl Starters {
    /// Adds a starter, in place of any other of its name.
    pub fn with<S: Starter>(mut self) -> Self {
        let registration = Registration {
            name: S::NAME,
            phase: S::PHASE,
            declare: |schema| Declaration::<S>::collect(schema),
            create: |setup| {
                let starter = S::new(setup.settings(), setup)?;
                let hooks: Hooks = std::mem::take(&mut setup.hooks);
                Some((starter.clone(), Arc::new(Running::new(starter, hooks))))
            },
        };
        match self.registrations.binary_search_by_key(&S::NAME, |known| known.name) {
            Ok(index) => self.registrations[index] = registration,
            Err(index) => self.registrations.insert(index, registration),
        }
        self.declared = Arc::default();
        self
    }

    fn declared(&self) -> &(Arc<Schema>, Vec<Declared>) {
        self.declared.get_or_init(|| {
            let mut schema = Schema::default();
            Settings::declare(&mut schema);
            let declared = self.registrations.iter().map(|starter| (starter.declare)(&mut schema));
            let declared = declared.collect();
            (Arc::new(schema), declared)
        })
    }

    /// All keys that the core and these starters claim.
    pub fn schema(&self) -> &Arc<Schema> {
        &self.declared().0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Registration, &Declared)> {
        self.registrations.iter().zip(&self.declared().1)
    }

    pub(crate) fn configure(&self, settings: &mut Settings, configuring: &mut Configuring<'_>) -> Result<(), Problem> {
        for configure in self.iter().flat_map(|(_, declared)| &declared.configure) {
            configure(settings, configuring)?;
        }
        Ok(())
    }

    pub(crate) fn package(&self, settings: &Settings, contents: &mut Contents) {
        for package in self.iter().flat_map(|(_, declared)| &declared.package) {
            package(settings, contents);
        }
    }
}
