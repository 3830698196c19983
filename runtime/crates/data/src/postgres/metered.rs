//! A socket that reads only a limited number of bytes for each statement. The driver would otherwise buffer a row of a
//! gigabyte before it could be refused.

use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;
use tokio_postgres::config::Host;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::either::Either;

/// Room for the protocol's own messages.
const PROTOCOL_OVERHEAD: u64 = 1 << 20;

pub(super) struct Meter {
    address: Address,
    /// The name that the server's certificate must have.
    name: String,
    max_bytes: u64,
    read: AtomicU64,
}

enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

pub(super) struct Socket(Either<TcpStream, UnixStream>, Arc<Meter>);

type Tls = <MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect;

impl Meter {
    /// A metered connection goes to the URL's first host.
    pub fn new(config: &Config, value_size: u64) -> Arc<Self> {
        let port = config.get_ports().first().copied().unwrap_or(5432);
        let number = config.get_hostaddrs().first().map(ToString::to_string);
        let host = config.get_hosts().first();
        let name = match host {
            Some(Host::Tcp(name)) => name.clone(),
            _ => number.clone().unwrap_or_default(),
        };
        let address = match (number, host) {
            (None, Some(Host::Unix(folder))) => Address::Unix(folder.join(format!(".s.PGSQL.{port}"))),
            (number, _) => Address::Tcp(number.unwrap_or_else(|| name.clone()), port),
        };
        Arc::new(Self {
            address,
            name,
            max_bytes: value_size.saturating_mul(2).saturating_add(PROTOCOL_OVERHEAD),
            read: AtomicU64::new(0),
        })
    }

    pub async fn connect(self: &Arc<Self>, mut tls: MakeRustlsConnect) -> io::Result<(Socket, Tls)> {
        let stream = match &self.address {
            Address::Tcp(host, port) => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                Either::Left(stream)
            }
            Address::Unix(path) => Either::Right(UnixStream::connect(path).await?),
        };
        let Ok(tls) = MakeTlsConnect::<Socket>::make_tls_connect(&mut tls, &self.name);
        Ok((Socket(stream, self.clone()), tls))
    }

    pub fn begin_statement(&self) {
        self.read.store(0, Ordering::Relaxed);
    }

    pub fn is_exceeded(&self) -> bool {
        self.read.load(Ordering::Relaxed) > self.max_bytes
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.1.is_exceeded() {
            return Poll::Ready(Err(io::Error::other("the answer is too large")));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(context, buffer))?;
        self.1
            .read
            .fetch_add((buffer.filled().len() - before) as u64, Ordering::Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
