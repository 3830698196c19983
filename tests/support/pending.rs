//! Keeps a request in progress for as long as a test needs, by withholding its body.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Response, connect, read_response};

pub struct PendingRequest(BufReader<TcpStream>);

impl PendingRequest {
    /// `target` is a method and a path. Returns once the server has begun to read the body.
    pub fn start(address: SocketAddr, target: &str) -> Self {
        let mut stream = BufReader::new(connect(address).unwrap());
        let head = format!("{target} HTTP/1.1\r\nhost: test\r\nexpect: 100-continue\r\ncontent-length: 1\r\n\r\n");
        stream.get_mut().write_all(head.as_bytes()).unwrap();
        let expected = b"HTTP/1.1 100 Continue\r\n\r\n";
        let mut interim = expected.map(|_| 0);
        stream.read_exact(&mut interim).unwrap();
        assert_eq!(&interim, expected, "{}", interim.escape_ascii());
        Self(stream)
    }

    /// Sends the body, which is the byte 1, and returns the response.
    pub fn finish(mut self) -> Response {
        self.0.get_mut().write_all(&[1]).unwrap();
        read_response(self.0).unwrap()
    }
}
