//! A stock HTTP handler with one path for each thing that a handler can do or get wrong.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingRequest, OutgoingBody, OutgoingRequest, OutgoingResponse, ResponseOutparam, Scheme,
};

static REQUESTS: AtomicU32 = AtomicU32::new(0);

struct Handler;
wasip2::http::proxy::export!(Handler);

impl Guest for Handler {
    fn handle(request: IncomingRequest, outparam: ResponseOutparam) {
        let count = REQUESTS.fetch_add(1, Ordering::Relaxed) + 1;
        let target = request.path_with_query().unwrap();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let text = match path {
            "/count" => count.to_string(),
            "/trap" => panic!("as asked"),
            "/silent" => return,
            "/spin" => loop {
                std::hint::black_box(());
            },
            "/sleep" => {
                println!("sleeping");
                std::thread::sleep(Duration::from_millis(query.parse().unwrap()));
                println!("awake");
                count.to_string()
            }
            // The test decides when this call ends, by withholding the body.
            "/wait" => {
                let body = request.consume().unwrap();
                body.stream().unwrap().read_to_end(&mut Vec::new()).unwrap();
                println!("resumed");
                count.to_string()
            }
            "/print" => {
                let (lines, bytes) = query.split_once('x').unwrap();
                let filler = ".".repeat(bytes.parse().unwrap());
                for number in 0..lines.parse::<u32>().unwrap() {
                    println!("line {number} {filler}");
                }
                count.to_string()
            }
            "/fetch" => fetch(query).unwrap_or_else(|error| format!("{error:?}")),
            "/half" => {
                let body = begin(outparam);
                body.write().unwrap().write_all(b"the first half").unwrap();
                std::thread::sleep(Duration::from_millis(50));
                panic!("halfway");
            }
            // The request's body goes into headers, and then back one byte at a time.
            "/quote" => {
                let incoming = request.consume().unwrap();
                let mut text = String::new();
                incoming.stream().unwrap().read_to_string(&mut text).unwrap();
                let headers = [
                    ("x-error", text.clone()),
                    ("location", format!("/a?page=2&error={}", text.replace(' ', "%20"))),
                    ("content-length", text.len().to_string()),
                ];
                let headers = headers.map(|(name, value)| (name.to_owned(), value.into_bytes()));
                let response = OutgoingResponse::new(Fields::from_list(&headers).unwrap());
                let body = response.body().unwrap();
                ResponseOutparam::set(outparam, Ok(response));
                let stream = body.write().unwrap();
                for byte in text.bytes() {
                    stream.blocking_write_and_flush(&[byte]).unwrap();
                }
                drop(stream);
                return OutgoingBody::finish(body, None).unwrap();
            }
            "/echo" => {
                let incoming = request.consume().unwrap();
                let outgoing = begin(outparam);
                std::io::copy(&mut incoming.stream().unwrap(), &mut outgoing.write().unwrap()).unwrap();
                return OutgoingBody::finish(outgoing, None).unwrap();
            }
            _ => {
                let prefix = request.headers().get("x-forwarded-prefix").concat();
                format!("{target} below {:?}", String::from_utf8(prefix).unwrap())
            }
        };
        let body = begin(outparam);
        _ = body.write().unwrap().write_all(text.as_bytes());
        _ = OutgoingBody::finish(body, None);
    }
}

fn begin(outparam: ResponseOutparam) -> OutgoingBody {
    let response = OutgoingResponse::new(Fields::new());
    let body = response.body().unwrap();
    ResponseOutparam::set(outparam, Ok(response));
    body
}

fn fetch(url: &str) -> Result<String, ErrorCode> {
    let (scheme, rest) = url.split_once("://").unwrap();
    let (authority, path) = rest.split_at(rest.find('/').unwrap());
    let request = OutgoingRequest::new(Fields::new());
    request
        .set_scheme(Some(if scheme == "https" {
            &Scheme::Https
        } else {
            &Scheme::Http
        }))
        .unwrap();
    request.set_authority(Some(authority)).unwrap();
    request.set_path_with_query(Some(path)).unwrap();
    let future = outgoing_handler::handle(request, None)?;
    future.subscribe().block();
    let response = future.get().unwrap().unwrap()?;
    let body = response.consume().unwrap();
    let mut text = String::new();
    body.stream().unwrap().read_to_string(&mut text).unwrap();
    Ok(format!("{} {text}", response.status()))
}
