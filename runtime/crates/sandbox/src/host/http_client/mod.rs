//! Sends HTTP requests to the origins that a bean is granted. Redirects are returned to the caller.
//!
//! The client is built on hyper's single connections. The pooled clients of hyper-util and reqwest do not fit:
//!
//! - Their pools limit idle connections only for each origin, so a guest with a wildcard grant could hold any number of
//!   sockets. They also have no maximum lifetime, after which a name would be resolved and checked again.
//! - Their connectors see only the URI, while `wasi:http` sets the connect timeout for each request.
//! - They drive a connection in a detached task. Here a connection and its quota charges end when the guest drops the
//!   exchange.
//! - A proxy resolves the name itself, so the allow-list could not check the address that a request reaches.

mod errors;
mod pool;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::ServerName;
use wasmboot_config::diagnostics::Trace;
use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};
use wasmtime_wasi::runtime::AbortOnDropJoinHandle;
use wasmtime_wasi_http::{Error, RequestOptions, Result, WasiBody, WasiHttpHooks};

use super::network::resolve;
use super::tls::TLS;
use super::{Denial, Origin};
use crate::{BoxFuture, Grants};
use pool::{Connection, IdleConnections};

/// The chunk size for a bean with quotas. A body buffers two chunks, which must fit what `handle_accounting` charges.
const METERED_CHUNK_BYTES: usize = 32 << 10;
const METERED_BUFFER_BYTES: usize = 64 << 10;
/// There is one buffer for each direction, in both HTTP and TLS.
const METERED_CONNECTION_BYTES: usize = 4 * METERED_BUFFER_BYTES;

/// Drives the connection while the response is read. Dropping it closes the connection.
type ConnectionDriver = Box<dyn Future<Output = Result<()>> + Send>;
type Exchange = (Response<WasiBody>, ConnectionDriver);

/// Answers a request in place of the network.
pub type HttpStub = Arc<dyn Fn(Request<WasiBody>) -> BoxFuture<'static, Response<WasiBody>> + Send + Sync>;

/// An HTTP client that is limited to one bean's grants.
#[derive(Clone)]
pub struct HttpClient {
    bean: Arc<str>,
    grants: Arc<Grants>,
    /// In a test, it answers the requests that no grant covers.
    pub(crate) stub: Option<HttpStub>,
}

impl WasiHttpHooks for HttpClient {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: ConnectionDriver,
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

impl HttpClient {
    pub fn new(bean: Arc<str>, grants: Arc<Grants>) -> Self {
        Self {
            bean,
            grants,
            stub: None,
        }
    }

    /// Creates a client for the runtime's own requests to one server, such as one that the application's settings name.
    /// `name` takes the place of a bean's name in the log, and `policy` pays for the connections.
    pub fn for_server(name: &str, uri: &Uri, policy: &Arc<Policy>) -> Self {
        Self::new(name.into(), Arc::new(Grants::for_origin(uri, policy.clone())))
    }

    /// Whether a grant covers this URI. Its address is checked only when a request is sent.
    pub fn covers(&self, uri: &Uri) -> bool {
        Origin::of(uri).is_some_and(|target| self.grants.allow_list.check(&target, None).is_ok())
    }

    fn chunk_size(&self, default: usize) -> usize {
        if self.grants.policy.memory.is_limited() {
            METERED_CHUNK_BYTES
        } else {
            default
        }
    }

    /// The request joins the trace of the caller, wherever the future then runs.
    pub fn send(
        self,
        mut request: Request<WasiBody>,
        options: RequestOptions,
    ) -> impl Future<Output = Result<Exchange>> {
        if let Some(trace) = Trace::current()
            && self.covers(request.uri())
        {
            trace.write_to(request.headers_mut());
        }
        async move {
            if !self.grants.policy.schedules_tasks() {
                return self.dispatch(request, options).await;
            }
            // wasmtime polls this future in a task of its own, which no policy schedules.
            let policy = self.grants.policy.clone();
            AbortOnDropJoinHandle::from(policy.spawn(self.dispatch(request, options))).await
        }
    }

    async fn dispatch(self, mut request: Request<WasiBody>, options: RequestOptions) -> Result<Exchange> {
        if let Some(stub) = &self.stub
            && !self.covers(request.uri())
        {
            return Ok((stub(request).await, Box::new(std::future::ready(Ok(())))));
        }
        let target = Origin::of(request.uri()).ok_or(Error::HttpRequestUriInvalid)?;
        use_origin_form(&mut request);
        if !would_lose_its_body(&request) {
            return self.exchange(target, request, options).await;
        }
        // Most such bodies turn out empty, but a guest need not finish one before it waits for the response.
        let body = std::mem::take(request.body_mut());
        let bean = self.bean.clone();
        tokio::select! {
            biased;
            true = has_data(body) => {
                tracing::warn!(bean = &*bean, "Refused a GET or a HEAD with a body and no `Content-Length`. Add that header");
                Err(Error::HttpRequestLengthRequired)
            }
            exchange = self.exchange(target, request, options) => exchange,
        }
    }

    async fn exchange(
        self,
        target: Origin,
        mut request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Exchange> {
        // Idle connections would use up a restricted policy's quotas.
        if is_retryable(&request) && self.grants.policy.shares_process_resources {
            let response = self.send_pooled(&target, request, options).await?;
            return Ok((response, Box::new(std::future::ready(Ok(())))));
        }
        let charges = charge_connection(&request, &self.grants.policy).map_err(|exceeded| {
            tracing::warn!(bean = &*self.bean, "Denied a request to {target}: {exceeded}");
            Error::ConnectionLimitReached
        })?;
        request
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
        let mut connection = self.open(&target, options, charges).await?;
        let response = send_on(&mut connection, request, options).await?;
        Ok((
            response.map(|body| wrap_body(body, options, None)),
            Box::new(connection.driver),
        ))
    }

    /// Sends a retryable request on an idle connection if there is one. The server may be closing that connection at this
    /// moment, in which case the request is sent again on a new one.
    async fn send_pooled(
        &self,
        target: &Origin,
        request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Response<WasiBody>> {
        // The empty body stays alive, since a guest may still be finishing it and would fail if it were dropped.
        let (head, _unsent_body) = request.into_parts();
        let idle = IdleConnections::new(&self.grants, target);
        if let Some(mut connection) = idle.take() {
            let request = Request::from_parts(head.clone(), WasiBody::default());
            match send_on(&mut connection, request, options).await {
                Ok(response) if response.status() != StatusCode::REQUEST_TIMEOUT => {
                    return Ok(response.map(|body| wrap_body(body, options, Some((idle, connection)))));
                }
                Err(Error::ConnectionReadTimeout) => return Err(Error::ConnectionReadTimeout),
                _ => {}
            }
        }
        let mut connection = self.open(target, options, None).await?;
        let response = send_on(&mut connection, Request::from_parts(head, WasiBody::default()), options).await?;
        Ok(response.map(|body| wrap_body(body, options, Some((idle, connection)))))
    }

    async fn open(&self, target: &Origin, options: RequestOptions, charges: Option<[Charge; 2]>) -> Result<Connection> {
        let opening = async {
            let stream = self.connect(target).await?;
            if !target.is_tls() {
                return handshake(stream, charges, &self.grants.policy).await;
            }
            let name = ServerName::try_from(target.address().0.to_owned()).map_err(|_| Error::HttpRequestUriInvalid)?;
            let stream = TLS.connect(name, stream).await.map_err(errors::from_handshake)?;
            handshake(stream, charges, &self.grants.policy).await
        };
        with_timeout(options.connect_timeout, Error::ConnectionTimeout, opening).await
    }

    async fn connect(&self, target: &Origin) -> Result<TcpStream> {
        let allow_list = &self.grants.allow_list;
        allow_list
            .check(target, None)
            .map_err(|denial| self.deny(target, denial))?;
        let (host, port) = target.address();
        let mut allowed = resolve(host, port, &self.grants.policy)
            .await
            .map_err(errors::from_lookup)?;
        let first = allowed.first().map(|address| address.ip());
        // The connection uses exactly the addresses that were checked, so a second lookup cannot return others.
        allowed.retain(|address| allow_list.check(target, Some(address.ip())).is_ok());
        if allowed.is_empty() {
            let denial = allow_list.check(target, first).err();
            return Err(denial.map_or(Error::DestinationNotFound, |denial| self.deny(target, denial)));
        }
        let stream = TcpStream::connect(allowed.as_slice()).await;
        let stream = stream.map_err(errors::from_connect)?;
        // A guest writes a body after its head, and that must not wait for the head to be acknowledged.
        _ = stream.set_nodelay(true);
        Ok(stream)
    }

    fn deny(&self, target: &Origin, denial: Denial) -> Error {
        denial.log(&self.bean, "a request", target);
        match denial {
            Denial::NotGranted => Error::HttpRequestDenied,
            Denial::Private | Denial::AboveHostLimit => Error::DestinationIpProhibited,
        }
    }
}

/// Charges a connection as one handle, and its buffers as memory.
fn charge_connection(request: &Request<WasiBody>, policy: &Policy) -> Result<Option<[Charge; 2]>, QuotaExceeded> {
    if !policy.handles.is_limited() && !policy.memory.is_limited() {
        return Ok(None);
    }
    let size = METERED_CONNECTION_BYTES + request.method().as_str().len();
    Ok(Some([policy.handles.charge(1)?, policy.charge_memory(size)?]))
}

/// hyper sends the body of a GET or a HEAD only if its length is known.
fn would_lose_its_body(request: &Request<WasiBody>) -> bool {
    [Method::GET, Method::HEAD].contains(request.method())
        && !request.headers().contains_key(CONTENT_LENGTH)
        && request.body().size_hint().exact().is_none()
}

async fn has_data(mut body: WasiBody) -> bool {
    while let Some(Ok(frame)) = body.frame().await {
        if frame.data_ref().is_some_and(|data| !data.is_empty()) {
            return true;
        }
    }
    false
}

/// Whether the request has a safe method and no body.
fn is_retryable(request: &Request<WasiBody>) -> bool {
    [Method::GET, Method::HEAD].contains(request.method())
        && request.headers().get(CONTENT_LENGTH).is_none_or(|length| length == "0")
        && request.body().size_hint().exact().is_none_or(|length| length == 0)
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    charges: Option<[Charge; 2]>,
    policy: &Arc<Policy>,
) -> Result<Connection> {
    let mut client = hyper::client::conn::http1::Builder::new();
    client.allow_obsolete_multiline_headers_in_responses(true);
    if charges.is_some() {
        client.max_buf_size(METERED_BUFFER_BYTES);
    }
    let (sender, connection) = client.handshake(TokioIo::new(stream)).await?;
    let driver = policy.spawn(async move {
        let _charges = charges;
        Ok(connection.await?)
    });
    Ok(Connection {
        sender,
        driver: driver.into(),
        opened_at: tokio::time::Instant::now(),
    })
}

async fn send_on(
    connection: &mut Connection,
    mut request: Request<WasiBody>,
    options: RequestOptions,
) -> Result<Response<Incoming>> {
    // hyper sends no length for an empty body, and some servers answer 411 then.
    if [Method::POST, Method::PUT, Method::PATCH].contains(request.method()) && request.body().is_end_stream() {
        request
            .headers_mut()
            .entry(CONTENT_LENGTH)
            .or_insert(HeaderValue::from_static("0"));
    }
    let response = async {
        // If the connection has ended instead, sending fails as well.
        _ = connection.sender.ready().await;
        match connection.sender.send_request(request).await {
            Err(error) if error.is_canceled() => {
                let driver_error = (&mut connection.driver).await.err();
                Err(errors::from_canceled(&error, driver_error.as_ref()))
            }
            outcome => outcome.map_err(errors::from_head),
        }
    };
    let response = with_timeout(options.first_byte_timeout, Error::ConnectionReadTimeout, response).await?;
    if let Some(coding) = unknown_transfer_coding(&response)
        && !response.body().is_end_stream()
    {
        return Err(Error::HttpResponseTransferCoding(Some(coding)));
    }
    Ok(response)
}

/// hyper decodes only `chunked`, and would pass on any other coding as if it were the body.
fn unknown_transfer_coding(response: &Response<Incoming>) -> Option<String> {
    let headers = response.headers().get_all(TRANSFER_ENCODING);
    headers
        .iter()
        .flat_map(|codings| codings.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .find(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"chunked"))
        .map(|coding| String::from_utf8_lossy(coding).into_owned())
}

/// Applies the timeout between bytes to a response's body. A `pooled` connection is released together with the last
/// byte, since a reader that knows the length need not poll again.
fn wrap_body(body: Incoming, options: RequestOptions, mut pooled: Option<(IdleConnections, Connection)>) -> WasiBody {
    fn release(pooled: &mut Option<(IdleConnections, Connection)>) {
        if let Some((idle, connection)) = pooled.take() {
            idle.put(connection);
        }
    }
    if body.is_end_stream() {
        release(&mut pooled);
    }
    let frames = futures_util::stream::try_unfold((body, pooled), move |(mut body, mut pooled)| async move {
        if body.is_end_stream() {
            return Ok::<_, Error>(None);
        }
        let frame = async { body.frame().await.transpose().map_err(errors::from_body) };
        let frame = with_timeout(options.between_bytes_timeout, Error::ConnectionReadTimeout, frame).await?;
        if frame.is_none() || body.is_end_stream() {
            release(&mut pooled);
        }
        Ok(frame.map(|frame| (frame, (body, pooled))))
    });
    StreamBody::new(frames).boxed_unsync()
}

/// Removes the scheme and the host from the request line, where only a proxy expects them. It also removes user
/// information from `Host`, since that is not the host that was checked and a server must not mistake it for one.
fn use_origin_form(request: &mut Request<WasiBody>) {
    let path = request.uri().path_and_query().cloned();
    *request.uri_mut() = path.map(Uri::from).unwrap_or_default();
    if let Some(host) = request.headers_mut().get_mut(HOST)
        && let Some((_, without_user)) = host.to_str().unwrap_or_default().rsplit_once('@')
        && let Ok(without_user) = HeaderValue::from_str(without_user)
    {
        *host = without_user;
    }
}

async fn with_timeout<T>(limit: Option<Duration>, error: Error, work: impl Future<Output = Result<T>>) -> Result<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.unwrap_or(Err(error)),
        None => work.await,
    }
}
