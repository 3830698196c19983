//! Converts an HTTP request to the arguments of `wasi:http/incoming-handler`.

use std::cell::RefCell;
use std::sync::Arc;

use hyper::{Request, Response};
use tokio::sync::oneshot;
use wasmtime::Result;
use wasmtime::component::ResourceTable;
use wasmtime_wasi_http::p2::bindings::http::types::{ErrorCode, Scheme};
use wasmtime_wasi_http::p2::body::{HostOutgoingBody, HyperOutgoingBody, StreamContext};
use wasmtime_wasi_http::{WasiBody, WasiHttpCtx, WasiHttpCtxView};

use super::HttpClient;
use super::movable::MovedResource;
use crate::Values;
use crate::values::Handle;

/// The channel on which a guest's response arrives.
pub type ResponseReceiver = oneshot::Receiver<Result<Response<HyperOutgoingBody>, ErrorCode>>;

thread_local! {
    /// wasmtime creates the resources only inside a table, and asks the hooks which headers a guest may not see. The table
    /// is empty between requests.
    static WORKSPACE: RefCell<(ResourceTable, HttpClient)> =
        RefCell::new((ResourceTable::new(), HttpClient::new(Arc::default(), Arc::default())));
}

/// Returns the arguments, and the channel on which the guest's response arrives. It fails if the request names no host.
// It is not inlined, because a guest's stack may have moved to another thread since the previous call.
#[inline(never)]
pub fn incoming_request(request: Request<WasiBody>) -> Result<(Values, ResponseReceiver)> {
    let (sender, receiver) = oneshot::channel();
    let scheme = if request.uri().scheme_str() == Some("https") {
        Scheme::Https
    } else {
        Scheme::Http
    };
    WORKSPACE.with_borrow_mut(|(table, hooks)| {
        let ctx = &mut WasiHttpCtx::new();
        let mut view = WasiHttpCtxView { ctx, table, hooks };
        let request = view.new_incoming_request(scheme, request)?;
        let request = Handle::Moved(Box::new(MovedResource(view.table.delete(request)?)));
        let outparam = view.new_response_outparam(sender)?;
        let outparam = Handle::Moved(Box::new(MovedResource(view.table.delete(outparam)?)));
        Ok((Values::from_handles(vec![request, outparam]), receiver))
    })
}

/// wasmtime ends a body that is merely dropped as if it were complete. A guest that traps halfway
/// through one must break the connection instead.
pub(crate) fn abort_unfinished_bodies(table: &mut ResourceTable) {
    for body in table
        .iter_mut()
        .filter_map(|entry| entry.downcast_mut::<HostOutgoingBody>())
    {
        let (placeholder, _) = HostOutgoingBody::new(StreamContext::Response, None, 1, 1);
        std::mem::replace(body, placeholder).abort();
    }
}
