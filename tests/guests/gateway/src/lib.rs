//! A handler that hands each request, with its response-outparam, to the handler that it imports.

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{IncomingRequest, ResponseOutparam};

wit_bindgen::generate!({
    inline: "
        package test:gateway;

        world gateway {
            import wasi:http/incoming-handler@0.2.12;
        }

        package wasi:http@0.2.12 {
            interface types {
                resource incoming-request;
                resource response-outparam;
            }

            interface incoming-handler {
                use types.{incoming-request, response-outparam};

                handle: func(request: incoming-request, response-out: response-outparam);
            }
        }
    ",
    with: { "wasi:http/types@0.2.12": wasip2::http::types, "wasi:http/incoming-handler@0.2.12": generate },
});

struct Gateway;
wasip2::http::proxy::export!(Gateway);

impl Guest for Gateway {
    fn handle(request: IncomingRequest, outparam: ResponseOutparam) {
        println!("passing on {}", request.path_with_query().unwrap());
        wasi::http::incoming_handler::handle(request, outparam);
    }
}
