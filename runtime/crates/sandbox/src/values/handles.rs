//! Resources that are passed between stores. A bean's resource is represented by a proxy in every other store, and some
//! of WASI's resources are moved.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;
use wasmboot_config::policy::Charge;
use wasmtime::component::{Resource, ResourceAny, ResourceType};
use wasmtime::{Result, StoreContextMut, ensure, format_err};

use super::{Image, Val, Values};
use crate::Type;
use crate::concurrent::take_stream;
use crate::host::{Movable, take_movable};
use crate::state::{State, import_handler};

/// Holds the instance that created a resource.
pub trait ResourceOwner: Any + Send + Sync {
    /// Schedules the resource's destructor to run once the instance is free.
    fn release(self: Arc<Self>, _resource: ReleasedResource) {}
}

/// A resource whose last handle has been dropped.
pub struct ReleasedResource {
    pub(crate) instance: u64,
    pub(crate) resource: ResourceAny,
}

/// Represents a bean's resource in every store but its own. All proxies have one resource type;
/// the real type is checked when the handle comes back to its owner.
#[derive(Clone)]
pub struct ResourceProxy(Arc<Target>);

struct Target {
    owner: Arc<dyn ResourceOwner>,
    /// The identity of the instance, which the owner replaces after a trap.
    instance: u64,
    /// `None` once the resource has returned to its owner.
    resource: Mutex<Option<ResourceAny>>,
    /// The quota charges of the tenant that holds it.
    charges: Mutex<Vec<Charge>>,
}

impl ResourceProxy {
    /// A host resource is its own owner, and has no destructor.
    pub(super) fn for_host_resource(owner: Arc<dyn ResourceOwner>) -> Self {
        Self(Arc::new(Target {
            owner,
            instance: u64::MAX,
            resource: Mutex::new(None),
            charges: Mutex::default(),
        }))
    }

    pub fn owner_as<T: ResourceOwner>(&self) -> Option<Arc<T>> {
        let owner: Arc<dyn Any + Send + Sync> = self.0.owner.clone();
        owner.downcast().ok()
    }

    pub fn instance(&self) -> u64 {
        self.0.instance
    }

    pub fn set_charges(&self, charges: Vec<Charge>) {
        *self.0.charges.lock() = charges;
    }

    pub fn is_released(&self) -> bool {
        self.0.resource.lock().is_none()
    }

    /// Takes the resource. The caller must then run its destructor.
    pub fn release(&self) -> Option<ReleasedResource> {
        self.0.release()
    }
}

impl Target {
    fn release(&self) -> Option<ReleasedResource> {
        let resource = self.resource.lock().take()?;
        let instance = self.instance;
        Some(ReleasedResource { instance, resource })
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        if let Some(resource) = self.release() {
            self.owner.clone().release(resource);
        }
    }
}

/// A handle that is in no store.
pub(crate) enum Handle {
    Owned(ResourceProxy),
    Borrowed(ResourceProxy),
    Moved(Box<dyn Movable>),
}

impl Handle {
    pub(super) fn proxy(&self) -> Option<&ResourceProxy> {
        match self {
            Self::Owned(proxy) | Self::Borrowed(proxy) => Some(proxy),
            Self::Moved(_) => None,
        }
    }
}

/// A handle in the store that it is about to be lowered into.
pub(crate) enum Attached {
    Any(ResourceAny),
    Proxy(Resource<ResourceProxy>),
}

/// The proxies that were put into a store's table for the duration of one call.
#[derive(Default)]
pub(crate) struct BorrowedProxies(Vec<u32>);

impl BorrowedProxies {
    #[inline]
    pub fn remove_from(self, state: &mut State) {
        for entry in self.0 {
            _ = state.table.delete(Resource::<ResourceProxy>::new_own(entry));
        }
    }
}

/// Takes the handles in lifted values out of their store.
#[inline]
pub(crate) fn detach(store: &mut StoreContextMut<'_, State>, mut image: Image<ResourceAny>) -> Result<Values> {
    if store.data().policy.memory.is_limited() {
        image = image.charged(store.data())?;
    }
    let handle = |resource: ResourceAny| {
        if resource.ty() == ResourceType::host::<ResourceProxy>() {
            let entry = resource.try_into_resource::<ResourceProxy>(&mut *store)?;
            let table = &mut store.data_mut().table;
            if entry.owned() {
                return Ok(Handle::Owned(table.delete(entry)?));
            }
            return Ok(Handle::Borrowed(table.get(&entry)?.clone()));
        }
        ensure!(
            resource.owned(),
            "only a bean's resources can be borrowed by another bean"
        );
        if let Some(moved) = take_movable(store, resource)? {
            return Ok(Handle::Moved(moved));
        }
        Ok(Handle::Owned(ResourceProxy(Arc::new(Target {
            owner: import_handler(store)?.owner(),
            instance: store.data().id,
            resource: Mutex::new(Some(resource)),
            charges: Mutex::default(),
        }))))
    };
    image.map_handles(handle).map(Values)
}

/// Makes the handles in values usable in a store.
#[inline]
pub(crate) fn attach(
    store: &mut StoreContextMut<'_, State>,
    values: Values,
    borrowed: &mut BorrowedProxies,
) -> Result<Image<Attached>> {
    let id = store.data().id;
    let dropped = || format_err!("the resource has been dropped");
    values.0.map_handles(|handle| {
        Ok(match handle {
            Handle::Moved(moved) => match moved.put(store)? {
                Val::Resource(resource) => Attached::Any(resource),
                _ => return Err(format_err!("a stream cannot enter this bean")),
            },
            Handle::Owned(proxy) if proxy.instance() == id => {
                Attached::Any(proxy.release().ok_or_else(dropped)?.resource)
            }
            Handle::Borrowed(proxy) if proxy.instance() == id => {
                Attached::Any(proxy.0.resource.lock().ok_or_else(dropped)?)
            }
            Handle::Owned(proxy) => Attached::Proxy(store.data_mut().table().push(proxy)?),
            Handle::Borrowed(proxy) => {
                let entry = store.data_mut().table().push(proxy)?.rep();
                borrowed.0.push(entry);
                Attached::Proxy(Resource::new_borrow(entry))
            }
        })
    })
}

/// Like `attach`, for values whose type has no handles. They need no store.
#[inline]
pub(crate) fn without_handles(values: Values) -> Result<Image<Attached>> {
    values
        .0
        .map_handles(|_| Err(format_err!("the result has a handle, and its type has none")))
}

/// Conversions for WASI 0.3 instances. Wiring has checked that each handle can be moved.
impl Values {
    pub(crate) fn from_vals(types: &[Type], values: &[Val], store: &mut StoreContextMut<'_, State>) -> Result<Self> {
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

    /// Returns the values with their charge against the memory quota.
    pub(crate) fn into_vals(
        self,
        types: &[Type],
        store: &mut StoreContextMut<'_, State>,
    ) -> Result<(Vec<Val>, Charge)> {
        let image = self.0.map_handles(|handle| match handle {
            Handle::Moved(moved) => moved.put(store),
            _ => Err(format_err!("another bean's resource cannot enter this one")),
        });
        let policy = &store.data().policy;
        let (values, size) = image?.decode(types, policy.limits.value_size)?;
        Ok((values, policy.memory.charge(size)?))
    }
}
