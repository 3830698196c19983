//! Sends a guest's HTTP requests, to the origins that it is granted. Redirects go back to the guest.

use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::{Request, Response, Uri};
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use wasmtime_wasi_http::{Error, RequestOptions, Result, WasiBody, WasiHttpHooks};

use super::network::resolve;
use super::{Denial, Origin};
use crate::diagnostics::Trace;
use crate::sandbox::{BoxFuture, Grants};
use crate::tenancy::{self, Charge, Exceeded, Tenancy};

/// Two of them wait in a body, which must fit what `holdings` charges for one.
const TENANTS_CHUNK: usize = 32 << 10;
const TENANTS_BUFFER: usize = 64 << 10;
/// For each direction, in HTTP and in TLS.
const CONNECTION_BUFFERS: usize = 4 * TENANTS_BUFFER;

/// The rest of an exchange, which ends when it is dropped.
type Connection = Box<dyn Future<Output = Result<()>> + Send>;
type Exchange = (Response<WasiBody>, Connection);

/// Answers a request in place of the network.
pub(crate) type Diversion = Arc<dyn Fn(Request<WasiBody>) -> BoxFuture<'static, Response<WasiBody>> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Outbound {
    bean: Arc<str>,
    grants: Arc<Grants>,
    pub(in crate::sandbox) diversion: Option<Diversion>,
}

impl WasiHttpHooks for Outbound {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Connection,
    ) -> Box<dyn Future<Output = Result<Exchange>> + Send> {
        Box::new(self.clone().send(request, options.unwrap_or_default()))
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        self.chunk_size(wasmtime_wasi_http::p2::DEFAULT_OUTGOING_BODY_CHUNK_SIZE)
    }

    fn p3_outgoing_body_chunk_size(&mut self) -> usize {
        self.chunk_size(wasmtime_wasi_http::p3::DEFAULT_OUTGOING_BODY_CHUNK_SIZE)
    }
}

impl Outbound {
    pub fn new(bean: Arc<str>, grants: Arc<Grants>) -> Self {
        Self {
            bean,
            grants,
            diversion: None,
        }
    }

    pub fn covers(&self, uri: &Uri) -> bool {
        Origin::of(uri).is_some_and(|target| self.grants.reach.check(&target, None).is_ok())
    }

    fn chunk_size(&self, usual: usize) -> usize {
        if self.grants.is_of_a_tenant() {
            TENANTS_CHUNK
        } else {
            usual
        }
    }

    /// The request joins the trace of the work that calls this, wherever the future then runs.
    pub fn send(
        self,
        mut request: Request<WasiBody>,
        options: RequestOptions,
    ) -> impl Future<Output = Result<Exchange>> {
        Trace::current()
            .filter(|_| self.covers(request.uri()))
            .inspect(|trace| trace.write_to(request.headers_mut()));
        let tenancy = tenancy::current();
        async move {
            match tenancy {
                // wasmtime polls this in a task that is nobody's.
                Some(tenancy) => wasmtime_wasi::runtime::spawn(tenancy.run(self.deliver(request, options))).await,
                None => self.deliver(request, options).await,
            }
        }
    }

    async fn deliver(self, request: Request<WasiBody>, options: RequestOptions) -> Result<Exchange> {
        if let Some(divert) = self.diversion.as_ref().filter(|_| !self.covers(request.uri())) {
            return Ok((divert(request).await, Box::new(std::future::ready(Ok(())))));
        }
        let target = Origin::of(request.uri()).ok_or(Error::HttpRequestUriInvalid)?;
        let charges = charge_connection(&request).map_err(|exceeded| {
            tracing::warn!(bean = &*self.bean, "Denied a request to {target}: {exceeded}");
            Error::ConnectionLimitReached
        })?;
        let stream = within(options.connect_timeout, Error::ConnectionTimeout, self.connect(&target)).await?;
        if !target.is_tls() {
            return exchange(stream, request, options, charges).await;
        }
        let name = ServerName::try_from(target.address().0.to_owned()).map_err(|_| Error::HttpRequestUriInvalid)?;
        let handshake = async { TLS.connect(name, stream).await.map_err(tls_error) };
        exchange(
            within(options.connect_timeout, Error::ConnectionTimeout, handshake).await?,
            request,
            options,
            charges,
        )
        .await
    }

    async fn connect(&self, target: &Origin) -> Result<TcpStream> {
        let reach = &self.grants.reach;
        reach.check(target, None).map_err(|denial| self.deny(target, denial))?;
        let (host, port) = target.address();
        let mut allowed = resolve(host, port).await.map_err(|_| Error::DestinationNotFound)?;
        let first = allowed.first().map(|at| at.ip());
        // The connection goes to the very addresses that were checked, so the name cannot change in between.
        allowed.retain(|at| reach.check(target, Some(at.ip())).is_ok());
        if allowed.is_empty() {
            let denial = reach.check(target, first).err();
            return Err(denial.map_or(Error::DestinationNotFound, |denial| self.deny(target, denial)));
        }
        TcpStream::connect(allowed.as_slice())
            .await
            .map_err(|error| match error.kind() {
                std::io::ErrorKind::ConnectionRefused => Error::ConnectionRefused,
                std::io::ErrorKind::TimedOut => Error::ConnectionTimeout,
                _ => Error::DestinationUnavailable,
            })
    }

    fn deny(&self, target: &Origin, denial: Denial) -> Error {
        denial.log(&self.bean, "a request", target);
        match denial {
            Denial::NotGranted => Error::HttpRequestDenied,
            Denial::Private | Denial::AboveCeiling => Error::DestinationIpProhibited,
        }
    }
}

/// A tenant's connection is a handle, and has buffers.
fn charge_connection(request: &Request<WasiBody>) -> Result<Option<[Charge; 2]>, Exceeded> {
    let size = (CONNECTION_BUFFERS + request.method().as_str().len()) as u64;
    let charge = |tenancy: Arc<Tenancy>| Ok([tenancy.handles.charge(1)?, tenancy.memory.charge(size)?]);
    tenancy::current().map(charge).transpose()
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    mut request: Request<WasiBody>,
    options: RequestOptions,
    charges: Option<[Charge; 2]>,
) -> Result<Exchange> {
    // The scheme and the host belong in the request line only when it goes to a proxy.
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
    *request.uri_mut() = path.parse().map_err(|_| Error::HttpRequestUriInvalid)?;
    let mut client = hyper::client::conn::http1::Builder::new();
    if charges.is_some() {
        client.max_buf_size(TENANTS_BUFFER);
    }
    let (mut sender, connection) = client.handshake(TokioIo::new(stream)).await?;
    let connection = wasmtime_wasi::runtime::spawn(tenancy::inherit(async move {
        let _charges = charges;
        Ok(connection.await?)
    }));
    let response = async { Ok(sender.send_request(request).await?) };
    let response = within(options.first_byte_timeout, Error::ConnectionReadTimeout, response).await?;
    let response = response.map(|body| {
        let frames = futures_util::stream::try_unfold(body, move |mut body| async move {
            let frame = async { Ok(Pin::new(&mut body).frame().await.transpose()?) };
            let frame = within(options.between_bytes_timeout, Error::ConnectionReadTimeout, frame).await?;
            Ok(frame.map(|frame| (frame, body)))
        });
        StreamBody::new(frames).boxed_unsync()
    });
    Ok((response, Box::new(connection)))
}

async fn within<T>(limit: Option<Duration>, late: Error, work: impl Future<Output = Result<T>>) -> Result<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.unwrap_or(Err(late)),
        None => work.await,
    }
}

/// Trusts what the system trusts, or what `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
static TLS: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!(
            "This machine has no root certificates, so HTTPS requests fail. Install ca-certificates, or set SSL_CERT_FILE"
        );
    }
    let builder = ClientConfig::builder_with_provider(tls_provider());
    let builder = builder
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions");
    TlsConnector::from(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
});

fn tls_error(error: std::io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => Error::TlsCertificateError,
        _ => Error::TlsProtocolError,
    }
}

pub(crate) fn tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but builds in seconds where aws-lc takes minutes"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Arc::new(provider)
}

/// For the libraries that make their own TLS settings. An embedder's choice stays.
pub(crate) fn install_tls_provider() {
    _ = Arc::unwrap_or_clone(tls_provider()).install_default();
}
