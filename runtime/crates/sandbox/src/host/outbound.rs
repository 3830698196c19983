//! Sends a guest's HTTP requests, to the origins that it is granted. Redirects go back to the guest.

mod idle;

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
use wasmtime_wasi_http::{Error, RequestOptions, Result, WasiBody, WasiHttpHooks};

use super::network::resolve;
use super::tls::TLS;
use super::{Denial, Origin, http_errors};
use crate::{BoxFuture, Grants};
use idle::{Link, Shelf};
use wasmboot_config::diagnostics::Trace;
use wasmboot_config::tenancy::{self, Charge, Exceeded, Tenancy};

/// Two of them wait in a body, which must fit what `holdings` charges for one.
const TENANTS_CHUNK: usize = 32 << 10;
const TENANTS_BUFFER: usize = 64 << 10;
/// For each direction, in HTTP and in TLS.
const CONNECTION_BUFFERS: usize = 4 * TENANTS_BUFFER;

/// The rest of an exchange, which ends when it is dropped.
type Connection = Box<dyn Future<Output = Result<()>> + Send>;
type Exchange = (Response<WasiBody>, Connection);

/// Answers a request in place of the network.
pub type Diversion = Arc<dyn Fn(Request<WasiBody>) -> BoxFuture<'static, Response<WasiBody>> + Send + Sync>;

#[derive(Clone)]
pub struct Outbound {
    bean: Arc<str>,
    grants: Arc<Grants>,
    pub(crate) diversion: Option<Diversion>,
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

    async fn deliver(self, mut request: Request<WasiBody>, options: RequestOptions) -> Result<Exchange> {
        if let Some(divert) = self.diversion.as_ref().filter(|_| !self.covers(request.uri())) {
            return Ok((divert(request).await, Box::new(std::future::ready(Ok(())))));
        }
        let target = Origin::of(request.uri()).ok_or(Error::HttpRequestUriInvalid)?;
        address_to_server(&mut request);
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
        // A tenant's quotas would fill up with connections that it does not use.
        if can_be_repeated(&request) && !self.grants.is_of_a_tenant() && tenancy::current().is_none() {
            let response = self.ask_on_any_connection(&target, request, options).await?;
            return Ok((response, Box::new(std::future::ready(Ok(())))));
        }
        let charges = charge_connection(&request).map_err(|exceeded| {
            tracing::warn!(bean = &*self.bean, "Denied a request to {target}: {exceeded}");
            Error::ConnectionLimitReached
        })?;
        request
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
        let mut link = self.open(&target, options, charges).await?;
        let response = ask(&mut link, request, options).await?;
        Ok((response.map(|body| read(body, options, None)), Box::new(link.driver)))
    }

    /// The server may be closing an idle connection just now. The request then goes once more, on a new one.
    async fn ask_on_any_connection(
        &self,
        target: &Origin,
        request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Response<WasiBody>> {
        // A guest may still be finishing the body, which fails once that is dropped.
        let (shelf, (head, _unsent)) = (Shelf::of(&self.grants, target), request.into_parts());
        if let Some(mut link) = shelf.take() {
            match ask(
                &mut link,
                Request::from_parts(head.clone(), WasiBody::default()),
                options,
            )
            .await
            {
                Ok(response) if response.status() != StatusCode::REQUEST_TIMEOUT => {
                    return Ok(response.map(|body| read(body, options, Some((shelf, link)))));
                }
                Err(late @ Error::ConnectionReadTimeout) => return Err(late),
                _ => {}
            }
        }
        let mut link = self.open(target, options, None).await?;
        let response = ask(&mut link, Request::from_parts(head, WasiBody::default()), options).await?;
        Ok(response.map(|body| read(body, options, Some((shelf, link)))))
    }

    async fn open(&self, target: &Origin, options: RequestOptions, charges: Option<[Charge; 2]>) -> Result<Link> {
        let opening = async {
            let stream = self.connect(target).await?;
            if !target.is_tls() {
                return begin(stream, charges).await;
            }
            let name = ServerName::try_from(target.address().0.to_owned()).map_err(|_| Error::HttpRequestUriInvalid)?;
            let stream = TLS.connect(name, stream).await.map_err(http_errors::of_handshake)?;
            begin(stream, charges).await
        };
        within(options.connect_timeout, Error::ConnectionTimeout, opening).await
    }

    async fn connect(&self, target: &Origin) -> Result<TcpStream> {
        let reach = &self.grants.reach;
        reach.check(target, None).map_err(|denial| self.deny(target, denial))?;
        let (host, port) = target.address();
        let mut allowed = resolve(host, port).await.map_err(http_errors::of_look_up)?;
        let first = allowed.first().map(|at| at.ip());
        // The connection goes to the very addresses that were checked, so the name cannot change in between.
        allowed.retain(|at| reach.check(target, Some(at.ip())).is_ok());
        if allowed.is_empty() {
            let denial = reach.check(target, first).err();
            return Err(denial.map_or(Error::DestinationNotFound, |denial| self.deny(target, denial)));
        }
        let stream = TcpStream::connect(allowed.as_slice()).await;
        let stream = stream.map_err(http_errors::of_connecting)?;
        // A guest writes a body after its head, and that must not wait for the head to be acknowledged.
        _ = stream.set_nodelay(true);
        Ok(stream)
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

/// Whether it changes nothing and has no body.
fn can_be_repeated(request: &Request<WasiBody>) -> bool {
    [Method::GET, Method::HEAD].contains(request.method())
        && request.headers().get(CONTENT_LENGTH).is_none_or(|length| length == "0")
        && request.body().size_hint().exact().is_none_or(|length| length == 0)
}

async fn begin(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    charges: Option<[Charge; 2]>,
) -> Result<Link> {
    let mut client = hyper::client::conn::http1::Builder::new();
    client.allow_obsolete_multiline_headers_in_responses(true);
    if charges.is_some() {
        client.max_buf_size(TENANTS_BUFFER);
    }
    let (sender, connection) = client.handshake(TokioIo::new(stream)).await?;
    let driver = wasmtime_wasi::runtime::spawn(tenancy::inherit(async move {
        let _charges = charges;
        Ok(connection.await?)
    }));
    Ok(Link {
        sender,
        driver,
        opened: tokio::time::Instant::now(),
    })
}

async fn ask(link: &mut Link, mut request: Request<WasiBody>, options: RequestOptions) -> Result<Response<Incoming>> {
    // hyper gives no length for an empty body, and some servers answer 411 then.
    if [Method::POST, Method::PUT, Method::PATCH].contains(request.method()) && request.body().is_end_stream() {
        request
            .headers_mut()
            .entry(CONTENT_LENGTH)
            .or_insert(HeaderValue::from_static("0"));
    }
    let response = async {
        // If the connection has ended instead, sending fails as well.
        _ = link.sender.ready().await;
        link.sender.send_request(request).await.map_err(http_errors::of_head)
    };
    let response = within(options.first_byte_timeout, Error::ConnectionReadTimeout, response).await?;
    // hyper takes the chunks apart, and would pass on whatever coding is within them as if it were the body.
    let unknown = (response.headers().get_all(TRANSFER_ENCODING).iter())
        .flat_map(|codings| codings.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .find(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"chunked"))
        .map(|coding| String::from_utf8_lossy(coding).into_owned());
    match unknown.is_some() && !response.body().is_end_stream() {
        true => Err(Error::HttpResponseTransferCoding(unknown)),
        false => Ok(response),
    }
}

/// `kept` goes on its shelf with the last byte, since a reader that knows the length need not ask for more.
fn read(body: Incoming, options: RequestOptions, mut kept: Option<(Shelf, Link)>) -> WasiBody {
    fn put_away(kept: &mut Option<(Shelf, Link)>, is_whole: bool) {
        if let Some((shelf, link)) = kept.take_if(|_| is_whole) {
            shelf.put(link);
        }
    }
    put_away(&mut kept, body.is_end_stream());
    let frames = futures_util::stream::try_unfold((body, kept), move |(mut body, mut kept)| async move {
        if body.is_end_stream() {
            return Ok::<_, Error>(None);
        }
        let frame = async { body.frame().await.transpose().map_err(http_errors::of_body) };
        let frame = within(options.between_bytes_timeout, Error::ConnectionReadTimeout, frame).await?;
        put_away(&mut kept, frame.is_none() || body.is_end_stream());
        Ok(frame.map(|frame| (frame, (body, kept))))
    });
    StreamBody::new(frames).boxed_unsync()
}

/// The scheme and the host belong in the request line only when it goes to a proxy. Whatever comes before an `@` is no
/// part of the host that was checked, and a server must not take it for one.
fn address_to_server(request: &mut Request<WasiBody>) {
    let path = request.uri().path_and_query().cloned();
    *request.uri_mut() = path.map(Uri::from).unwrap_or_default();
    if let Some(host) = request.headers_mut().get_mut(HOST)
        && let Some((_, bare)) = host.to_str().unwrap_or_default().rsplit_once('@')
        && let Ok(bare) = HeaderValue::from_str(bare)
    {
        *host = bare;
    }
}

async fn within<T>(limit: Option<Duration>, late: Error, work: impl Future<Output = Result<T>>) -> Result<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.unwrap_or(Err(late)),
        None => work.await,
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::Empty;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::super::origin::Scheme;
    use super::*;

    /// Asks a server of its own, which answers and hangs up. `url` has `{}` for its address. Gives the head that it
    /// got, and the body or the error.
    async fn ask(method: Method, url: &str, answer: &[u8]) -> (String, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let uri: Uri = url.replace("{}", &address).parse().unwrap();
        let serve = async {
            let (mut stream, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            match uri.scheme_str() {
                Some("https") => _ = stream.fill_buf().await,
                _ => while stream.read_line(&mut head).await.unwrap() > 2 {},
            }
            _ = stream.write_all(answer).await;
            head.replace(&address, "{}")
        };
        let request = Request::builder()
            .method(method)
            .uri(&uri)
            .header(HOST, uri.authority().unwrap().as_str());
        let body = Empty::new().map_err(|never| match never {}).boxed_unsync();
        let outbound = Outbound::new("test".into(), Arc::new(Grants::for_server(&uri)));
        let fetch = async {
            let sent = outbound.send(request.body(body).unwrap(), RequestOptions::default());
            let (response, _connection) = sent.await?;
            Ok::<_, Error>(response.into_body().collect().await?.to_bytes())
        };
        let (head, outcome) = tokio::join!(serve, fetch);
        (head, format!("{outcome:?}"))
    }

    #[tokio::test]
    async fn a_server_gets_the_path_and_the_host_alone() {
        let (head, outcome) = ask(
            Method::GET,
            "http://other.example@{}?a=b",
            b"HTTP/1.1 204 No Content\r\n\r\n",
        )
        .await;
        assert_eq!(head, "GET /?a=b HTTP/1.1\r\nhost: {}\r\n\r\n");
        assert_eq!(outcome, "Ok(b\"\")");
    }

    #[tokio::test]
    async fn a_post_has_a_length_and_says_that_it_is_the_last() {
        let (head, _) = ask(Method::POST, "http://{}", b"HTTP/1.1 204 No Content\r\n\r\n").await;
        assert_eq!(
            head,
            "POST / HTTP/1.1\r\nhost: {}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
        );
    }

    #[tokio::test]
    async fn a_get_does_not_go_without_its_body() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let uri: Uri = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        let frames = futures_util::stream::iter([Ok(http_body::Frame::data(bytes::Bytes::from("query")))]);
        let request = Request::get(&uri).body(StreamBody::new(frames).boxed_unsync()).unwrap();
        let outbound = Outbound::new("test".into(), Arc::new(Grants::for_server(&uri)));
        let outcome = outbound.send(request, RequestOptions::default()).await;
        assert!(matches!(outcome, Err(Error::HttpRequestLengthRequired)));
    }

    #[tokio::test]
    async fn a_header_may_be_folded() {
        let answer = b"HTTP/1.1 200 OK\r\na: b\r\n c\r\ncontent-length: 1\r\n\r\nd";
        assert_eq!(ask(Method::GET, "http://{}", answer).await.1, "Ok(b\"d\")");
    }

    #[tokio::test]
    async fn each_failure_has_its_own_code() {
        let crowded = format!("HTTP/1.1 200 OK\r\n{}\r\n", "a: b\r\n".repeat(101));
        for (url, answer, code) in [
            ("http://{}", "", "ConnectionTerminated"),
            (
                "http://{}",
                "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf",
                "HttpResponseIncomplete",
            ),
            (
                "http://{}",
                "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n",
                "HttpResponseIncomplete",
            ),
            (
                "http://{}",
                "HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
                "HttpResponseTransferCoding(Some(\"gzip\"))",
            ),
            ("http://{}", crowded.as_str(), "HttpResponseHeaderSectionSize"),
            ("http://{}", "no HTTP\r\n\r\n", "Hyper"),
            (
                "https://{}",
                "\x15\x03\x03\x00\x02\x02\x28",
                "TlsAlertReceived { alert_id: Some(40)",
            ),
        ] {
            let (_, outcome) = ask(Method::GET, url, answer.as_bytes()).await;
            assert!(outcome.starts_with(&format!("Err({code}")), "{answer:?}: {outcome}");
        }
    }

    #[tokio::test]
    async fn a_name_that_cannot_be_looked_up_is_a_dns_error() {
        // No resolver is asked for a name with a zero in it.
        let (target, mut grants) = (Origin::new(Scheme::Http, "a\0b", Some(80)), Grants::default());
        grants.reach.granted.push(target.clone());
        let outcome = Outbound::new("test".into(), Arc::new(grants)).connect(&target).await;
        assert!(matches!(outcome, Err(Error::DnsError { .. })), "{outcome:?}");
    }
}
