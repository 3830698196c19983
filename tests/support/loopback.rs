//! Small servers on loopback, for testing guests' network grants. Each stops when it is dropped.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// The sockets do not block, so that a server notices when it has been dropped.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Loopback {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
}

impl Loopback {
    /// Writes `hello` to each connection.
    pub fn tcp() -> Self {
        Self::answering(false, "hello".to_owned())
    }

    /// Answers each request with `hello`. `status` may be followed by header lines.
    pub fn http(status: &str) -> Self {
        Self::answering(true, format!("HTTP/1.1 {status}\r\ncontent-length: 5\r\n\r\nhello"))
    }

    /// Answers each datagram with `pong`.
    pub fn udp() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        Self::start(socket.local_addr().unwrap(), move |connections| {
            let (_, sender) = socket.recv_from(&mut [0; 100])?;
            connections.fetch_add(1, Ordering::SeqCst);
            socket.send_to(b"pong", sender).map(drop)
        })
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    fn answering(reads_request_head: bool, answer: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self::start(listener.local_addr().unwrap(), move |connections| {
            let mut stream = BufReader::new(listener.accept()?.0);
            connections.fetch_add(1, Ordering::SeqCst);
            stream.get_ref().set_nonblocking(false)?;
            while reads_request_head && stream.read_line(&mut String::new())? > 2 {}
            stream.get_mut().write_all(answer.as_bytes())
        })
    }

    fn start(address: SocketAddr, serve: impl Fn(&AtomicUsize) -> std::io::Result<()> + Send + 'static) -> Self {
        let connections = Arc::<AtomicUsize>::default();
        let shared = Arc::downgrade(&connections);
        std::thread::spawn(move || {
            while let Some(connections) = shared.upgrade() {
                _ = serve(&connections);
                std::thread::sleep(POLL_INTERVAL);
            }
        });
        Self { address, connections }
    }
}
