//! Finds the provider of each import.

mod candidates;
mod choice;
mod compatibility;
mod host_import;
mod near_misses;
mod resources;
mod sharing;

use std::collections::HashMap;
use std::sync::Arc;

pub(super) use candidates::Candidates;
pub use compatibility::first_difference;
pub use host_import::HostImport;
pub use sharing::why_tenants_cannot_call;

use super::definitions::WireSettings;
use super::{Definition, Planned, interfaces};
use choice::InjectionPoint;
use host_import::Condition;
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::{Name, Port, World, host_provides};

/// A bean, and the export with which it provides an import.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Provider {
    pub bean: usize,
    pub port: usize,
}

#[derive(Debug, Clone)]
pub enum Wire {
    /// The sandbox implements it.
    Wasi,
    /// The context or a starter implements it. This is the interface's standard name.
    Context(&'static str),
    /// It has no functions, so it needs no provider. These beans define its resources.
    Types(Vec<usize>),
    Beans {
        /// There may be none if the import is optional, and any number with `all`.
        providers: Vec<Provider>,
        /// The providers that a look-up may choose. Beans of one component share the list, so it may include the
        /// importer.
        selectable: Arc<[Provider]>,
        is_lazy: bool,
    },
}

impl Wire {
    pub fn providers(&self) -> &[Provider] {
        match self {
            Self::Beans { providers, .. } => providers,
            _ => &[],
        }
    }

    pub fn is_lazy(&self) -> bool {
        matches!(self, Self::Beans { is_lazy: true, .. })
    }

    fn from_providers(providers: Vec<Provider>) -> Self {
        Self::Beans {
            providers,
            selectable: Arc::default(),
            is_lazy: false,
        }
    }
}

pub(super) struct Wirer<'a> {
    candidates: &'a Candidates<'a>,
    host_imports: &'a [HostImport],
    /// The wires of each body of each bean. An entry is `None` while it is being wired.
    wired: HashMap<(usize, usize), Option<Arc<[Wire]>>>,
    /// The selectable providers, by import and qualifier. A list for each bean would grow with the square of their
    /// number.
    selectable: HashMap<(*const Port, Option<String>), Arc<[Provider]>>,
}

impl<'a> Wirer<'a> {
    pub fn new(candidates: &'a Candidates<'a>, host_imports: &'a [HostImport]) -> Self {
        Self {
            candidates,
            host_imports,
            wired: HashMap::new(),
            selectable: HashMap::new(),
        }
    }

    pub fn definition(&self, bean: usize) -> &'a Definition {
        &self.candidates.definitions[bean]
    }

    pub fn plan(&mut self, bean: usize, problems: &mut Problems) -> Planned {
        let definition = self.definition(bean);
        problems.extend(unused_wire_keys(definition));
        let find = |name: &Located<String>, verb: &str| {
            self.candidates.named(name).ok_or_else(|| {
                let message = format!(
                    "`{}` {verb} `{}`, and there is no such bean",
                    definition.name, name.value
                );
                self.candidates
                    .no_such_bean(message, name)
                    .at(&name.place)
                    .at(&definition.place)
            })
        };
        let mut depends_on = Vec::new();
        let delegates = definition.introduced.iter().map(|(_, name)| name);
        for name in definition.settings.depends_on.iter().chain(delegates) {
            depends_on.extend(problems.capture(find(name, "depends on")));
        }
        let find_factory = |name| {
            let factory = find(name, "has the factory").map_err(|problem| {
                problem.note(format!(
                    "the built-in factories are {}",
                    quoted_list(&self.candidates.resolved.factories)
                ))
            })?;
            check_factory(definition, self.definition(factory))?;
            Ok(factory)
        };
        let factory = definition
            .factory_bean
            .as_ref()
            .and_then(|name| problems.capture(find_factory(name)));
        Planned {
            bean,
            wires: (0..definition.bodies.len())
                .filter_map(|body| self.wire_body(bean, body, problems))
                .collect(),
            depends_on,
            factory,
        }
    }

    fn wire_body(&mut self, bean: usize, body: usize, problems: &mut Problems) -> Option<Arc<[Wire]>> {
        if let Some(known) = self.wired.get(&(bean, body)) {
            return known.clone();
        }
        self.wired.insert((bean, body), None);
        let world = &self.definition(bean).bodies[body].binary.world;
        let mut wires = vec![Wire::Wasi; world.imports.len()];
        // An import comes after those whose resources it uses, and determines their provider, so it is wired first.
        for index in (0..wires.len()).rev() {
            let wire = self.wire_import(bean, world, index, &wires, problems);
            let wire = wire.map_err(|problem| problem.at(&self.definition(bean).place));
            wires[index] = problems.capture(wire).unwrap_or(Wire::from_providers(Vec::new()));
        }
        let wires: Arc<[Wire]> = wires.into();
        self.wired.insert((bean, body), Some(wires.clone()));
        Some(wires)
    }

    fn wire_import(
        &mut self,
        bean: usize,
        world: &'a World,
        index: usize,
        later: &[Wire],
        problems: &mut Problems,
    ) -> Result<Wire, Problem> {
        let definition = self.definition(bean);
        let port = &world.imports[index];
        let settings = definition.wire_settings(&port.name);
        if let Some(interface) = self.default_provider(bean, port) {
            return super::contract::check_port(&definition.name, port, false).map(|()| Wire::Context(interface));
        }
        if let Some(wire) = self.built_in(bean, port, settings.is_some()) {
            return Ok(wire);
        }
        if port.name.as_str().starts_with("wasmboot:") && !port.functions.is_empty() {
            // No bean could provide it either.
            super::contract::check_port(&definition.name, port, false)?;
        }
        let definers = self.definers(bean, world, index, later, problems)?;
        if port.functions.is_empty() {
            return Ok(Wire::Types(definers));
        }
        let defaults = Located::default();
        let point = InjectionPoint {
            candidates: self.candidates,
            bean,
            port,
            settings: settings.unwrap_or(&defaults),
        };
        let names_its_provider = point.settings.bean.is_some() || point.settings.qualifier.is_some();
        let providers = match self.follow_resources(&point, world, &definers)? {
            Some(providers) if !names_its_provider => providers,
            _ => point.choose()?,
        };
        resources::check_shared(&point, &providers, &definers)?;
        let has_concurrent_provider = providers
            .iter()
            .any(|provider| self.definition(provider.bean).world.is_concurrent);
        compatibility::check_can_cross(&definition.name, port, has_concurrent_provider)
            .map_err(|problem| problem.at(&point.settings.place))?;
        for provider in &providers {
            compatibility::check(&definition.name, port, self.definition(provider.bean), provider.port)?;
            sharing::check(&point, provider)?;
        }
        let can_look_up = world
            .imports
            .iter()
            .any(|port| port.name.is_compatible_with_str(interfaces::BEANS));
        let selectable = if can_look_up && point.settings.bean.is_none() {
            self.selectable_providers(&point)
        } else {
            Arc::default()
        };
        Ok(Wire::Beans {
            providers,
            selectable,
            is_lazy: point.settings.lazy,
        })
    }

    fn selectable_providers(&mut self, point: &InjectionPoint<'_>) -> Arc<[Provider]> {
        let key = (std::ptr::from_ref(point.port), point.settings.qualifier.clone());
        let find = || {
            point
                .qualified()
                .filter(|provider| point.is_compatible(provider))
                .collect()
        };
        self.selectable.entry(key).or_insert_with(find).clone()
    }

    /// Returns the host's interface for an import that a bean could provide, if none does.
    fn default_provider(&self, bean: usize, port: &Port) -> Option<&'static str> {
        let import = self
            .host_imports
            .iter()
            .find(|import| import.name == port.name.as_str())?;
        let Condition::UnlessProvided(interface) = import.condition else {
            return None;
        };
        let interface = Name::new(interface);
        let mut providers = self.candidates.exporting_by_default(&interface);
        let is_provided = providers.any(|provider| provider.bean != bean);
        let is_wired_explicitly = self.definition(bean).wire_settings(&interface).is_some();
        (!is_provided && !is_wired_explicitly).then_some(import.name)
    }

    /// Returns the host's implementation, unless a bean replaces it.
    fn built_in(&self, bean: usize, port: &Port, is_wired_explicitly: bool) -> Option<Wire> {
        let mut host_interface = interfaces::CONTEXT_IMPORTS
            .into_iter()
            .find(|name| port.name.is_compatible_with_str(name));
        for import in self
            .host_imports
            .iter()
            .filter(|import| port.name.is_compatible_with_str(import.name))
        {
            match import.condition {
                Condition::Always => host_interface = host_interface.or(Some(import.name)),
                Condition::OnlyFor(test) if test(self.definition(bean)) => return Some(Wire::Context(import.name)),
                Condition::OnlyFor(_) | Condition::UnlessProvided(_) => {}
            }
        }
        let wire = host_interface
            .map(Wire::Context)
            .or_else(|| host_provides(&port.name).then_some(Wire::Wasi))?;
        let others = self
            .candidates
            .exporting_by_default(&port.name)
            .filter(|provider| provider.bean != bean);
        let mut others = others.map(|provider| self.definition(provider.bean));
        let is_replaced = match port.name.unversioned() {
            // The other WASI interfaces are built on these resources, so they cannot be replaced.
            _ if !port.resources.is_empty() => false,
            _ if is_wired_explicitly => true,
            "wasi:logging/logging" | "wasmboot:context/messages" if !self.definition(bean).is_infrastructure() => {
                others.next().is_some()
            }
            // A provider of these configures other beans, or starts unnoticed as the dependency of an extension.
            "wasi:logging/logging" | "wasmboot:context/messages" | "wasi:config/store" => {
                others.any(Definition::is_infrastructure)
            }
            _ => false,
        };
        (!is_replaced).then_some(wire)
    }
}

fn check_factory(definition: &Definition, factory: &Definition) -> Result<(), Problem> {
    let needed = if definition.bodies.is_empty() {
        interfaces::FACTORY
    } else {
        interfaces::PRODUCT_FACTORY
    };
    if factory.exports(needed) {
        return Ok(());
    }
    let message = format!(
        "`{}` is the factory of `{}`, but does not export {needed}",
        factory.name, definition.name
    );
    Err(Problem::error("not-a-factory", message)
        .fix("a bean with `provides` needs a `factory`, and one with `sources` needs a `product-factory`"))
}

fn unused_wire_keys(definition: &Definition) -> Vec<Problem> {
    let imports = || definition.bodies.iter().flat_map(|body| &body.binary.world.imports);
    let wirable = || imports().filter(|port| port.resources.is_empty() || !host_provides(&port.name));
    let unused = |(key, wire): (&String, &Located<WireSettings>)| {
        if wirable().any(|port| port.name.matches(key)) {
            return None;
        }
        let from_beans = || {
            wirable()
                .filter(|port| !host_provides(&port.name))
                .map(|port| &port.name)
        };
        let near = nearest(
            key,
            from_beans().flat_map(|name| [name.as_str(), name.unversioned(), name.short()]),
        );
        let fix = match near {
            Some(near) => format!("did you mean \"{near}\"?"),
            None if imports().any(|port| port.name.matches(key)) => {
                "remove it; WASI's interfaces with resources always come from the host".to_owned()
            }
            None if from_beans().next().is_none() => {
                "remove it; a compiler leaves out an import that the code never calls".to_owned()
            }
            None => format!("remove it, or name one of its imports: {}", quoted_list(from_beans())),
        };
        let message = format!("`{}` has no import `{key}` to wire", definition.name);
        Some(Problem::error("unknown-import", message).at(&wire.place).fix(fix))
    };
    definition.wires().filter_map(unused).collect()
}
