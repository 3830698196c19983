//! HTTP/2, TLS, compression, proxies and the access log.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::controller;
use crate::support::{assert_contains, block_on, output, send};

crate::trials![
    cleartext_http2_works_unless_it_is_disabled,
    headers_in_http2_are_as_in_http1,
    tls_offers_both_versions_and_makes_cookies_secure,
    large_text_is_compressed_if_the_client_accepts_it,
    forwarded_headers_count_only_from_a_trusted_proxy,
];

/// Returns the response's cookie and body.
async fn over_http2(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    method: &str,
    path: &str,
    body: &'static str,
) -> hyper::Result<(String, Bytes)> {
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = http::Request::builder()
        .method(method)
        .uri(format!("http://localhost{path}"));
    let request = if method == "POST" {
        request.header("content-type", "text/plain")
    } else {
        request
    };
    // A mapped body has no known length.
    let body = Full::new(Bytes::from(body)).map_frame(|frame| frame);
    let (head, body) = sender.send_request(request.body(body).unwrap()).await?.into_parts();
    let cookie = head
        .headers
        .get("set-cookie")
        .map(|cookie| cookie.to_str().unwrap().to_owned());
    Ok((cookie.unwrap_or_default(), body.collect().await?.to_bytes()))
}

fn cleartext_http2_works_unless_it_is_disabled() {
    let app = controller("[beans.stock]\nsource = 'handler.wasm'\nmount = '/stock'");
    let on = app.serve();
    let off = app.serve_with(&["--server.http2=false"]);
    let filtered = controller("[beans.old]\nsource = 'proxy.wasm'\nrole = 'infrastructure'\nfilter = '/**'").serve();
    block_on(async {
        let ask = async |address, method, path, body| {
            over_http2(TcpStream::connect(address).await.unwrap(), method, path, body).await
        };
        assert_eq!(ask(on.address, "POST", "/echo", "two").await.unwrap().1, "two");
        assert_eq!(ask(on.address, "POST", "/stock/echo", "two").await.unwrap().1, "two");
        assert_eq!(ask(filtered.address, "PUT", "/digest", "ab").await.unwrap().1, "2/195");
        assert_eq!(ask(on.address, "HEAD", "/hello/a", "").await.unwrap().1, "");
        assert_eq!(
            ask(on.address, "GET", "/download?size=3000000", "")
                .await
                .unwrap()
                .1
                .len(),
            3_000_000
        );
        assert!(ask(off.address, "GET", "/hello/a", "").await.is_err());
    });
    assert_eq!(send(off.address, "GET /hello/a", &[], b"").unwrap().status, 200);
}

fn headers_in_http2_are_as_in_http1() {
    let server = controller(
        "[beans.web.functions.sources.params]\n\
         trace-id = { from = 'header', name = 'cookie' }\nlanguages = { from = 'header', name = 'host' }",
    )
    .serve();
    block_on(async {
        let stream = TokioIo::new(TcpStream::connect(server.address).await.unwrap());
        let (mut sender, connection) = hyper::client::conn::http2::handshake(TokioExecutor::new(), stream)
            .await
            .unwrap();
        tokio::spawn(connection);
        let mut get = async |path: &str| {
            let request = http::Request::get(format!("http://shop.example{path}"))
                .header("cookie", "a=1")
                .header("cookie", "theme=dark");
            sender
                .send_request(request.body(Full::<Bytes>::default()).unwrap())
                .await
                .unwrap()
        };
        assert_eq!(
            get("/sources").await.into_body().collect().await.unwrap().to_bytes(),
            r#"["a=1; theme=dark","dark",["shop.example"]]"#
        );
        assert_eq!(get("/respond/header?text=+a+").await.headers()["x-said"], "a");
    });
}

fn tls_offers_both_versions_and_makes_cookies_secure() {
    let issue = || rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let app = controller("[server.ssl]\ncertificate = 'cert.pem'\ncertificate-private-key = 'key.pem'");
    let own = issue();
    app.write("cert.pem", own.cert.pem().replace('\n', "\r\n"));
    app.write("key.pem", issue().signing_key.serialize_pem());
    assert_contains(&output(&mut app.command(&["check"])).2, "is not the certificate's key");

    app.write("key.pem", own.signing_key.serialize_pem());
    let server = app.serve();
    assert_contains(&server.log, "Listening on https://");
    let mut roots = RootCertStore::empty();
    roots.add(own.cert.der().clone()).unwrap();
    let connect = async |protocol: &[u8]| {
        #[expect(deprecated, reason = "it picks the provider that wasmboot uses")]
        let mut config = ClientConfig::builder()
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.to_vec()];
        let stream = TcpStream::connect(server.address).await.unwrap();
        let stream = TlsConnector::from(Arc::new(config))
            .connect("localhost".try_into().unwrap(), stream)
            .await
            .unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol));
        stream
    };
    block_on(async {
        let (cookie, body) = over_http2(connect(b"h2").await, "GET", "/session/set?text=a", "")
            .await
            .unwrap();
        assert!(
            cookie.ends_with("; Path=/; SameSite=Lax; HttpOnly; Secure") && body == "a",
            "{cookie}"
        );
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(connect(b"http/1.1").await))
            .await
            .unwrap();
        tokio::spawn(connection);
        let request = http::Request::get("/hello/a")
            .header("host", "localhost")
            .body(Full::<Bytes>::default())
            .unwrap();
        assert_eq!(sender.send_request(request).await.unwrap().status(), 200);
    });
}

fn large_text_is_compressed_if_the_client_accepts_it() {
    let app = controller("");
    app.write("static/long.css", "a{}".repeat(1000));
    app.write("static/long.png", "a{}".repeat(1000));
    let server = app.serve();
    let get = |path: &str, accepted: &str| {
        send(
            server.address,
            &format!("GET {path}"),
            &[&format!("accept-encoding: {accepted}")],
            b"",
        )
        .unwrap()
    };
    for path in ["/respond/long?text=a%7B%7D", "/long.css"] {
        let response = get(path, "br, gzip;q=0.5");
        let mut text = String::new();
        flate2::read::GzDecoder::new(&response.body[..])
            .read_to_string(&mut text)
            .unwrap();
        assert_eq!(
            (text, response.header("vary")),
            ("a{}".repeat(1000), "accept-encoding".to_owned())
        );
        assert!(response.body.len() < 200);
    }
    for (path, accepted) in [
        ("/long.css", "gzip;q=0"),
        ("/long.css", "br"),
        ("/long.css", "*, gzip;q=0"),
        ("/long.css", "gzip;q=0.1, identity"),
        ("/long.png", "gzip"),
        ("/hello/a", "gzip"),
    ] {
        assert_eq!(get(path, accepted).header("content-encoding"), "", "{path} {accepted}");
    }
    let tag = get("/long.css", "gzip").header("etag");
    assert!(tag.starts_with("W/"));
    for tag in [&tag[..], &tag["W/".len()..]] {
        let current = send(
            server.address,
            "GET /long.css",
            &[&format!("if-none-match: {tag}")],
            b"",
        )
        .unwrap();
        assert_eq!(
            (current.status, &*current.header("etag"), &*current.header("vary")),
            (304, tag, "accept-encoding")
        );
    }
    for accepted in ["*", "x-gzip", "identity, gzip"] {
        assert_eq!(get("/long.css", accepted).header("content-encoding"), "gzip");
    }
    let small = send(server.address, "GET /long.css", &["range: bytes=0-1"], b"").unwrap();
    assert_eq!((small.status, &*small.header("vary")), (206, "accept-encoding"));
    let part = send(
        server.address,
        "GET /long.css",
        &["accept-encoding: gzip", "range: bytes=1-"],
        b"",
    )
    .unwrap();
    assert_eq!((part.status, part.body.len()), (206, 2999));
}

fn forwarded_headers_count_only_from_a_trusted_proxy() {
    let app = controller("[server]\naccess-log = true");
    let headers = [
        "x-forwarded-for: 192.0.2.1, 198.51.100.7, 10.0.0.2",
        "x-forwarded-proto: https",
        "x-forwarded-prefix: /edge",
    ];
    let all = "x-forwarded-for,x-forwarded-proto,x-forwarded-prefix";
    for (trusted, trusted_headers, client, cookie) in [
        (
            "192.0.2.0/24",
            Some(all),
            "127.0.0.1",
            "said=; Path=/; SameSite=Strict; Max-Age=60; HttpOnly",
        ),
        (
            "127.0.0.1,10.0.0.0/8",
            None,
            "198.51.100.7",
            "said=; Path=/; SameSite=Strict; Max-Age=60; HttpOnly; Secure",
        ),
        (
            "127.0.0.1,10.0.0.0/8",
            Some(all),
            "198.51.100.7",
            "said=; Path=/edge; SameSite=Strict; Max-Age=60; HttpOnly; Secure",
        ),
    ] {
        let proxies = format!("--server.trusted-proxies={trusted}");
        let trusted_headers = trusted_headers.map(|names| format!("--server.trusted-headers={names}"));
        let mut server = app.serve_with(&Vec::from_iter(
            [&*proxies].into_iter().chain(trusted_headers.as_deref()),
        ));
        assert_eq!(
            send(server.address, "GET /respond/cookie", &headers, b"")
                .unwrap()
                .header("set-cookie"),
            cookie
        );
        let about = send(server.address, "GET /about?secret=1", &headers, b"").unwrap();
        assert_contains(&about.text(), client);
        assert_contains(
            &server.wait_for(&about.header("x-request-id")),
            &format!(
                "access       {client} \"GET /about HTTP/1.1\" 200 {} ",
                about.body.len()
            ),
        );
    }
}
