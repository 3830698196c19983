//! The benchmark's own components behind the native server, on bare wasmtime. This is the least that a host can do for them:
//! the signatures are compiled in, and there is no limit, time-out, interruption or routing table.

use std::sync::{Arc, Mutex};

use wasmtime::component::{Component, ComponentNamedList, Instance, InstancePre, Lift, Linker, Lower, TypedFunc};
use wasmtime::{Config, Engine, Result, Store};

use super::bare::{export, linker};
use super::builds;
use super::native::Item;

type FindItem = TypedFunc<(i64,), (Option<Item>,)>;

pub struct Guests {
    controller: InstancePre<Service>,
    service: InstancePre<()>,
    idle: Mutex<Vec<Controller>>,
}

/// A controller's store holds its service.
struct Service {
    store: Store<()>,
    find: FindItem,
}

struct Controller {
    store: Store<Service>,
    text: TypedFunc<(), (String,)>,
    show_item: FindItem,
}

fn typed<T, Params: ComponentNamedList + Lower, Results: ComponentNamedList + Lift>(
    store: &mut Store<T>,
    instance: Instance,
    interface: &str,
    name: &str,
) -> Result<TypedFunc<Params, Results>> {
    export(store, instance, interface, name).typed(store)
}

impl Guests {
    /// `find` stands for the repository.
    pub fn new(find: impl Fn(i64) -> Option<Item> + Send + Sync + 'static) -> Result<Arc<Self>> {
        let mut config = Config::new();
        let engine = Engine::new(config.wasm_component_model_async(false).concurrency_support(false))?;
        let compile = |bean| Component::from_file(&engine, builds::component("", bean));
        let controller = compile("controller")?;
        let service = compile("service")?;

        let mut service_imports: Linker<()> = linker(&service);
        let mut repository = service_imports.instance("bench:app/repository")?;
        repository.func_wrap("find", move |_, (id,): (i64,)| Ok((find(id),)))?;

        let mut controller_imports: Linker<Service> = linker(&controller);
        let mut forwarded = controller_imports.instance("bench:app/service")?;
        forwarded.func_wrap_async("find", |mut store, arguments| {
            Box::new(async move {
                let service = store.data_mut();
                service.find.call_async(&mut service.store, arguments).await
            })
        })?;
        Ok(Arc::new(Self {
            controller: controller_imports.instantiate_pre(&controller)?,
            service: service_imports.instantiate_pre(&service)?,
            idle: Mutex::default(),
        }))
    }

    async fn instantiate(&self) -> Result<Controller> {
        let mut store = Store::new(self.service.engine(), ());
        let instance = self.service.instantiate_async(&mut store).await?;
        let find = typed(&mut store, instance, "bench:app/service", "find")?;

        let mut store = Store::new(self.controller.engine(), Service { store, find });
        let instance = self.controller.instantiate_async(&mut store).await?;
        Ok(Controller {
            text: typed(&mut store, instance, "bench:app/controller", "text")?,
            show_item: typed(&mut store, instance, "bench:app/controller", "show-item")?,
            store,
        })
    }

    async fn take(&self) -> Result<Controller> {
        let idle = self.idle.lock().unwrap().pop();
        match idle {
            Some(controller) => Ok(controller),
            None => Box::pin(self.instantiate()).await,
        }
    }

    pub async fn text(&self) -> Result<String> {
        let mut controller = self.take().await?;
        let (text,) = controller.text.call_async(&mut controller.store, ()).await?;
        self.idle.lock().unwrap().push(controller);
        Ok(text)
    }

    pub async fn item(&self, id: i64) -> Result<Option<Item>> {
        let mut controller = self.take().await?;
        let (item,) = controller.show_item.call_async(&mut controller.store, (id,)).await?;
        self.idle.lock().unwrap().push(controller);
        Ok(item)
    }
}
