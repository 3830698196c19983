//! The list of an application's starters, and what they have declared.

use std::any::TypeId;
use std::sync::{Arc, OnceLock};

use wasmboot_config::diagnostics::Problem;

use super::declaration::{Declared, Instance};
use super::running::AnyStarter;
use super::{Configuring, Declaration, Setup, Starter};
use crate::application::{Contents, Settings};
use crate::plan::Schema;

/// One starter, twice: to downcast, and to drive.
pub(super) type Created = (Instance, Arc<dyn AnyStarter>);

/// What is needed of a starter's type.
#[derive(Clone, Copy)]
pub(super) struct Registration {
    pub name: &'static str,
    pub phase: i32,
    type_id: TypeId,
    declare: fn(&mut Schema) -> Declared,
    pub create: fn(&mut Setup<'_>) -> Option<Created>,
}

/// A set of starters. Clones share what is derived from it, so that each tenant's start does not derive it again.
#[derive(Clone, Default)]
pub struct Starters {
    /// Sorted by name, so that the order of registration cannot matter.
    registrations: Vec<Registration>,
    declared: Arc<OnceLock<(Arc<Schema>, Vec<Declared>)>>,
}

impl Starters {
    /// Adds a starter, unless it is there already.
    pub fn with<S: Starter>(mut self) -> Self {
        let registration = Registration {
            name: S::NAME,
            phase: S::PHASE,
            type_id: TypeId::of::<S>(),
            declare: |schema| Declaration::<S>::collect(schema),
            create: |setup| {
                let starter = S::new(setup.settings(), setup)?;
                Some((starter.clone(), starter))
            },
        };
        if self
            .registrations
            .iter()
            .all(|known| known.type_id != registration.type_id)
        {
            self.registrations.push(registration);
            self.registrations.sort_by_key(|known| known.name);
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

    fn check_names(&self) -> Result<(), Problem> {
        match self.registrations.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => {
                let message = format!("two starters are called `{}`", pair[0].name);
                Err(Problem::error("refused", message).fix("give yours another `NAME`"))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn configure(&self, settings: &mut Settings, configuring: &mut Configuring<'_>) -> Result<(), Problem> {
        self.check_names()?;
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
