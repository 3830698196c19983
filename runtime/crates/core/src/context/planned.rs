//! A planned bean: what the refresh collects for a bean, step by step, until it can wire it.
//!
//! Planning gives it its links, starters and aspects add advice, compiling adds its programs, and the post-processors
//! have the last word. Only the refresh holds it, so none of this needs a lock.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::application_scope::{Claim, Key};
use super::extensions::{Action, Advice, Chains, Guest, introduce};
use super::wired::{BodyWiring, Import, Link, Links, Substitute, WiredBean, Wiring};
use super::{Bean, BeanPostProcessor, Context, Extensions, Interceptor};
use crate::plan::{Body, Definition, Plan, Planned, Provider, Wire};
use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::Problems;
use wasmboot_config::environment::Order;
use wasmboot_sandbox::{FunctionId, Port, Program};

/// A bean that has been planned and cannot be called yet.
#[derive(Clone)]
pub(super) struct PlannedBean {
    pub bean: Arc<Bean>,
    pub wiring: Wiring,
    /// The advice around each function, in the order it was added.
    pub advice: Chains,
    /// What answers each function that no instance of the bean's own does.
    pub answers: BTreeMap<FunctionId, Arc<dyn Interceptor>>,
    pub programs: Vec<Arc<Program>>,
    pub watchers: Vec<Arc<dyn BeanPostProcessor>>,
    pub substitute: Option<Substitute>,
}

impl PlannedBean {
    pub fn advise(&mut self, function: FunctionId, advice: Advice) {
        self.advice.entry(function).or_default().push(advice);
    }

    /// Fixes what has been collected. From here on the bean can be called.
    pub fn wire(self) {
        let bean = self.bean.clone();
        bean.set_wired(self.into_wired());
    }

    /// Lets the bean be called as it stands, until it is wired.
    pub fn wire_provisionally(&self) {
        self.bean.set_provisional(self.clone().into_wired());
    }

    fn into_wired(self) -> WiredBean {
        let mut chains = self.advice;
        for chain in chains.values_mut() {
            // The sort is stable, so among advice of one order the earlier is the outer.
            chain.sort_by_key(|advice| advice.order);
        }
        for (function, interceptor) in self.answers {
            chains.entry(function).or_default().push(Advice {
                order: Order::Last,
                name: String::new(),
                action: Action::Intercept(interceptor),
            });
        }
        WiredBean {
            wiring: self.wiring,
            programs: Opaque::new(self.programs),
            chains,
            watchers: self.watchers,
            substitute: self.substitute,
        }
    }
}

impl Context {
    /// Adds the plan's beans that this context does not have yet, and returns them in the order they start.
    pub(super) fn add_beans(
        &mut self,
        plan: &Plan,
        extensions: &Extensions,
        problems: &mut Problems,
    ) -> Vec<PlannedBean> {
        let names: Arc<[Arc<str>]> = plan
            .definitions
            .iter()
            .map(|definition| definition.name.clone())
            .collect();
        let mut added = Vec::new();
        for planned in &plan.beans {
            let definition = &plan.definitions[planned.bean];
            if self.beans.contains_key(&definition.name) {
                continue;
            }
            let create = || Bean::new(definition.clone(), planned, names.clone(), self.shared.clone());
            let bean = match Key::of(definition, self.policy()) {
                Some(key) => {
                    let claim = Claim::new(key, create);
                    problems.capture(claim.check_same_sandbox(definition));
                    let bean = claim.bean.clone();
                    self.running.get_mut().claims.push(claim);
                    bean
                }
                None => create(),
            };
            self.beans.insert(definition.name.clone(), bean.clone());
            added.push((bean, planned));
        }

        // Every bean has an address by now, so links can be made in any order.
        let own_count = plan.definitions.len() - self.inherited.len();
        let own = names[..own_count].iter().map(|name| self.beans.get(name));
        let mut linker = Linker {
            beans: own.chain(self.inherited.iter().map(Some)).collect(),
            selectable: HashMap::new(),
            extensions,
            problems,
        };
        added
            .into_iter()
            .map(|(bean, planned)| linker.link_bean(bean, planned))
            .collect()
    }
}

/// Turns a plan's indices into links between beans.
struct Linker<'a> {
    /// The bean for each of the plan's definitions. An early round has only some of them.
    beans: Vec<Option<&'a Arc<Bean>>>,
    /// Importers that share a list of selectable providers in the plan also share its links.
    selectable: HashMap<*const [Provider], Arc<[Link]>>,
    extensions: &'a Extensions,
    problems: &'a mut Problems,
}

impl Linker<'_> {
    fn link_bean(&mut self, bean: Arc<Bean>, plan: &Planned) -> PlannedBean {
        let definition = bean.definition.clone();
        let bodies = definition.bodies.iter().zip(&plan.wires);
        let bodies = bodies
            .map(|(body, wires)| self.link_body(&definition, body, wires))
            .collect();
        let depends_on = plan.depends_on.iter().filter_map(|&index| self.beans[index]);
        let factory = plan.factory.and_then(|index| self.beans[index]);
        let mut planned = PlannedBean {
            bean,
            wiring: Wiring {
                bodies,
                depends_on: depends_on.map(Arc::downgrade).collect(),
                factory: factory.map(Arc::downgrade),
                delegates: Vec::new(),
            },
            advice: Chains::new(),
            answers: self.factory_answers(&definition, factory),
            programs: Vec::new(),
            watchers: Vec::new(),
            substitute: None,
        };
        for (port, name) in &definition.introduced {
            if let Some(delegate) = self.beans.iter().flatten().find(|bean| bean.definition.is_called(name)) {
                introduce(&mut planned, *port, delegate);
            }
        }
        planned
    }

    fn link_body(&mut self, definition: &Definition, body: &Body, wires: &[Wire]) -> BodyWiring {
        let world = &body.binary.world;
        let imports = world.imports.iter().zip(wires);
        let imports = imports.map(|(port, wire)| self.link_import(port, wire)).collect();
        let exports = (!Arc::ptr_eq(&definition.world, world)).then(|| {
            let with_counterpart = |id| Some((id, world.counterpart(&definition.world, id)?));
            definition
                .world
                .exported_functions()
                .filter_map(with_counterpart)
                .collect()
        });
        BodyWiring { imports, exports }
    }

    fn link_import(&mut self, port: &Port, wire: &Wire) -> Import {
        match wire {
            Wire::Wasi => Import::Wasi,
            Wire::Types(_) => Import::Types,
            Wire::Context(interface) => Import::Host(interface),
            Wire::Beans {
                providers,
                selectable,
                is_lazy,
            } => {
                let to_link = |provider: &Provider| link(port, self.beans[provider.bean]?, provider.port);
                let selectable = self
                    .selectable
                    .entry(Arc::as_ptr(selectable))
                    .or_insert_with(|| selectable.iter().filter_map(to_link).collect());
                Import::Beans {
                    links: Links {
                        wired: providers.iter().filter_map(to_link).collect(),
                        selectable: selectable.clone(),
                    },
                    is_lazy: *is_lazy,
                }
            }
        }
    }

    /// Asks the factory of a bean without a component for an interceptor for each function.
    fn factory_answers(
        &mut self,
        definition: &Definition,
        factory_bean: Option<&Arc<Bean>>,
    ) -> BTreeMap<FunctionId, Arc<dyn Interceptor>> {
        let mut answers = BTreeMap::new();
        if !definition.bodies.is_empty() {
            return answers;
        }
        let factory_name = definition.settings.factory.as_ref();
        let host_factory = factory_name.and_then(|name| self.extensions.factories.get(name.as_str()));
        for function in definition.world.exported_functions() {
            if definition.delegate_of(function).is_some() {
                continue;
            }
            if let Some(factory) = host_factory {
                match factory.implement(definition, function) {
                    Ok(answer) => _ = answers.insert(function, answer),
                    Err(problem) => self.problems.push(problem.at(&definition.place)),
                }
            } else if let Some(factory) = factory_bean {
                answers.insert(function, Guest::new(factory).into_factory());
            }
        }
        answers
    }
}

/// Links an import to the export at index `export` of a provider. Returns `None` if that lacks a function.
fn link(import: &Port, provider: &Arc<Bean>, export: usize) -> Option<Link> {
    let exported = &provider.definition.world.exports.get(export)?.functions;
    let find = |name: &String| {
        let function = exported.get_index_of(name)?;
        Some(FunctionId { port: export, function })
    };
    Some(Link {
        provider: Arc::downgrade(provider),
        functions: import.functions.keys().map(find).collect::<Option<_>>()?,
    })
}
