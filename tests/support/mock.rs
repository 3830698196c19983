//! A mock HTTP server on loopback, for responses that real servers send only when they fail.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

pub struct Mock {
    pub address: SocketAddr,
    heads: Arc<Mutex<Vec<String>>>,
}

/// Builds a response. `head` is a status, which header lines may follow.
pub fn answer(head: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let length = body.as_ref().len();
    let head = format!("HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n");
    [head.as_bytes(), body.as_ref()].concat()
}

impl Mock {
    /// `respond` is given each request's head and body.
    pub fn new(mut respond: impl FnMut(&str, Vec<u8>) -> Vec<u8> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let heads = Arc::<Mutex<Vec<String>>>::default();
        let shared = heads.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let mut reader = BufReader::new(stream.unwrap());
                let mut head = String::new();
                while reader.read_line(&mut head).unwrap_or(0) > 2 {}
                let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
                let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
                if !head.is_empty() && reader.read_exact(&mut body).is_ok() {
                    shared.lock().unwrap().push(head.clone());
                    _ = reader.get_mut().write_all(&respond(&head, body));
                }
            }
        });
        Self { address, heads }
    }

    /// Returns the heads of the requests so far.
    pub fn heads(&self) -> Vec<String> {
        self.heads.lock().unwrap().clone()
    }
}
