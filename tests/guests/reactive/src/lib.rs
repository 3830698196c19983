//! A stock `wasi:http` 0.3 handler with one path for each thing that one can do or get wrong.

use std::sync::atomic::{AtomicU32, Ordering};

use wasip3::clocks::monotonic_clock;
use wasip3::http::types::{ErrorCode, Fields, Request, Response};
use wasip3::wit_bindgen::{StreamReader, spawn_local};
use wasip3::{wit_future, wit_stream};
use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:reactive;

    interface shouter {
        shout: async func(bytes: stream<u8>) -> stream<u8>;
        meet: async func(others: u32) -> u32;
    }

    world reactive-bean { import shouter; import test:web/tally; }

    package test:web { interface tally { next: func() -> u32; } }"
);

static REQUESTS: AtomicU32 = AtomicU32::new(0);

struct Handler;
wasip3::http::service::export!(Handler);

fn respond(body: StreamReader<u8>) -> Result<Response, ErrorCode> {
    Ok(Response::new(Fields::new(), Some(body), wit_future::new(|| Ok(None)).1).0)
}

/// The body is written after `handle` has returned.
fn later(text: impl Future<Output = String> + 'static) -> Result<Response, ErrorCode> {
    let (mut writer, reader) = wit_stream::new();
    spawn_local(async move { _ = writer.write_all(text.await.into_bytes()).await });
    respond(reader)
}

impl wasip3::exports::http::handler::Guest for Handler {
    async fn handle(request: Request) -> Result<Response, ErrorCode> {
        let count = REQUESTS.fetch_add(1, Ordering::Relaxed) + 1;
        let target = request.get_path_with_query().unwrap();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let body = |request| Request::consume_body(request, wit_future::new(|| Ok(())).1).0;
        let pause = || monotonic_clock::wait_for(50_000_000);
        let text = match path {
            "/count" => count.to_string(),
            "/tally" => format!("{} {}", tally::next(), tally::next()),
            "/meet" => shouter::meet(query.parse().unwrap()).await.to_string(),
            "/echo" => return respond(body(request)),
            "/shout" => return respond(shouter::shout(body(request)).await),
            "/afterwards" => return later(async move { (pause().await, tally::next().to_string()).1 }),
            "/half" => return later(async move { (pause().await, u8::try_from(256).expect("halfway").to_string()).1 }),
            "/runaway" => return later(async move { (pause().await, spin()).1 }),
            "/spin" => spin(),
            "/trap" => panic!("as asked"),
            "/error" => return Err(ErrorCode::HttpRequestDenied),
            _ => format!(
                "{target} {}",
                String::from_utf8(request.get_headers().get("x-mark").concat()).unwrap()
            ),
        };
        later(std::future::ready(text))
    }
}

fn spin() -> String {
    loop {
        std::hint::black_box(());
    }
}
