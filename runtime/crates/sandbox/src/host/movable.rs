//! The WASI resources that can be moved from one bean to another.

use std::any::Any;

use wasmtime::component::{ResourceAny, ResourceType, Val};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream};
use wasmtime_wasi_http::FieldMap;
use wasmtime_wasi_http::p2::types::{HostIncomingRequest, HostOutgoingRequest, HostResponseOutparam};

use super::messages::take_message;
use crate::Resource;
use crate::state::State;

/// A host object on its way from one store's table to another's.
pub(crate) trait Movable: Any + Send {
    fn put(self: Box<Self>, store: &mut StoreContextMut<'_, State>) -> Result<Val>;
}

impl<T: Send + 'static> Movable for MovedResource<T> {
    fn put(self: Box<Self>, store: &mut StoreContextMut<'_, State>) -> Result<Val> {
        store
            .data_mut()
            .table()
            .push(self.0)?
            .try_into_resource_any(store)
            .map(Val::Resource)
    }
}

pub(super) struct MovedResource<T>(pub T);

type TakeResource = fn(&mut StoreContextMut<'_, State>, ResourceAny) -> Result<Option<Box<dyn Movable>>>;

const MOVABLE: [(&str, &str, TakeResource); 8] = [
    ("wasi:io/streams", "input-stream", take::<DynInputStream>),
    ("wasi:io/streams", "output-stream", take::<DynOutputStream>),
    ("wasi:http/types", "fields", take::<FieldMap>),
    ("wasi:http/types", "incoming-request", take::<HostIncomingRequest>),
    ("wasi:http/types", "outgoing-request", take::<HostOutgoingRequest>),
    ("wasi:http/types", "response-outparam", take::<HostResponseOutparam>),
    ("wasi:http/types", "request", take_message),
    ("wasi:http/types", "response", take_message),
];

fn take<T: Send + 'static>(
    store: &mut StoreContextMut<'_, State>,
    resource: ResourceAny,
) -> Result<Option<Box<dyn Movable>>> {
    if resource.ty() != ResourceType::host::<T>() {
        return Ok(None);
    }
    let entry = resource.try_into_resource::<T>(&mut *store)?;
    Ok(Some(Box::new(MovedResource(store.data_mut().table.delete(entry)?))))
}

pub(crate) fn take_movable(
    store: &mut StoreContextMut<'_, State>,
    resource: ResourceAny,
) -> Result<Option<Box<dyn Movable>>> {
    MOVABLE
        .iter()
        .find_map(|(_, _, take)| take(store, resource).transpose())
        .transpose()
}

pub fn can_move_between_beans(resource: &Resource) -> bool {
    let name = (resource.interface.unversioned(), resource.name.as_str());
    MOVABLE
        .iter()
        .any(|&(interface, movable, _)| (interface, movable) == name)
}
