//! What a tenant's instance holds in the host, counted against the tenant's quotas.

use std::any::Any;
use std::sync::Arc;

use wasmtime::component::{Resource, ResourceTable};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::filesystem::Descriptor;
use wasmtime_wasi::p2::DynPollable;
use wasmtime_wasi_http::p2::bindings::http::types::{Method, Scheme};
use wasmtime_wasi_http::p2::types::HostOutgoingRequest;
use wasmtime_wasi_http::p3;

use super::state::State;
use super::{Proxy, Setup};
use wasmboot_config::tenancy::{Charge, Exceeded, Tenancy};

/// The most that a guest can fill of its stack, which stays with its store.
const STACK: u64 = 512 << 10;
/// What a stream, a body, a socket or a set of HTTP fields can hold at most.
const BUFFER: u64 = 64 << 10;
/// wasmtime's entries for one stream or future of WASI 0.3, and about as many for a task.
const ENTRIES_EACH: usize = 3;

pub(super) struct Holdings {
    pub tenancy: Arc<Tenancy>,
    handles: Charge,
    buffers: Charge,
    _base: Charge,
    /// `limits.handles`, within the tenant's.
    pub most_handles: usize,
    /// Each is an open file.
    folders: u64,
    /// The streams, futures and tasks of WASI 0.3, which are in a table of wasmtime's own.
    concurrent: u64,
    /// The quota that keeps the table shut, if one does.
    pub shut_by: Option<Exceeded>,
    plugs: Vec<Resource<Plug>>,
}

/// Fills a free slot. A table's capacity only keeps it from growing, and a slot that was freed could be used again.
struct Plug;

impl Holdings {
    /// `footprint` is the component's.
    pub fn new(tenancy: Arc<Tenancy>, setup: &Setup, footprint: u64) -> Result<Self, Exceeded> {
        let folders = setup.grants.folders.len() as u64;
        Ok(Self {
            _base: tenancy.memory.charge(STACK.saturating_add(footprint))?,
            handles: tenancy.handles.charge(folders)?,
            buffers: tenancy.memory.empty_charge(),
            most_handles: u64::from(setup.limits.handles).min(tenancy.bounds().handles) as usize,
            folders,
            concurrent: 0,
            shut_by: None,
            plugs: Vec::new(),
            tenancy,
        })
    }

    /// wasmtime tells nobody of a new entry. So the table is counted before each use, and is shut while the tenant has no
    /// room for more. An instance is thus ahead of its count by what one host call adds.
    pub fn settle(&mut self, table: &mut ResourceTable) {
        let (mut count, mut bytes) = (self.folders + self.concurrent, self.concurrent * BUFFER);
        for entry in table.iter_mut().filter(|entry| !entry.is::<Plug>()) {
            (count, bytes) = (count + 1, bytes + buffers_of(entry));
        }
        self.handles.set(count);
        self.buffers.set(bytes);
        self.shut_by = match self.tenancy.handles.left() {
            0 => Some(Exceeded("handles")),
            _ => (self.tenancy.memory.left() == 0).then_some(Exceeded("memory")),
        };
        if self.shut_by.is_some() {
            table.set_max_capacity(0);
            self.plugs.extend(std::iter::from_fn(|| table.push(Plug).ok()));
        } else {
            table.set_max_capacity(self.most_handles);
            self.plugs.drain(..).for_each(|plug| _ = table.delete(plug));
        }
    }
}

/// Counts what a WASI 0.3 guest makes without any host call. It fails if that has grown past a quota.
pub(super) fn settle_concurrent(store: &mut StoreContextMut<'_, State>) -> Result<()> {
    let Some(most) = store.data().holdings.as_ref().map(|holdings| holdings.most_handles) else {
        return Ok(());
    };
    let Some(table) = store.concurrent_resource_table() else {
        return Ok(());
    };
    table.set_max_capacity(most.saturating_add(1).saturating_mul(ENTRIES_EACH));
    let count = (table.iter_mut().count() / ENTRIES_EACH) as u64;
    let State {
        holdings: Some(holdings),
        table,
        ..
    } = store.data_mut()
    else {
        return Ok(());
    };
    let before = std::mem::replace(&mut holdings.concurrent, count);
    if count != before {
        holdings.settle(table);
    }
    let exceeded = holdings.shut_by.filter(|_| count > before);
    exceeded.map_or(Ok(()), |exceeded| Err(exceeded.into()))
}

fn buffers_of(entry: &(dyn Any + Send)) -> u64 {
    if entry.is::<Proxy>() || entry.is::<DynPollable>() || entry.is::<Descriptor>() {
        return 0;
    }
    // Nothing but `value-size` bounds the words of a request.
    let words = if let Some(request) = entry.downcast_ref::<HostOutgoingRequest>() {
        let method = if let Method::Other(word) = &request.method {
            Some(word)
        } else {
            None
        };
        let scheme = if let Some(Scheme::Other(word)) = &request.scheme {
            Some(word)
        } else {
            None
        };
        let words = [
            method,
            scheme,
            request.authority.as_ref(),
            request.path_with_query.as_ref(),
        ];
        words.into_iter().flatten().map(String::len).sum()
    } else if let Some(request) = entry.downcast_ref::<p3::Request>() {
        let authority = request
            .authority
            .as_ref()
            .map_or(0, |authority| authority.as_str().len());
        let path = request.path_with_query.as_ref().map_or(0, |path| path.as_str().len());
        request.method.as_str().len() + authority + path
    } else {
        0
    };
    BUFFER + words as u64
}
