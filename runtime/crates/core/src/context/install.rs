//! Turns a plan into beans, and compiles them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, Mutex, Weak};

use super::bean::{BodyWiring, Import, Link, Links, Wiring};
use super::extensions::{Guest, introduce};
use super::{Bean, Compiling, Context, Extensions, lock};
use crate::plan::{Body, Definition, Plan, Planned, Provider, Scope, Wire};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::tenancy;
use wasmboot_sandbox::{FunctionId, Port, Program, Sandbox};

type Claims = HashMap<(Arc<str>, blake3::Hash), (Weak<Bean>, usize)>;

/// The beans of the application scope by name and component, with how many contexts have each.
static CLAIMS: LazyLock<Mutex<Claims>> = LazyLock::new(Mutex::default);

/// A context's share in a bean of the application scope.
pub(super) struct Claim(Arc<Bean>);

impl Claim {
    fn key(definition: &Definition) -> Option<(Arc<str>, blake3::Hash)> {
        let body = definition
            .bodies
            .first()
            .filter(|_| definition.scope == Scope::Application && tenancy::current().is_none())?;
        Some((definition.name.clone(), body.binary.digest))
    }

    /// Whether a context other than the one that asks, and that holds `own` claims, has the bean.
    pub fn is_held_elsewhere(bean: &Bean, own: usize) -> bool {
        let holders = Self::key(&bean.definition).and_then(|key| lock(&CLAIMS).get(&key).cloned());
        holders.is_some_and(|(held, count)| std::ptr::eq(held.as_ptr(), bean) && count > own)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = lock(&CLAIMS);
        if let Some(key) = Self::key(&self.0.definition)
            && let Some((_, count)) = claims.get_mut(&key)
        {
            *count -= 1;
            claims.retain(|_, (_, count)| *count > 0);
        }
    }
}

impl Context {
    /// Adds the planned beans that are not there yet, and gives them.
    pub(super) fn install(&mut self, plan: &Plan, extensions: &Extensions, problems: &mut Problems) -> Vec<Arc<Bean>> {
        let new: Vec<&Planned> = plan
            .beans
            .iter()
            .filter(|planned| !self.beans.contains_key(&plan.definitions[planned.bean].name))
            .collect();
        for planned in &new {
            let bean = self.new_bean(&plan.definitions[planned.bean], planned.bean);
            problems.keep(check_same_sandbox(&plan.definitions[planned.bean], &bean.definition));
            self.beans.insert(bean.definition.name.clone(), bean);
        }
        let own_count = plan.definitions.len() - self.inherited.len();
        let beans: Vec<Option<&Arc<Bean>>> = (plan.definitions[..own_count].iter())
            .map(|definition| self.beans.get(&definition.name))
            .chain(self.inherited.iter().map(Some))
            .collect();
        let mut linked = HashMap::new();
        let wired = new.into_iter().filter_map(|planned| {
            let bean = beans[planned.bean]?;
            _ = bean.wiring.set(wiring(
                planned,
                &bean.definition,
                &beans,
                &mut linked,
                extensions,
                problems,
            ));
            Some(bean.clone())
        });
        wired.collect()
    }

    fn new_bean(&mut self, definition: &Arc<Definition>, position: usize) -> Arc<Bean> {
        let new = || Bean::new(definition.clone(), position, self.shared.clone());
        let Some(key) = Claim::key(definition) else {
            return new();
        };
        let mut claims = lock(&CLAIMS);
        let (held, count) = claims.entry(key).or_default();
        let bean = held.upgrade().unwrap_or_else(new);
        (*held, *count) = (Arc::downgrade(&bean), *count + 1);
        self.running.get_mut().claims.push(Claim(bean.clone()));
        bean
    }

    /// Compiles and links the beans that are not yet, on a thread that may block if there is anything to wait for.
    pub(super) async fn compile(&self, beans: Vec<Arc<Bean>>) -> Problems {
        let of_tenant = self.shared.tenancy.as_ref();
        // Held, so that none has to be compiled after all.
        if let Some(_programs) = of_tenant.and_then(|_| linked_already(&self.sandbox, &beans)) {
            return compile(&self.sandbox, &beans);
        }
        let _marker = of_tenant.map(|tenancy| tenancy.parts.get_or(Compiling::default).begin());
        let sandbox = self.sandbox.clone();
        tenancy::run_blocking(move || compile(&sandbox, &beans)).await
    }
}

/// A bean that contexts share has one sandbox, so their manifests must agree on it.
fn check_same_sandbox(own: &Definition, shared: &Definition) -> Result<(), Problem> {
    let sandbox = |definition: &Definition| {
        let settings = &definition.settings;
        (
            definition.grants.describe(),
            Vec::from_iter(definition.grants.data_sources().map(str::to_owned)),
            Vec::from_iter(definition.grants.buckets().map(str::to_owned)),
            settings.allow.config.clone(),
            settings.limits,
            settings.role,
        )
    };
    if std::ptr::eq(own, shared) || sandbox(own) == sandbox(shared) {
        return Ok(());
    }
    let message = format!(
        "`{}` has the scope `application`, and another context has it with other grants, limits or role",
        own.name
    );
    Err(Problem::error("refused", message)
        .at(&own.place)
        .fix("define it alike in both, or give it another name or scope"))
}

fn wiring(
    planned: &Planned,
    definition: &Definition,
    beans: &[Option<&Arc<Bean>>],
    linked: &mut HashMap<*const [Provider], Arc<[Link]>>,
    extensions: &Extensions,
    problems: &mut Problems,
) -> Wiring {
    let link = |port: &Port, provider: &Provider| {
        let bean = beans[provider.bean]?;
        let export = &bean.definition.world.exports.get(provider.port)?.functions;
        let function = |name: &String| {
            Some(FunctionId {
                port: provider.port,
                function: export.get_index_of(name)?,
            })
        };
        Some(Link {
            provider: Arc::downgrade(bean),
            functions: port.functions.keys().map(function).collect::<Option<_>>()?,
        })
    };
    let mut import = |(port, wire): (&Port, &Wire)| match wire {
        Wire::Wasi => Import::Wasi,
        Wire::Types(_) => Import::Types,
        Wire::Context(interface) => Import::Context(interface),
        Wire::Beans {
            providers,
            selectable,
            is_lazy,
        } => {
            let to_link = |provider| link(port, provider);
            let selectable = linked
                .entry(Arc::as_ptr(selectable))
                .or_insert_with(|| selectable.iter().filter_map(to_link).collect());
            let links = Links {
                wired: providers.iter().filter_map(to_link).collect(),
                selectable: selectable.clone(),
            };
            Import::Beans {
                links,
                is_lazy: *is_lazy,
            }
        }
    };
    let bodies = definition
        .bodies
        .iter()
        .zip(&planned.wires)
        .map(|(body, wires)| BodyWiring {
            imports: body
                .binary
                .world
                .imports
                .iter()
                .zip(wires.iter())
                .map(&mut import)
                .collect(),
            exports: (!Arc::ptr_eq(&definition.world, &body.binary.world)).then(|| own_functions(definition, body)),
        });
    let factory = planned.factory.and_then(|factory| beans[factory]);
    let mut answers = BTreeMap::new();
    for function in definition
        .world
        .exported_functions()
        .filter(|function| definition.bodies.is_empty() && definition.delegate_of(*function).is_none())
    {
        let of_host = definition
            .settings
            .factory
            .as_ref()
            .and_then(|name| extensions.factories.get(name.as_str()));
        let answer = match of_host {
            Some(of_host) => problems.keep(
                of_host
                    .implement(definition, function)
                    .map_err(|problem| problem.at(&definition.place)),
            ),
            None => factory.map(|factory| Guest::new(factory).into_factory()),
        };
        answers.extend(answer.map(|answer| (function, answer)));
    }
    let mut wiring = Wiring {
        bodies: bodies.collect(),
        delegates: Vec::new(),
        depends_on: planned
            .depends_on
            .iter()
            .filter_map(|&bean| beans[bean])
            .map(Arc::downgrade)
            .collect(),
        factory: factory.map(Arc::downgrade),
        answers,
    };
    for (port, name) in &definition.introduced {
        if let Some(delegate) = beans.iter().flatten().find(|bean| bean.definition.is_called(name)) {
            introduce(&mut wiring, definition, *port, delegate);
        }
    }
    wiring
}

fn own_functions(definition: &Definition, body: &Body) -> HashMap<FunctionId, FunctionId> {
    let world = &definition.world;

    world
        .exported_functions()
        .filter_map(|id| Some((id, body.binary.world.counterpart(world, id)?)))
        .collect()
}

/// Each body, with whether each of its imports leaves the sandbox.
fn bodies(bean: &Bean) -> impl Iterator<Item = (&Body, Vec<bool>)> {
    let forwarded = |wiring: &BodyWiring| {
        wiring
            .imports
            .iter()
            .map(|import| !matches!(import, Import::Wasi))
            .collect()
    };
    bean.definition
        .bodies
        .iter()
        .zip(bean.wiring().bodies.iter().map(forwarded))
}

fn linked_already(sandbox: &Sandbox, beans: &[Arc<Bean>]) -> Option<Vec<Arc<Program>>> {
    let bodies = beans.iter().flat_map(|bean| bodies(bean));
    bodies
        .map(|(body, forwarded)| sandbox.linked(&body.binary, forwarded))
        .collect()
}

fn compile(sandbox: &Sandbox, beans: &[Arc<Bean>]) -> Problems {
    let mut problems = Problems::default();
    let beans: Vec<_> = beans
        .iter()
        .filter(|bean| bean.programs.get().is_none() && !bean.definition.bodies.is_empty())
        .collect();
    let binaries = beans
        .iter()
        .flat_map(|bean| bean.definition.bodies.iter().map(|body| (bean.name(), &*body.binary)));
    sandbox.compile(&binaries.collect::<Vec<_>>());

    for bean in beans {
        let programs = bodies(bean).map(|(body, forwarded)| {
            bean.definition.grants.check_world(&body.binary)?;
            match bean.definition.scope == Scope::Request && bean.shared.tenancy.is_none() {
                true => sandbox.link_for_requests(&body.binary, forwarded),
                false => sandbox.link(&body.binary, forwarded),
            }
        });
        let programs: Result<Vec<_>, Problem> = programs.collect();
        if let Some(programs) = problems.keep(programs.map_err(|problem| problem.at(&bean.definition.place))) {
            _ = bean.programs.set(programs);
        }
    }
    problems
}
