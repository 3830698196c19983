//! A stock `wasi:http` 0.2 handler that sends each request on, and marks it and its response.

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingRequest, OutgoingResponse, ResponseOutparam};

struct Proxy;
wasip2::http::proxy::export!(Proxy);

fn marked(headers: &Fields, name: &str) -> Fields {
    let headers = headers.clone();
    headers.set(name, &[b"proxy".to_vec()]).unwrap();
    headers
}

impl Guest for Proxy {
    fn handle(incoming: IncomingRequest, outparam: ResponseOutparam) {
        let request = OutgoingRequest::new(marked(&incoming.headers(), "x-mark"));
        request.set_method(&incoming.method()).unwrap();
        request.set_scheme(incoming.scheme().as_ref()).unwrap();
        request.set_authority(incoming.authority().as_deref()).unwrap();
        request
            .set_path_with_query(incoming.path_with_query().as_deref())
            .unwrap();
        let from = incoming.consume().unwrap();
        let to = request.body().unwrap();
        let future = outgoing_handler::handle(request, None).unwrap();
        _ = std::io::copy(&mut from.stream().unwrap(), &mut to.write().unwrap());
        _ = OutgoingBody::finish(to, None);

        future.subscribe().block();
        let answer = future.get().unwrap().unwrap().unwrap();
        let response = OutgoingResponse::new(marked(&answer.headers(), "x-seen"));
        response.set_status_code(answer.status()).unwrap();
        let from = answer.consume().unwrap();
        let to = response.body().unwrap();
        ResponseOutparam::set(outparam, Ok(response));
        _ = std::io::copy(&mut from.stream().unwrap(), &mut to.write().unwrap());
        _ = OutgoingBody::finish(to, None);
    }
}
