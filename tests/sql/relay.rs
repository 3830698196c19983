//! A TCP proxy between an application and PostgreSQL, which counts, delays and drops messages.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::support::Postgres;

pub struct Relay {
    address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The proxy closes the connection in place of forwarding the next response that contains this text.
    cut: Mutex<Option<&'static str>>,
    /// The proxy delays the server's responses until the client has sent this text.
    awaited: Mutex<Option<&'static str>>,
    requests: AtomicUsize,
    round_trips: AtomicUsize,
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|part| part == text.as_bytes())
}

impl Relay {
    pub fn new(postgres: &Postgres) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::default(),
        };
        let port = postgres.port;
        let shared = relay.shared.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
                let from = client.try_clone().unwrap();
                let to = server.try_clone().unwrap();
                let requests = shared.clone();
                let is_waiting = Arc::<AtomicBool>::default();
                let has_asked = is_waiting.clone();
                std::thread::spawn(move || pass(from, to, |bytes| requests.on_request(bytes, &has_asked)));
                let responses = shared.clone();
                std::thread::spawn(move || pass(server, client, |bytes| responses.on_response(bytes, &is_waiting)));
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        format!("postgres://shop@{}/postgres?sslmode=disable", self.address)
    }

    pub fn cut_at(&self, answer: &'static str) {
        *self.shared.cut.lock().unwrap() = Some(answer);
    }

    pub fn hold_responses_until(&self, request: &'static str) {
        *self.shared.awaited.lock().unwrap() = Some(request);
    }

    /// Returns how many requests the server has finished, counted by its ReadyForQuery messages.
    pub fn requests(&self) -> usize {
        self.shared.requests.load(Ordering::SeqCst)
    }

    /// Returns how often a client has sent something after an answer.
    pub fn round_trips(&self) -> usize {
        self.shared.round_trips.load(Ordering::SeqCst)
    }
}

impl Shared {
    fn on_request(&self, bytes: &[u8], is_waiting: &AtomicBool) -> bool {
        if !is_waiting.swap(true, Ordering::SeqCst) {
            self.round_trips.fetch_add(1, Ordering::SeqCst);
        }
        self.awaited.lock().unwrap().take_if(|text| contains(bytes, text));
        true
    }

    fn on_response(&self, bytes: &[u8], is_waiting: &AtomicBool) -> bool {
        is_waiting.store(false, Ordering::SeqCst);
        crate::support::eventually("the client sends what is awaited", || {
            self.awaited.lock().unwrap().is_none()
        });
        let ready = bytes.windows(5).filter(|part| part == b"Z\0\0\0\x05").count();
        self.requests.fetch_add(ready, Ordering::SeqCst);
        self.cut.lock().unwrap().take_if(|text| contains(bytes, text)).is_none()
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, should_forward: impl Fn(&[u8]) -> bool) {
    let mut buffer = vec![0; 1 << 16];
    to.set_nodelay(true).unwrap();
    while let Ok(count @ 1..) = from.read(&mut buffer)
        && should_forward(&buffer[..count])
        && to.write_all(&buffer[..count]).is_ok()
    {}
    _ = to.shutdown(Shutdown::Both);
}
