//! A stock `wasi:http` 0.2 handler, which knows nothing of wasmboot.

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam};

struct Greeter;
wasip2::http::proxy::export!(Greeter);

impl Guest for Greeter {
    fn handle(_: IncomingRequest, outparam: ResponseOutparam) {
        let headers = [("content-type".to_owned(), b"text/plain".to_vec())];
        let response = OutgoingResponse::new(Fields::from_list(&headers).unwrap());
        let body = response.body().unwrap();
        ResponseOutparam::set(outparam, Ok(response));
        body.write()
            .unwrap()
            .blocking_write_and_flush(b"Hello, world!")
            .unwrap();
        OutgoingBody::finish(body, None).unwrap();
    }
}
