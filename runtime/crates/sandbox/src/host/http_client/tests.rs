//! Tests the client against servers on loopback.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use http_body_util::Empty;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, ReadBuf};
use tokio::net::TcpListener;
use tokio_rustls::rustls;

use super::*;
use crate::host::origin::Scheme;

/// Sends a request to a new server, which writes `answer` and closes. `url` has `{}` for the server's address. Returns
/// the head that the server received, and the body or the error that the client got.
async fn fetch_from_server(method: Method, url: &str, answer: &[u8]) -> (String, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let uri: Uri = url.replace("{}", &address).parse().unwrap();
    let serve = async {
        let mut stream = BufReader::new(listener.accept().await.unwrap().0);
        let mut head = String::new();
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
    let client = HttpClient::for_server("test", &uri, Policy::process());
    let fetch = async {
        let sent = client.send(request.body(body).unwrap(), RequestOptions::default());
        let (response, _connection) = sent.await?;
        Ok::<_, Error>(response.into_body().collect().await?.to_bytes())
    };
    let (head, outcome) = tokio::join!(serve, fetch);
    (head, format!("{outcome:?}"))
}

#[tokio::test]
async fn a_server_gets_the_path_and_the_host_alone() {
    let (head, outcome) = fetch_from_server(
        Method::GET,
        "http://other.example@{}?a=b",
        b"HTTP/1.1 204 No Content\r\n\r\n",
    )
    .await;
    assert_eq!(head, "GET /?a=b HTTP/1.1\r\nhost: {}\r\n\r\n");
    assert_eq!(outcome, "Ok(b\"\")");
}

#[tokio::test]
async fn a_post_has_a_length_and_closes_its_connection() {
    let (head, _) = fetch_from_server(Method::POST, "http://{}", b"HTTP/1.1 204 No Content\r\n\r\n").await;
    assert_eq!(
        head,
        "POST / HTTP/1.1\r\nhost: {}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
    );
}

#[tokio::test]
async fn a_get_is_refused_rather_than_sent_without_its_body() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let uri: Uri = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
    let frames = futures_util::stream::iter([Ok(http_body::Frame::data(bytes::Bytes::from("query")))]);
    let request = Request::get(&uri).body(StreamBody::new(frames).boxed_unsync()).unwrap();
    let client = HttpClient::for_server("test", &uri, Policy::process());
    let outcome = client.send(request, RequestOptions::default()).await;
    assert!(matches!(outcome, Err(Error::HttpRequestLengthRequired)));
}

#[tokio::test]
async fn a_header_may_be_folded() {
    let answer = b"HTTP/1.1 200 OK\r\na: b\r\n c\r\ncontent-length: 1\r\n\r\nd";
    assert_eq!(
        fetch_from_server(Method::GET, "http://{}", answer).await.1,
        "Ok(b\"d\")"
    );
}

#[tokio::test]
async fn each_failure_has_its_own_code() {
    let too_many_headers = format!("HTTP/1.1 200 OK\r\n{}\r\n", "a: b\r\n".repeat(101));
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
        ("http://{}", too_many_headers.as_str(), "HttpResponseHeaderSectionSize"),
        ("http://{}", "no HTTP\r\n\r\n", "Hyper"),
        (
            "https://{}",
            "\x15\x03\x03\x00\x02\x02\x28",
            "TlsAlertReceived { alert_id: Some(40)",
        ),
    ] {
        let (_, outcome) = fetch_from_server(Method::GET, url, answer.as_bytes()).await;
        assert!(outcome.starts_with(&format!("Err({code}")), "{answer:?}: {outcome}");
    }
}

#[tokio::test]
async fn a_name_that_cannot_be_looked_up_is_a_dns_error() {
    // No resolver is asked for a name with a zero in it.
    let target = Origin::new(Scheme::Http, "a\0b", Some(80));
    let mut grants = Grants::default();
    grants.allow_list.granted.push(target.clone());
    let outcome = HttpClient::new("test".into(), Arc::new(grants)).connect(&target).await;
    assert!(matches!(outcome, Err(Error::DnsError { .. })), "{outcome:?}");
}

/// Fails as a TLS stream does when the server demands a client certificate after the handshake.
struct AlertingReader;

impl AsyncRead for AlertingReader {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, _: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let alert = rustls::Error::AlertReceived(rustls::AlertDescription::CertificateRequired);
        Poll::Ready(Err(io::Error::new(io::ErrorKind::InvalidData, alert)))
    }
}

#[tokio::test]
async fn an_alert_that_arrives_before_the_request_is_written_keeps_its_code() {
    for fails_before_queueing in [false, true] {
        let stream = tokio::io::join(AlertingReader, tokio::io::sink());
        let mut connection = handshake(stream, None, Policy::process()).await.unwrap();
        while fails_before_queueing && !connection.sender.is_closed() {
            tokio::task::yield_now().await;
        }
        let request = Request::new(WasiBody::default());
        let outcome = send_on(&mut connection, request, RequestOptions::default()).await;
        assert!(matches!(outcome, Err(Error::TlsAlertReceived { .. })), "{outcome:?}");
    }
}
