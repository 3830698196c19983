//! A stock handler in front of a Python bean and a JavaScript bean.

use std::io::Write;

use test::polyglot::{greeter, statistics};
use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam};

wit_bindgen::generate!({ path: "../wit/polyglot.wit", world: "handler" });

struct Handler;
wasip2::http::proxy::export!(Handler);

impl Guest for Handler {
    fn handle(request: IncomingRequest, outparam: ResponseOutparam) {
        let path = request.path_with_query().unwrap();
        let words: Vec<String> = path
            .split('/')
            .filter(|word| !word.is_empty())
            .map(str::to_owned)
            .collect();
        let text = match statistics::summarise(&words) {
            Ok(summary) => format!(
                "{} {} words, {} long",
                greeter::greet(&summary.longest),
                summary.count,
                summary.mean
            ),
            Err(reason) => reason,
        };
        let response = OutgoingResponse::new(Fields::new());
        let body = response.body().unwrap();
        ResponseOutparam::set(outparam, Ok(response));
        body.write().unwrap().write_all(text.as_bytes()).unwrap();
        OutgoingBody::finish(body, None).unwrap();
    }
}
