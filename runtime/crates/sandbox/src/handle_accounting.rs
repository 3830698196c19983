//! Charges an instance's handles, and the host's buffers behind them, to its policy's quotas.

use std::any::Any;
use std::sync::Arc;

use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};
use wasmtime::component::{Resource, ResourceTable};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::filesystem::Descriptor;
use wasmtime_wasi::p2::DynPollable;
use wasmtime_wasi_http::p2::bindings::http::types::{Method, Scheme};
use wasmtime_wasi_http::p2::types::HostOutgoingRequest;
use wasmtime_wasi_http::p3;

use super::state::State;
use super::{InstanceConfig, ResourceProxy};

/// The maximum stack that a guest can use. The stack stays allocated as long as its store.
const STACK_BYTES: u64 = 512 << 10;
/// The maximum that a stream, a body, a socket or a set of HTTP fields can buffer.
const BUFFER_BYTES: u64 = 64 << 10;
/// wasmtime has this many table entries for one stream or future of WASI 0.3, and about as many for a task.
const ENTRIES_PER_HANDLE: usize = 3;

pub(super) struct HandleAccounting {
    policy: Arc<Policy>,
    handles: Charge,
    buffers: Charge,
    _base: Charge,
    /// The lower of the bean's and the policy's limit.
    pub max_handles: usize,
    /// The granted folders count as handles, since each is an open file.
    folders: u64,
    /// The streams, futures and tasks of WASI 0.3, which are in a table of wasmtime's own.
    concurrent: u64,
    /// The quota that is used up, while the table is closed to new entries.
    pub exceeded_quota: Option<QuotaExceeded>,
    placeholders: Vec<Resource<Placeholder>>,
}

/// Fills a free slot. A table's capacity only keeps it from growing, and a slot that was freed could be used again.
struct Placeholder;

impl HandleAccounting {
    /// Returns `None` if the policy does not limit handles or memory. `footprint` is the component's.
    pub fn new(config: &InstanceConfig, footprint: u64) -> Result<Option<Box<Self>>, QuotaExceeded> {
        let policy = &config.grants.policy;
        if !policy.handles.is_limited() && !policy.memory.is_limited() {
            return Ok(None);
        }
        let folders = config.grants.folders.len() as u64;
        Ok(Some(Box::new(Self {
            _base: policy.memory.charge(STACK_BYTES.saturating_add(footprint))?,
            handles: policy.handles.charge(folders)?,
            buffers: policy.memory.empty_charge(),
            max_handles: u64::from(config.limits.handles).min(policy.limits.handles) as usize,
            folders,
            concurrent: 0,
            exceeded_quota: None,
            placeholders: Vec::new(),
            policy: policy.clone(),
        })))
    }

    /// wasmtime has no hook for a new entry. So the table is counted before each use, and is closed while a quota is used
    /// up. An instance can thus exceed its charge by what one host call adds.
    pub fn update(&mut self, table: &mut ResourceTable) {
        let mut count = self.folders + self.concurrent;
        let mut bytes = self.concurrent * BUFFER_BYTES;
        for entry in table.iter_mut().filter(|entry| !entry.is::<Placeholder>()) {
            count += 1;
            bytes += buffer_size(entry);
        }
        self.handles.set(count);
        self.buffers.set(bytes);
        self.exceeded_quota = if self.policy.handles.remaining() == 0 {
            Some(QuotaExceeded("handles"))
        } else if self.policy.memory.remaining() == 0 {
            Some(QuotaExceeded("memory"))
        } else {
            None
        };
        if self.exceeded_quota.is_some() {
            table.set_max_capacity(0);
            while let Ok(placeholder) = table.push(Placeholder) {
                self.placeholders.push(placeholder);
            }
        } else {
            table.set_max_capacity(self.max_handles);
            for placeholder in self.placeholders.drain(..) {
                _ = table.delete(placeholder);
            }
        }
    }
}

/// Counts the handles that a WASI 0.3 guest creates without any host call. It fails if they have grown past a quota.
pub(super) fn count_concurrent_handles(store: &mut StoreContextMut<'_, State>) -> Result<()> {
    let Some(max_handles) = store
        .data()
        .accounting
        .as_ref()
        .map(|accounting| accounting.max_handles)
    else {
        return Ok(());
    };
    let Some(table) = store.concurrent_resource_table() else {
        return Ok(());
    };
    table.set_max_capacity(max_handles.saturating_add(1).saturating_mul(ENTRIES_PER_HANDLE));
    let count = (table.iter_mut().count() / ENTRIES_PER_HANDLE) as u64;
    let state = store.data_mut();
    let Some(accounting) = &mut state.accounting else {
        return Ok(());
    };
    let before = std::mem::replace(&mut accounting.concurrent, count);
    if count != before {
        accounting.update(&mut state.table);
    }
    match accounting.exceeded_quota {
        Some(exceeded) if count > before => Err(exceeded.into()),
        _ => Ok(()),
    }
}

fn buffer_size(entry: &(dyn Any + Send)) -> u64 {
    if entry.is::<ResourceProxy>() || entry.is::<DynPollable>() || entry.is::<Descriptor>() {
        return 0;
    }
    BUFFER_BYTES + request_line_size(entry) as u64
}

/// Only `value-size` limits the method, scheme, authority and path of a request, so they are charged by their length.
fn request_line_size(entry: &(dyn Any + Send)) -> usize {
    if let Some(request) = entry.downcast_ref::<HostOutgoingRequest>() {
        let method = match &request.method {
            Method::Other(method) => method.len(),
            _ => 0,
        };
        let scheme = match &request.scheme {
            Some(Scheme::Other(scheme)) => scheme.len(),
            _ => 0,
        };
        let authority = request.authority.as_ref().map_or(0, String::len);
        let path = request.path_with_query.as_ref().map_or(0, String::len);
        return method + scheme + authority + path;
    }
    if let Some(request) = entry.downcast_ref::<p3::Request>() {
        let authority = request
            .authority
            .as_ref()
            .map_or(0, |authority| authority.as_str().len());
        let path = request.path_with_query.as_ref().map_or(0, |path| path.as_str().len());
        return request.method.as_str().len() + authority + path;
    }
    0
}
