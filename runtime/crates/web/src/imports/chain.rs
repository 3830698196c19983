//! The imports through which a filter passes its request on.

use super::{ImportCall, ImportError, ImportResult};
use crate::dispatch::{filters, wasi_http};
use crate::exchange::HandlerCall;
use wasmboot_core::context::HostCall;
use wasmboot_sandbox::{Shape, Values};

/// Implements `proceed` of `wasmboot:web/chain`.
pub(super) async fn proceed(import: &ImportCall<'_>) -> ImportResult<()> {
    let filter = import.filter()?;
    let body = {
        let mut state = filter.state();
        state.open_draft()?;
        if state.has_proceeded {
            return Err(ImportError::other("the request has been passed on already"));
        }
        state.has_proceeded = true;
        state.body.take().unwrap_or_default()
    };
    let request = filter.request_context(&import.caller);
    let response = filters::run_from(request, body, filter.next_filter()).await;
    filter.state().draft().merge_inner_response(response);
    Ok(())
}

/// Implements `handle` of `wasi:http/handler` for a 0.3 filter.
pub(super) async fn handle(call: HostCall<'_>) -> ImportResult {
    if HandlerCall::calling_filter(&call.caller).is_none() {
        return Err(ImportError::other("it can pass a request on only while it filters one"));
    }
    let Some(request) = call.arguments.into_message() else {
        return Err(ImportError::other("it passed on no request"));
    };
    let response = wasi_http::pass_to_next(call.caller, request).await;
    Ok(Values::from_response(
        response,
        &Shape::of_all(call.signature.results()),
    ))
}
