//! The byte stream to a server: a socket, with or without TLS, on which tokio-postgres logs in.
//!
//! That library never hands back a stream that it has opened. So the stream is opened here, and lent to it as if it
//! were the result of a TLS handshake.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode, SslNegotiation};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::either::Either;

use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::io_reason;

const DEFAULT_PORT: u16 = 5432;

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(super) struct Stream(Either<Box<dyn Socket>, Box<dyn TlsStream + Send + Unpin>>);

/// One address of one of the URL's hosts.
#[derive(Clone)]
pub(super) enum Address {
    /// Also holds the name that the server's certificate must have.
    Tcp(SocketAddr, String),
    Unix(PathBuf),
}

/// What it takes to cancel the running statement of a connection, from another connection.
pub(super) struct Canceller {
    address: Address,
    config: Config,
    tls: MakeRustlsConnect,
    /// The message, which ends with the process ID and a secret key.
    request: [u8; 16],
}

pub(super) fn port_of(config: &Config, host: usize) -> u16 {
    let ports = config.get_ports();
    ports.get(host).or(ports.first()).copied().unwrap_or(DEFAULT_PORT)
}

fn unreachable(error: &io::Error) -> SqlError {
    ErrorKind::Unavailable.because(format!("error connecting to server: {}", io_reason(error)))
}

fn no_tls(reason: impl std::fmt::Display) -> SqlError {
    ErrorKind::Unavailable.because(format!("error performing TLS handshake: {reason}"))
}

/// Opens a stream to the first address that answers, of the URL's host with this index, and logs in.
pub(super) async fn log_in(
    config: &Config,
    tls: &MakeRustlsConnect,
    host: usize,
) -> Result<(Stream, Canceller), SqlError> {
    let mut outcome = Err(unreachable(&io::ErrorKind::AddrNotAvailable.into()));
    for address in resolve(config, host).await.map_err(|error| unreachable(&error))? {
        outcome = log_in_at(address, config, tls).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

async fn resolve(config: &Config, host: usize) -> io::Result<Vec<Address>> {
    let port = port_of(config, host);
    let number = config.get_hostaddrs().get(host);
    let mut addresses = match (config.get_hosts().get(host), number) {
        (Some(Host::Tcp(name)), None) => {
            let found = tokio::net::lookup_host((name.as_str(), port)).await?;
            found.map(|address| Address::Tcp(address, name.clone())).collect()
        }
        (Some(Host::Tcp(name)), Some(number)) => vec![Address::Tcp((*number, port).into(), name.clone())],
        (_, Some(number)) => vec![Address::Tcp((*number, port).into(), number.to_string())],
        (Some(Host::Unix(folder)), None) => vec![Address::Unix(folder.join(format!(".s.PGSQL.{port}")))],
        (None, None) => Vec::new(),
    };
    if config.get_load_balance_hosts() == LoadBalanceHosts::Random {
        fastrand::shuffle(&mut addresses);
    }
    Ok(addresses)
}

async fn log_in_at(
    address: Address,
    config: &Config,
    tls: &MakeRustlsConnect,
) -> Result<(Stream, Canceller), SqlError> {
    let mut stream = open(&address, config, tls.clone()).await?;
    let mut negotiated = config.clone();
    negotiated.ssl_mode(SslMode::Require);
    negotiated.ssl_negotiation(SslNegotiation::Direct);
    let token = negotiated.connect_raw(&mut stream, Negotiated).await?.0.cancel_token();

    // The library reveals the process ID and the key only in a cancel request, so it writes one into memory.
    let mut request = [0; 16];
    let (writer, mut reader) = tokio::io::duplex(request.len());
    let mut writer = Stream(Either::Left(Box::new(writer)));
    token.cancel_query_raw(&mut writer, Negotiated).await?;
    let read = reader.read_exact(&mut request).await;
    read.map_err(|error| unreachable(&error))?;
    let canceller = Canceller {
        address,
        config: config.clone(),
        tls: tls.clone(),
        request,
    };
    Ok((stream, canceller))
}

async fn open(address: &Address, config: &Config, mut tls: MakeRustlsConnect) -> Result<Stream, SqlError> {
    let plain = |socket: Box<dyn Socket>| Ok(Stream(Either::Left(socket)));
    let (mut socket, name) = match address {
        Address::Tcp(address, name) => {
            let socket = open_tcp(*address, config).await;
            (socket.map_err(|error| unreachable(&error))?, name)
        }
        Address::Unix(path) => {
            let socket = UnixStream::connect(path).await;
            return plain(Box::new(socket.map_err(|error| unreachable(&error))?));
        }
    };
    let is_direct = config.get_ssl_negotiation() == SslNegotiation::Direct;
    let is_required = config.get_ssl_mode() == SslMode::Require;
    if config.get_ssl_mode() == SslMode::Disable {
        return plain(Box::new(socket));
    } else if is_direct && !is_required {
        return Err(no_tls(
            "`sslnegotiation=direct` needs `sslmode=require` or a stricter mode",
        ));
    } else if !is_direct && !offers_tls(&mut socket).await.map_err(|error| unreachable(&error))? {
        if is_required {
            return Err(no_tls("server does not support TLS"));
        }
        return plain(Box::new(socket));
    }
    let Ok(handshake) = MakeTlsConnect::<TcpStream>::make_tls_connect(&mut tls, name);
    let encrypted = handshake.connect(socket).await.map_err(no_tls)?;
    Ok(Stream(Either::Right(Box::new(encrypted))))
}

async fn open_tcp(address: SocketAddr, config: &Config) -> io::Result<TcpStream> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    SockRef::from(&socket).set_tcp_user_timeout(config.get_tcp_user_timeout().copied())?;
    if config.get_keepalives() {
        let mut keepalive = TcpKeepalive::new().with_time(config.get_keepalives_idle());
        if let Some(interval) = config.get_keepalives_interval() {
            keepalive = keepalive.with_interval(interval);
        }
        if let Some(retries) = config.get_keepalives_retries() {
            keepalive = keepalive.with_retries(retries);
        }
        SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
    }
    Ok(socket)
}

/// Reads just the one byte of the answer, so that nothing which was sent in the clear is taken for encrypted.
async fn offers_tls(socket: &mut TcpStream) -> io::Result<bool> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await?;
    Ok(socket.read_u8().await? == b'S')
}

impl Canceller {
    /// Returns the process ID that the other end has announced. A pooler invents one, because it forwards cancellations
    /// itself.
    pub fn announced_process(&self) -> i32 {
        let [.., a, b, c, d, _, _, _, _] = self.request;
        i32::from_be_bytes([a, b, c, d])
    }

    /// Returns once the server has passed the request on, so that it cannot hit a later statement.
    pub async fn cancel(&self) -> Result<(), SqlError> {
        let mut stream = open(&self.address, &self.config, self.tls.clone()).await?;
        let sent = stream.write_all(&self.request).await.and(stream.flush().await);
        sent.map_err(|error| unreachable(&error))?;
        // The server answers by hanging up.
        _ = stream.read_u8().await;
        Ok(())
    }
}

/// A handshake that leaves its stream as it is.
struct Negotiated;

impl<'a> TlsConnect<&'a mut Stream> for Negotiated {
    type Stream = &'a mut Stream;
    type Error = Infallible;
    type Future = Ready<Result<Self::Stream, Infallible>>;

    fn connect(self, stream: Self::Stream) -> Self::Future {
        ready(Ok(stream))
    }
}

impl TlsStream for &mut Stream {
    fn channel_binding(&self) -> ChannelBinding {
        match &self.0 {
            Either::Left(_) => ChannelBinding::none(),
            Either::Right(encrypted) => encrypted.channel_binding(),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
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
