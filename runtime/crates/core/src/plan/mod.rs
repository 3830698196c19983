//! Planning: it reads definitions, decides conditions, wires imports and sorts beans. Only `definitions` reads files,
//! and no guest runs here.

mod conditions;
mod contract;
mod definitions;
#[cfg(test)]
mod fuzz;
mod order;
mod pointcut;
mod wiring;

use std::sync::Arc;

pub use conditions::Verdict;
pub use conditions::{EXPRESSIONS, Expression, Outcome};
pub use contract::interfaces;
pub use definitions::StarterSettings;
pub use definitions::{BeanDefinition, Definitions};
pub use definitions::{
    BeanSettings, Body, Change, Definition, FunctionSettings, ListenSettings, Registry, ResolveOptions, Resolved,
    ScanSettings, Scope, SourceBuilder, SourceRequest, Weaving, advice, compile_globs, find_function,
};
pub use definitions::{FunctionLint, FunctionTest, Schema, SettingsType, Tables, json_schema_of, merge_schemas};
pub use pointcut::{Pointcut, Pointcuts};
pub use wiring::{HostImport, Provider, Wire, first_difference, why_tenants_cannot_call};

use wasmboot_config::diagnostics::Problems;
use wiring::{Candidates, Wirer};

/// The wired and sorted beans of a set of definitions.
#[derive(Default)]
pub struct Plan {
    /// The context's own beans, then those that its parent shares. Everything else is an index here.
    pub definitions: Vec<Arc<Definition>>,
    /// The planned beans in the order they start.
    pub beans: Vec<Planned>,
}

/// One wired bean.
pub struct Planned {
    pub bean: usize,
    /// The wire of each import, for each of its bodies.
    pub wires: Vec<Arc<[Wire]>>,
    pub depends_on: Vec<usize>,
    /// Its factory, if that is a bean.
    pub factory: Option<usize>,
}

/// What to plan.
pub struct Request<'a> {
    pub resolved: &'a Resolved,
    pub inherited: &'a [Arc<Definition>],
    pub allows_cycles: bool,
    /// The interfaces that starters implement.
    pub host_imports: &'a [HostImport],
    /// The beans to plan, with all that they need, in the order to start them.
    pub roots: &'a [usize],
}

impl Plan {
    pub fn new(request: &Request<'_>, problems: &mut Problems) -> Self {
        let own = &request.resolved.definitions;
        let definitions: Vec<_> = own.iter().chain(request.inherited).cloned().collect();
        let candidates = Candidates::new(&definitions, request.resolved, problems);
        let mut wirer = Wirer::new(&candidates, request.host_imports);
        let beans = order::sort(&mut wirer, request, problems);
        for planned in &beans {
            let definition = &definitions[planned.bean];
            contract::check(definition, &request.resolved.schema, problems);
        }
        Self { beans, definitions }
    }
}

impl Planned {
    /// The beans that its imports are wired to.
    pub fn providers(&self) -> impl Iterator<Item = usize> {
        let wires = self.wires.iter().flat_map(|wires| wires.iter());
        let providers = wires.flat_map(|wire| wire.providers());
        providers.map(|provider| provider.bean)
    }
}
