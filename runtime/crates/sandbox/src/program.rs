//! A compiled component with its imports linked, ready to be instantiated.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmtime::component::{Component, ComponentExportIndex, Func, Instance, InstancePre};
use wasmtime::{AsContextMut, Result};

use super::engine::{Backend, CompiledComponent};
use super::epochs::Ticker;
use super::imports::forward_port;
use super::pooling::{PoolPermit, PoolPermits};
use super::state::State;
use super::{Binary, FunctionId, Port, Sandbox, World};

/// Each import is a host function that knows only its own index, and asks the running call's import handler to resolve
/// it. So one program serves every bean that is made from the component, in every context.
pub struct Program {
    pub(super) instance_pre: InstancePre<State>,
    pub(super) ticker: Arc<Ticker>,
    pub(super) world: Arc<World>,
    /// Indexed by port, then by function.
    pub(super) exports: Vec<Vec<Option<ComponentExportIndex>>>,
    /// Set if its instances come from the pooling allocator: the permits, and the program to use when there are none left.
    pub(super) pool: Option<(PoolPermits, Arc<Program>)>,
    /// Keeps alive the cache entry through which another context finds this program.
    pub(super) compiled: Arc<CompiledComponent>,
}

/// Distinguishes the programs of one component.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct LinkKey {
    forwarded: Vec<bool>,
    is_pooled: bool,
}

/// The most recently requested programs. They stay cached for the next context even if none uses them now.
#[derive(Default)]
pub(super) struct RecentPrograms(Mutex<VecDeque<Arc<Program>>>);

impl RecentPrograms {
    const MAX_PROGRAMS: usize = 32;
    const MAX_CODE_BYTES: usize = 256 << 20;

    fn record(&self, program: &Arc<Program>) {
        let mut recent = self.0.lock();
        recent.retain(|cached| !Arc::ptr_eq(cached, program));
        recent.push_front(program.clone());
        let mut code_bytes = 0;
        let mut count = 0;
        for program in recent.iter().take(Self::MAX_PROGRAMS) {
            let image = program.instance_pre.component().image_range();
            code_bytes += image.end.addr() - image.start.addr();
            if code_bytes > Self::MAX_CODE_BYTES {
                break;
            }
            count += 1;
        }
        let evicted = recent.split_off(count);
        // Unmapping code takes time, so it happens outside the lock.
        drop(recent);
        drop(evicted);
    }
}

impl Sandbox {
    /// Compiles and links a component, or returns the cached program. `forwarded` says for each import whether its calls
    /// go to the import handler, as opposed to the host's WASI.
    pub fn link(&self, binary: &Binary, forwarded: Vec<bool>) -> Result<Arc<Program>, Problem> {
        let key = LinkKey {
            forwarded,
            is_pooled: false,
        };
        let program = self.get_or_link(binary, key, |forwarded| self.link_uncached(binary, forwarded))?;
        self.recent.record(&program);
        Ok(program)
    }

    /// Returns what `link` would, but only if it is already in memory.
    pub fn cached_program(&self, binary: &Binary, forwarded: Vec<bool>) -> Option<Arc<Program>> {
        let key = LinkKey {
            forwarded,
            is_pooled: false,
        };
        self.components.get(&binary.digest)?.programs.get(&key)
    }

    /// Like `link`, but the instances come from the pooling allocator where possible. It is meant for trusted instances
    /// that last one request.
    pub fn link_for_requests(&self, binary: &Binary, forwarded: Vec<bool>) -> Result<Arc<Program>, Problem> {
        let on_demand = self.link(binary, forwarded.clone())?;
        if binary.world.is_concurrent {
            return Ok(on_demand);
        }
        let Some((pooling, component)) = self.load_for_pooling(binary, on_demand.instance_pre.component()) else {
            return Ok(on_demand);
        };
        let key = LinkKey {
            forwarded,
            is_pooled: true,
        };
        self.get_or_link(binary, key, |forwarded| {
            let program = Program::new(
                &pooling.backend,
                on_demand.compiled.clone(),
                &component,
                binary,
                forwarded,
            )?;
            Ok(Program {
                pool: Some((pooling.permits.clone(), on_demand)),
                ..program
            })
        })
    }

    fn get_or_link(
        &self,
        binary: &Binary,
        key: LinkKey,
        link: impl FnOnce(&[bool]) -> Result<Program, Problem>,
    ) -> Result<Arc<Program>, Problem> {
        let (compiled, _) = self.component(binary)?;
        if let Some(program) = compiled.programs.get(&key) {
            return Ok(program);
        }
        let program = link(&key.forwarded)?;
        Ok(compiled.programs.insert(key, program))
    }

    pub(super) fn link_uncached(&self, binary: &Binary, forwarded: &[bool]) -> Result<Program, Problem> {
        let (compiled, component) = self.component(binary)?;
        Program::new(self.backend(binary)?, compiled, &component, binary, forwarded)
    }
}

impl Program {
    fn new(
        backend: &Backend,
        compiled: Arc<CompiledComponent>,
        component: &Component,
        binary: &Binary,
        forwarded: &[bool],
    ) -> Result<Self, Problem> {
        let link = || -> Result<InstancePre<State>> {
            if !forwarded.contains(&true) {
                return backend.linker.instantiate_pre(component);
            }
            let mut linker = backend.linker.clone();
            for (index, port) in binary.world.imports.iter().enumerate() {
                if !forwarded[index] {
                    continue;
                }
                let instance = if port.is_bare {
                    linker.root()
                } else {
                    linker.instance(port.name.as_str())?
                };
                forward_port(instance, &binary.world, index)?;
            }
            linker.instantiate_pre(component)
        };
        let instance_pre = link().map_err(|error| {
            let message = format!(
                "{} imports something that differs from what the host offers",
                display_path(&binary.path)
            );
            Problem::error("type-mismatch", message)
                .note(format!("{error:#}"))
                .fix("build it against the standard WIT of WASI 0.2 or 0.3, without unstable features")
        })?;
        Ok(Self {
            instance_pre,
            pool: None,
            compiled,
            ticker: backend.ticker.clone(),
            world: binary.world.clone(),
            exports: binary
                .world
                .exports
                .iter()
                .map(|port| export_indexes(component, port))
                .collect(),
        })
    }

    /// Returns the program that the next instance is created from, with its permit if it is pooled.
    pub(super) fn for_next_instance(self: &Arc<Self>) -> (&Arc<Self>, Option<PoolPermit>) {
        let Some((permits, on_demand)) = &self.pool else {
            return (self, None);
        };
        match permits.try_acquire() {
            Some(permit) => (self, Some(permit)),
            None => (on_demand, None),
        }
    }

    pub(super) fn export(&self, store: impl AsContextMut, instance: Instance, function: FunctionId) -> Result<Func> {
        let index = self.exports[function.port][function.function];
        index
            .and_then(|index| instance.get_func(store, index))
            .ok_or_else(|| wasmtime::format_err!("the export is missing"))
    }
}

fn export_indexes(component: &Component, port: &Port) -> Vec<Option<ComponentExportIndex>> {
    let parent = component
        .get_export_index(None, port.name.as_str())
        .filter(|_| !port.is_bare);
    let functions = port.functions.keys();
    functions
        .map(|name| component.get_export_index(parent.as_ref(), name.as_str()))
        .collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn binary(number: usize) -> Binary {
        let text = format!("(component (core module (global i32 (i32.const {number}))))");
        Binary::new(Path::new("test.wasm"), wat::parse_str(text).unwrap()).unwrap()
    }

    #[test]
    fn a_program_is_shared_and_is_dropped_once_it_is_neither_used_nor_recent() {
        let sandbox = Sandbox::new(None, None);
        let link = |number| sandbox.link(&binary(number), Vec::new()).unwrap();
        let used = link(0);
        let unused = Arc::downgrade(&link(1));
        assert!(Arc::ptr_eq(&link(1), &unused.upgrade().unwrap()));
        let (code, world) = unused
            .upgrade()
            .map(|program| (Arc::downgrade(&program.compiled), Arc::downgrade(&program.world)))
            .unwrap();
        for number in 2..2 + RecentPrograms::MAX_PROGRAMS {
            link(number);
        }
        assert_eq!(
            [unused.strong_count(), code.strong_count(), world.strong_count()],
            [0; 3]
        );
        assert!(Arc::ptr_eq(&used, &link(0)));
    }
}
