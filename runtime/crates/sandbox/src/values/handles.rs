//! Resources that cross between stores: a bean's as proxies, some of WASI's by moving.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};

use wasmtime::component::{Resource, ResourceAny, ResourceType};
use wasmtime::{Result, StoreContextMut, ensure, format_err};

use super::{Image, Val, Values};
use crate::Type;
use crate::host::{Movable, take_movable};
use crate::reactive::take_stream;
use crate::state::{State, outside};
use wasmboot_config::tenancy::Charge;

/// Whatever holds the instance that made a resource.
pub trait Owner: Any + Send + Sync {
    /// Has the resource's destructor run once the instance is free.
    fn release(self: Arc<Self>, _resource: Released) {}
}

/// A resource that nobody has a handle to any more.
pub struct Released {
    pub(crate) instance: u64,
    pub(crate) resource: ResourceAny,
}

/// Stands for a bean's resource in every store but its own. All proxies have one resource type;
/// the real type is checked when the handle comes back to its owner.
#[derive(Clone)]
pub struct Proxy(Arc<Target>);

struct Target {
    owner: Arc<dyn Owner>,
    /// The identity of the instance, which the owner replaces after a trap.
    instance: u64,
    /// Gone once the owner has taken it back.
    resource: Mutex<Option<ResourceAny>>,
    /// What it counts as, while a tenant holds it.
    charges: Mutex<Vec<Charge>>,
}

impl Proxy {
    /// A resource of the host's is its own owner, and has no destructor.
    pub(super) fn of_host(owner: Arc<dyn Owner>) -> Self {
        Self(Arc::new(Target {
            owner,
            instance: u64::MAX,
            resource: Mutex::new(None),
            charges: Mutex::default(),
        }))
    }

    pub fn owner_as<T: Owner>(&self) -> Option<Arc<T>> {
        let owner: Arc<dyn Any + Send + Sync> = self.0.owner.clone();
        owner.downcast().ok()
    }

    pub fn instance(&self) -> u64 {
        self.0.instance
    }

    pub fn keep(&self, charges: Vec<Charge>) {
        *self.0.charges.lock().unwrap_or_else(PoisonError::into_inner) = charges;
    }

    pub fn is_released(&self) -> bool {
        self.0.resource.lock().unwrap_or_else(PoisonError::into_inner).is_none()
    }

    /// Takes over the duty to have the destructor run.
    pub fn release(&self) -> Option<Released> {
        self.0.release()
    }
}

impl Target {
    fn release(&self) -> Option<Released> {
        let resource = self.resource.lock().unwrap_or_else(PoisonError::into_inner).take()?;
        let instance = self.instance;
        Some(Released { instance, resource })
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        if let Some(resource) = self.release() {
            self.owner.clone().release(resource);
        }
    }
}

/// A handle between stores.
pub(crate) enum Handle {
    Owned(Proxy),
    Borrowed(Proxy),
    Moved(Box<dyn Movable>),
}

impl Handle {
    pub(super) fn proxy(&self) -> Option<&Proxy> {
        match self {
            Self::Owned(proxy) | Self::Borrowed(proxy) => Some(proxy),
            Self::Moved(_) => None,
        }
    }
}

/// A handle in the store that it is about to be lowered into.
pub(crate) enum Attached {
    Any(ResourceAny),
    Proxy(Resource<Proxy>),
}

/// The proxies that were put into a store's table for the length of one call.
#[derive(Default)]
pub(crate) struct Lent(Vec<u32>);

impl Lent {
    pub fn take_back(self, state: &mut State) {
        for entry in self.0 {
            _ = state.table.delete(Resource::<Proxy>::new_own(entry));
        }
    }
}

/// Frees the handles in lifted values from their store.
pub(crate) fn detach(store: &mut StoreContextMut<'_, State>, image: Image<ResourceAny>) -> Result<Values> {
    let image = image.charged(store.data())?;
    let handle = |resource: ResourceAny| {
        if resource.ty() == ResourceType::host::<Proxy>() {
            let entry = resource.try_into_resource::<Proxy>(&mut *store)?;
            let table = &mut store.data_mut().table;
            return Ok(match entry.owned() {
                true => Handle::Owned(table.delete(entry)?),
                false => Handle::Borrowed(table.get(&entry)?.clone()),
            });
        }
        ensure!(resource.owned(), "only a bean's resources can be lent to another bean");
        if let Some(moved) = take_movable(store, resource)? {
            return Ok(Handle::Moved(moved));
        }
        Ok(Handle::Owned(Proxy(Arc::new(Target {
            owner: outside(store)?.owner(),
            instance: store.data().id,
            resource: Mutex::new(Some(resource)),
            charges: Mutex::default(),
        }))))
    };
    image.map_handles(handle).map(Values)
}

/// Makes the handles in values usable in a store.
pub(crate) fn attach(
    store: &mut StoreContextMut<'_, State>,
    values: Values,
    lent: &mut Lent,
) -> Result<Image<Attached>> {
    let (id, gone) = (store.data().id, || format_err!("the resource has been dropped"));
    values.0.map_handles(|handle| {
        Ok(match handle {
            Handle::Moved(moved) => match moved.put(store)? {
                Val::Resource(resource) => Attached::Any(resource),
                _ => return Err(format_err!("a stream cannot enter this bean")),
            },
            Handle::Owned(proxy) if proxy.instance() == id => Attached::Any(proxy.release().ok_or_else(gone)?.resource),
            Handle::Borrowed(proxy) if proxy.instance() == id => Attached::Any(
                proxy
                    .0
                    .resource
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .ok_or_else(gone)?,
            ),
            Handle::Owned(proxy) => Attached::Proxy(store.data_mut().table().push(proxy)?),
            Handle::Borrowed(proxy) => {
                let entry = store.data_mut().table().push(proxy)?.rep();
                lent.0.push(entry);
                Attached::Proxy(Resource::new_borrow(entry))
            }
        })
    })
}

/// The way in and out of a WASI 0.3 instance. Wiring has shown that each handle is one that moves.
impl Values {
    pub(crate) fn of_vals(types: &[Type], values: &[Val], store: &mut StoreContextMut<'_, State>) -> Result<Self> {
        let image = Image::encode(types, values)?
            .charged(store.data())?
            .map_handles(|handle| {
                let moved = match handle {
                    Val::Stream(stream) => Some(take_stream(store, stream)?),
                    Val::Resource(resource) => take_movable(store, resource)?,
                    _ => None,
                };
                moved
                    .map(Handle::Moved)
                    .ok_or_else(|| format_err!("this handle cannot leave the bean"))
            });
        image.map(Self)
    }

    /// With what they take of a tenant's memory.
    pub(crate) fn into_vals(
        self,
        types: &[Type],
        store: &mut StoreContextMut<'_, State>,
    ) -> Result<(Vec<Val>, Charge)> {
        let image = self.0.map_handles(|handle| match handle {
            Handle::Moved(moved) => moved.put(store),
            _ => Err(format_err!("another bean's resource cannot enter this one")),
        });
        let Some(tenancy) = store.data().tenancy() else {
            return Ok((image?.decode(types, u64::MAX)?.0, Charge::default()));
        };
        let (values, size) = image?.decode(types, tenancy.bounds().value_size)?;
        Ok((values, tenancy.memory.charge(size)?))
    }
}
