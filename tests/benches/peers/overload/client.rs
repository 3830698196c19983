//! Clients that `wrk` cannot play: they give up, stay subscribed, or hang up.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use crate::support::read_response;

pub fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: bench\r\n\r\n")
}

/// Connects, and sends a request without waiting for its answer.
pub fn ask(address: SocketAddr, path: &str, timeout: Duration) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect_timeout(&address, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(get(path).as_bytes())?;
    Ok(stream)
}

/// Returns the milliseconds that a request on a new connection takes, if it gets a 200 in time.
pub fn probe(address: SocketAddr, path: &str, timeout: Duration) -> Option<f64> {
    let began = Instant::now();
    let response = read_response(BufReader::new(ask(address, path, timeout).ok()?)).ok()?;
    let time = began.elapsed();
    (response.status == 200 && time <= timeout).then_some(time.as_secs_f64() * 1e3)
}

/// Whether an event arrives on a stream before the deadline.
pub fn gets_event(mut stream: &TcpStream, deadline: Instant) -> bool {
    let mut received = Vec::new();
    let mut buffer = [0; 1024];
    while !String::from_utf8_lossy(&received).contains("tick") {
        // What has arrived already can be read after the deadline too.
        let timeout = deadline.saturating_duration_since(Instant::now());
        stream
            .set_read_timeout(Some(timeout.max(Duration::from_micros(1))))
            .unwrap();
        match stream.read(&mut buffer) {
            Ok(length @ 1..) => received.extend_from_slice(&buffer[..length]),
            _ => return false,
        }
    }
    true
}

/// Discards what has arrived on a stream so far.
pub fn discard_received(mut stream: &TcpStream) {
    stream.set_nonblocking(true).unwrap();
    _ = io::copy(&mut stream, &mut io::sink());
    stream.set_nonblocking(false).unwrap();
}
