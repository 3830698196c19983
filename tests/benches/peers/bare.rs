//! The two components of the calls' benchmark on bare wasmtime: a host function that forwards to another store.

use std::path::Path;

use wasmtime::component::{Component, Func, Instance, Linker, TypedFunc};
use wasmtime::{Config, Engine, Store};

const CALLEE: &str = "bench:calls/callee";

#[derive(Clone, Copy)]
pub enum Forwarding {
    /// Through dynamic values, as a host must that learns the signatures at run time.
    ThroughVal,
    /// With the signature of `add` compiled into the host.
    Typed,
}

/// The caller's store holds the callee's, so no lock is needed.
pub struct Bare {
    store: Store<Option<Store<()>>>,
    repeat: TypedFunc<(String, u32), (u32,)>,
}

/// The guests call no WASI here.
pub fn linker<T>(component: &Component) -> Linker<T> {
    let mut linker = Linker::new(component.engine());
    linker.define_unknown_imports_as_traps(component).unwrap();
    linker.allow_shadowing(true);
    linker
}

pub fn export<T>(store: &mut Store<T>, instance: Instance, interface: &str, name: &str) -> Func {
    let interface = instance.get_export_index(&mut *store, None, interface);
    let index = instance
        .get_export_index(&mut *store, interface.as_ref(), name)
        .unwrap();
    instance.get_func(store, index).unwrap()
}

impl Bare {
    pub async fn new(caller: &Path, callee: &Path, forwarding: Forwarding) -> Self {
        let engine = Engine::new(
            Config::new()
                .wasm_component_model_async(false)
                .concurrency_support(false),
        )
        .unwrap();
        let [caller, callee] = [caller, callee].map(|path| Component::from_file(&engine, path).unwrap());
        let mut inner = Store::new(&engine, ());
        let instance = linker(&callee).instantiate_async(&mut inner, &callee).await.unwrap();
        inner.set_hostcall_fuel(usize::MAX);

        let mut linker = linker::<Option<Store<()>>>(&caller);
        let mut imports = linker.instance(CALLEE).unwrap();
        for name in ["add", "alone", "in-result", "beside", "in-record"] {
            let function = export(&mut inner, instance, CALLEE, name);
            let defined = match (name, forwarding) {
                ("add", Forwarding::Typed) => {
                    let add = function.typed::<(u32, u32), (u32,)>(&inner).unwrap();
                    imports.func_wrap_async(name, move |mut store, arguments| {
                        Box::new(async move { add.call_async(store.data_mut().as_mut().unwrap(), arguments).await })
                    })
                }
                _ => imports.func_new_async(name, move |mut store, _, arguments, results| {
                    Box::new(async move {
                        function
                            .call_async(store.data_mut().as_mut().unwrap(), arguments, results)
                            .await
                    })
                }),
            };
            defined.unwrap();
        }

        let mut store = Store::new(&engine, Some(inner));
        store.set_hostcall_fuel(usize::MAX);
        let instance = linker.instantiate_async(&mut store, &caller).await.unwrap();
        let repeat = export(&mut store, instance, "bench:calls/caller", "repeat")
            .typed(&store)
            .unwrap();
        Self { store, repeat }
    }

    pub async fn repeat(&mut self, function: &str, times: u32) -> u32 {
        self.repeat
            .call_async(&mut self.store, (function.to_owned(), times))
            .await
            .unwrap()
            .0
    }
}
