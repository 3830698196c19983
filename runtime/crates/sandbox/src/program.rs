//! A compiled component with its imports linked, ready to be instantiated.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use wasmtime::component::{
    Component, ComponentExportIndex, Func, Instance, InstancePre, LinkerInstance, ResourceAny, ResourceType,
};
use wasmtime::{AsContextMut, Result, StoreContextMut};

use super::engine::Backend;
use super::engine::Code;
use super::epochs::Ticker;
use super::recycling::{Place, Places};
use super::state::{State, outside};
use super::types::Layout;
use super::values::{Lent, Lifted, Lowered, attach, detach};
use super::{Binary, FunctionId, Port, Proxy, Sandbox, Signature, World, reactive};
use wasmboot_config::diagnostics::{Problem, display_path};

/// An import only knows its own number and asks the running call where it leads. So one program
/// serves every bean that is made from the component, in every context.
pub struct Program {
    pub(super) linked: InstancePre<State>,
    pub(super) ticker: Arc<Ticker>,
    pub(super) world: Arc<World>,
    /// By port, then by function.
    pub(super) exports: Vec<Vec<Option<ComponentExportIndex>>>,
    /// If its instances are recycled: their places, and the program for when all are taken.
    pub(super) overflow: Option<(Places, Arc<Program>)>,
    /// Through which the next context finds this.
    pub(super) _code: Arc<Code>,
}

/// The programs that were asked for last, which are kept for the next context even if none has them now.
#[derive(Default)]
pub(super) struct Recent(Mutex<VecDeque<Arc<Program>>>);

impl Recent {
    const MOST: usize = 32;
    const MOST_BYTES: usize = 256 << 20;

    fn note(&self, program: &Arc<Program>) {
        let mut recent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        recent.retain(|known| !Arc::ptr_eq(known, program));
        recent.push_front(program.clone());
        let sums = recent.iter().take(Self::MOST).scan(0, |sum, program| {
            let image = program.linked.component().image_range();
            *sum += image.end.addr() - image.start.addr();
            Some(*sum)
        });
        let kept = sums.take_while(|sum| *sum <= Self::MOST_BYTES).count();
        let _let_go = recent.split_off(kept);
        // Unmapping them takes time, which nobody else should wait for.
        drop(recent);
    }
}

wasmboot_config::threads::send_and_sync!(Program: linked ticker world exports overflow _code);

impl Sandbox {
    /// `forwarded` says for each import whether its calls leave the sandbox, rather than being
    /// answered by the host's WASI.
    pub fn link(&self, binary: &Binary, forwarded: Vec<bool>) -> Result<Arc<Program>, Problem> {
        let program = self.interned(binary, (forwarded, false), |forwarded| {
            self.link_anew(binary, forwarded)
        })?;
        self.recent.note(&program);
        Ok(program)
    }

    /// What `link` would give, if that is in memory.
    pub fn linked(&self, binary: &Binary, forwarded: Vec<bool>) -> Option<Arc<Program>> {
        self.codes.get(&binary.digest)?.programs.get(&(forwarded, false))
    }

    /// As `link`, for instances that last one request, and are no tenant's.
    pub fn link_for_requests(&self, binary: &Binary, forwarded: Vec<bool>) -> Result<Arc<Program>, Problem> {
        let usual = self.link(binary, forwarded.clone())?;
        let recycled = (!binary.world.is_concurrent).then(|| self.for_recycling(binary, usual.linked.component()));
        let Some((recycler, component)) = recycled.flatten() else {
            return Ok(usual);
        };
        self.interned(binary, (forwarded, true), |forwarded| {
            let program = Program::new(&recycler.backend, usual._code.clone(), &component, binary, forwarded)?;
            Ok(Program {
                overflow: Some((recycler.places.clone(), usual)),
                ..program
            })
        })
    }

    fn interned(
        &self,
        binary: &Binary,
        key: (Vec<bool>, bool),
        new: impl FnOnce(&[bool]) -> Result<Program, Problem>,
    ) -> Result<Arc<Program>, Problem> {
        let (code, _) = self.component(binary)?;
        match code.programs.get(&key) {
            Some(program) => Ok(program),
            None => new(&key.0).map(|program| code.programs.insert(key, program)),
        }
    }

    pub(super) fn link_anew(&self, binary: &Binary, forwarded: &[bool]) -> Result<Program, Problem> {
        let (code, component) = self.component(binary)?;
        Program::new(self.backend(binary)?, code, &component, binary, forwarded)
    }
}

impl Program {
    fn new(
        backend: &Backend,
        code: Arc<Code>,
        component: &Component,
        binary: &Binary,
        forwarded: &[bool],
    ) -> Result<Self, Problem> {
        let link = || -> Result<InstancePre<State>> {
            if !forwarded.contains(&true) {
                return backend.linker.instantiate_pre(component);
            }
            let mut linker = backend.linker.clone();

            for (index, port) in binary
                .world
                .imports
                .iter()
                .enumerate()
                .filter(|(index, _)| forwarded[*index])
            {
                match port.is_bare {
                    true => forward_port(linker.root(), index, port)?,
                    false => forward_port(linker.instance(port.name.as_str())?, index, port)?,
                }
            }
            linker.instantiate_pre(component)
        };
        let linked = link().map_err(|error| {
            let message = format!(
                "{} imports something that differs from what the host offers",
                display_path(&binary.path)
            );
            Problem::error("type-mismatch", message)
                .note(format!("{error:#}"))
                .fix("build it against the standard WIT of WASI 0.2 or 0.3, without unstable features")
        })?;
        Ok(Self {
            linked,
            overflow: None,
            _code: code,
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

    /// The program that the next instance is made from, with its place if it is recycled.
    pub(super) fn admit(self: &Arc<Self>) -> (&Arc<Self>, Option<Place>) {
        match &self.overflow {
            Some((places, usual)) => places.take().map_or((usual, None), |place| (self, Some(place))),
            None => (self, None),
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

fn forward_port(mut linker: LinkerInstance<'_, State>, index: usize, port: &Port) -> Result<()> {
    for name in &port.resources {
        linker.resource_async(name, ResourceType::host::<Proxy>(), |mut store, entry| {
            Box::new(async move {
                let proxy = store
                    .data_mut()
                    .table
                    .delete(wasmtime::component::Resource::<Proxy>::new_own(entry))?;
                outside(&mut store)?.drop_handle(proxy).await;
                Ok(())
            })
        })?;
    }
    for (function, (name, signature)) in port.functions.iter().enumerate() {
        forward_function(&mut linker, name, FunctionId { port: index, function }, signature)?;
    }
    Ok(())
}

/// wasmtime wants the number of core values as a type, so there is one for each number.
fn forward_function(
    linker: &mut LinkerInstance<'_, State>,
    name: &str,
    id: FunctionId,
    signature: &Signature,
) -> Result<()> {
    if signature.is_concurrent() {
        return reactive::forward(linker, name, id, signature);
    }
    macro_rules! by_count {
        ($($count:literal)*) => {
            match (Layout::of_tuple(&signature.params).flat, signature.result.is_some()) {
                $(($count, false) => forward::<$count, 0>(linker, name, id),
                ($count, true) => forward::<$count, 1>(linker, name, id),)*
                // More than that are passed in memory.
                (_, false) => forward::<0, 0>(linker, name, id),
                (_, true) => forward::<0, 1>(linker, name, id),
            }
        };
    }
    by_count!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
}

fn forward<const PARAMS: usize, const RESULTS: usize>(
    linker: &mut LinkerInstance<'_, State>,
    name: &str,
    id: FunctionId,
) -> Result<()> {
    linker.func_wrap_async(name, move |store, arguments: Lifted<PARAMS>| {
        Box::new(call_outside::<RESULTS>(store, id, arguments.0))
    })
}

async fn call_outside<const RESULTS: usize>(
    mut store: StoreContextMut<'_, State>,
    id: FunctionId,
    arguments: super::values::Image<ResourceAny>,
) -> Result<Lowered<RESULTS>> {
    let arguments = detach(&mut store, arguments)?;
    let results = outside(&mut store)?.call_import(id, arguments).await?;
    // Results cannot hold borrows, so nothing is lent.
    attach(&mut store.as_context_mut(), results, &mut Lent::default()).map(Lowered::new)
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
    fn a_program_is_shared_and_is_let_go_of_once_it_is_neither_used_nor_recent() {
        let sandbox = Sandbox::new(None, None);
        let link = |number| sandbox.link(&binary(number), Vec::new()).unwrap();
        let (used, unused) = (link(0), Arc::downgrade(&link(1)));
        assert!(Arc::ptr_eq(&link(1), &unused.upgrade().unwrap()));
        let (code, world) = unused
            .upgrade()
            .map(|program| (Arc::downgrade(&program._code), Arc::downgrade(&program.world)))
            .unwrap();
        (2..2 + Recent::MOST).for_each(|number| drop(link(number)));
        assert_eq!(
            [unused.strong_count(), code.strong_count(), world.strong_count()],
            [0; 3]
        );
        assert!(Arc::ptr_eq(&used, &link(0)));
    }
}
