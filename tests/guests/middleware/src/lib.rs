//! A stock `wasi:http` 0.3 middleware that marks each request and its response.

use bindings::wasi::http::handler as next;
use bindings::wasi::http::types::{ErrorCode, Fields, Request, Response};
use bindings::wit_future;
use wasmboot_sdk::prelude::*;

bindings!(
    inline =
        "package test:middleware; world marker { import wasi:http/handler@0.3.0; export wasi:http/handler@0.3.0; }"
);

struct Middleware;

fn marked(headers: &Fields, name: &str) -> Fields {
    let headers = headers.clone();
    headers.set(name, &[b"middleware".to_vec()]).unwrap();
    headers
}

#[bean]
impl handler::Guest for Middleware {
    async fn handle(request: Request) -> Result<Response, ErrorCode> {
        let method = request.get_method();
        let target = request.get_path_with_query();
        let authority = request.get_authority();
        let headers = marked(&request.get_headers(), "x-mark");
        let (body, trailers) = Request::consume_body(request, wit_future::new(|| Ok(())).1);
        let (request, _) = Request::new(headers, Some(body), trailers, None);
        request.set_method(&method).unwrap();
        request.set_path_with_query(target.as_deref()).unwrap();
        request.set_authority(authority.as_deref()).unwrap();

        let response = next::handle(request).await?;
        let status = response.get_status_code();
        let headers = marked(&response.get_headers(), "x-seen");
        let (body, trailers) = Response::consume_body(response, wit_future::new(|| Ok(())).1);
        let (response, _) = Response::new(headers, Some(body), trailers);
        response.set_status_code(status).unwrap();
        Ok(response)
    }
}
