//! Works out the exports of a bean that has a factory.

use std::sync::Arc;

use super::{Body, Definition};
use crate::plan::first_difference;
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_sandbox::{Port, World, host_provides};

/// Returns the exports for `provides`: each interface with every function that any bean imports from it.
pub(super) fn imported_exports(definition: &Definition, all: &[Definition], problems: &mut Problems) -> World {
    let imports = || {
        all.iter()
            .flat_map(|other| &other.bodies)
            .flat_map(|body| &body.binary.world.imports)
    };
    let mut world = World::default();
    for name in &definition.settings.provides {
        let before = world.exports.len();
        for import in imports().filter(|import| import.name.matches(name)) {
            add_functions(&mut world.exports, import);
        }
        let subject = format!("`{}` provides {}", definition.name, name.value);
        if world.exports.len() == before {
            let names = imports()
                .filter(|import| !host_provides(&import.name))
                .map(|import| import.name.unversioned());
            let fix = nearest(name, names).map_or("remove it, or add a bean that imports it".to_owned(), |near| {
                format!("did you mean {near}?")
            });
            let problem = Problem::warning(
                "unused-interface",
                format!("{subject}, but no bean imports it, so its type is not known"),
            );
            problems.push(problem.at(&name.place).fix(fix));
        } else if world.exports[before..]
            .iter()
            .any(|export| !export.handles().is_empty())
        {
            let problem = Problem::error(
                "unsupported",
                format!("{subject}, which has resources, and a factory cannot answer with those"),
            );
            problems.push(problem.at(&name.place).fix("implement the interface as a component"));
        }
    }
    world
}

/// Adds an import's functions to the compatible export, or else adds it as a new export.
fn add_functions(exports: &mut Vec<Port>, import: &Port) {
    let Some(export) = exports
        .iter_mut()
        .find(|export| export.name.is_compatible(&import.name))
    else {
        exports.push(import.clone());
        return;
    };
    for (function, signature) in &import.functions {
        export
            .functions
            .entry(function.clone())
            .or_insert_with(|| signature.clone());
    }
}

/// Returns the exports for `sources`: those that all components have, since the factory may choose any.
pub(super) fn common_exports(bodies: &[Body]) -> Arc<World> {
    let Some((first, others)) = bodies.split_first() else {
        return Arc::default();
    };
    if others.is_empty() {
        return first.binary.world.clone();
    }
    let mut exports = first.binary.world.exports.clone();
    for world in others.iter().map(|body| &body.binary.world) {
        exports.retain_mut(|port: &mut Port| {
            let Some(other) = world.export(&port.name).map(|index| &world.exports[index]) else {
                return false;
            };
            port.functions.retain(|name, signature| {
                other
                    .functions
                    .get(name)
                    .is_some_and(|other| first_difference(signature, other).is_none())
            });
            true
        });
    }
    Arc::new(World {
        exports,
        ..World::default()
    })
}

/// Returns the exports of a component's stub: the component's own, without the callbacks that only the container calls.
pub(super) fn stub_exports(world: &World) -> Arc<World> {
    let exports = world
        .exports
        .iter()
        .filter(|port| !port.is_infrastructure() && port.name.unversioned() != "wasi:cli/run");
    Arc::new(World {
        exports: exports.cloned().collect(),
        ..World::default()
    })
}
