//! Converts an HTTP request to the arguments of `wasi:http/incoming-handler`.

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

type ResponseReceiver = oneshot::Receiver<Result<Response<HyperOutgoingBody>, ErrorCode>>;

/// Returns the arguments, and the channel on which the guest's response arrives. It fails if the request names no host.
pub fn incoming_request(request: Request<WasiBody>) -> Result<(Values, ResponseReceiver)> {
    // wasmtime creates these resources only inside a table, so a temporary one is used.
    let mut view = WasiHttpCtxView {
        ctx: &mut WasiHttpCtx::new(),
        table: &mut ResourceTable::new(),
        hooks: &mut HttpClient::new(Arc::default(), Arc::default()),
    };
    let (sender, receiver) = oneshot::channel();
    let scheme = if request.uri().scheme_str() == Some("https") {
        Scheme::Https
    } else {
        Scheme::Http
    };
    let request = view.new_incoming_request(scheme, request)?;
    let outparam = view.new_response_outparam(sender)?;
    let handles = vec![
        Handle::Moved(Box::new(MovedResource(view.table.delete(request)?))),
        Handle::Moved(Box::new(MovedResource(view.table.delete(outparam)?))),
    ];
    Ok((Values::from_handles(handles), receiver))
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
