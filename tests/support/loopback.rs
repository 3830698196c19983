//! Small servers on loopback, for guests to reach or be kept from. Each ends when it is dropped.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(5);

pub struct Loopback {
    pub address: SocketAddr,
    visits: Arc<AtomicUsize>,
}

impl Loopback {
    /// Says `hello` to each connection.
    pub fn tcp() -> Self {
        Self::answering(false, "hello".to_owned())
    }

    /// Answers each request with `hello`, under a status and more lines of the head.
    pub fn http(status: &str) -> Self {
        Self::answering(true, format!("HTTP/1.1 {status}\r\ncontent-length: 5\r\n\r\nhello"))
    }

    /// Answers each datagram with `pong`.
    pub fn udp() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        Self::start(socket.local_addr().unwrap(), move |visits| {
            let (_, sender) = socket.recv_from(&mut [0; 100])?;
            visits.fetch_add(1, Ordering::SeqCst);
            socket.send_to(b"pong", sender).map(drop)
        })
    }

    pub fn visits(&self) -> usize {
        self.visits.load(Ordering::SeqCst)
    }

    fn answering(reads_a_head: bool, answer: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self::start(listener.local_addr().unwrap(), move |visits| {
            let mut stream = BufReader::new(listener.accept()?.0);
            visits.fetch_add(1, Ordering::SeqCst);
            stream.get_ref().set_nonblocking(false)?;
            while reads_a_head && stream.read_line(&mut String::new())? > 2 {}
            stream.get_mut().write_all(answer.as_bytes())
        })
    }

    fn start(address: SocketAddr, serve: impl Fn(&AtomicUsize) -> std::io::Result<()> + Send + 'static) -> Self {
        let visits = Arc::<AtomicUsize>::default();
        let theirs = Arc::downgrade(&visits);
        std::thread::spawn(move || {
            while let Some(visits) = theirs.upgrade() {
                _ = serve(&visits);
                std::thread::sleep(PAUSE);
            }
        });
        Self { address, visits }
    }
}
