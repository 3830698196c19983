//! Outgoing requests, always to a server that the test itself runs on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;

use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::support::{App, Running, assert_contains, get, output};

crate::trials![
    a_request_needs_its_origin_granted,
    https_checks_the_certificate,
    sockets_are_closed
];

fn fetching(grants: &str) -> App {
    App::new(&format!(
        "[beans.web]\nsource = 'handler.wasm'\nallow.http = [{grants}]"
    ))
}

fn a_request_needs_its_origin_granted() {
    let target = fetching("").serve();
    let origin = format!("http://{}", target.address);
    for (grant, answer) in [
        (format!("'{origin}'"), "200 /x?y below \"\""),
        ("'http://127.0.0.1:*'".to_owned(), "200 /x?y below \"\""),
        (String::new(), "HttpRequestDenied"),
        (
            format!("'https://{}', 'http://127.0.0.1'", target.address),
            "HttpRequestDenied",
        ),
        ("'http://*:*'".to_owned(), "DestinationIpProhibited"),
    ] {
        let server = fetching(&grant).serve();
        let body = get(server.address, &format!("/fetch?{origin}/x?y")).1;
        assert_contains(&body, answer);
        let is_told_how = server
            .stop()
            .contains(&format!("add to [beans.web]: allow.http = [\"{origin}\"]"));
        assert_eq!(is_told_how, !answer.starts_with("200"), "{grant}");
    }
}

fn answer_once(stream: impl Read + Write) -> std::io::Result<()> {
    let mut reader = BufReader::new(stream);
    while reader.read_line(&mut String::new())? > 2 {}
    reader
        .get_mut()
        .write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 6\r\n\r\nsecure")?;
    reader.get_mut().flush()
}

fn https_checks_the_certificate() {
    let issue = || rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (own, other) = (issue(), issue());
    let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
    #[expect(deprecated, reason = "it picks the provider that wasmboot uses")]
    let config = Arc::new(
        ServerConfig::builder()
            .with_no_client_auth()
            .with_single_cert(vec![own.cert.der().clone()], key)
            .unwrap(),
    );
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("https://localhost:{}", listener.local_addr().unwrap().port());
    std::thread::spawn(move || {
        for stream in listener.incoming().take(2) {
            _ = answer_once(StreamOwned::new(
                ServerConnection::new(config.clone()).unwrap(),
                stream.unwrap(),
            ));
        }
    });
    for (trusted, answer) in [
        (own.cert.pem(), "200 secure"),
        (other.cert.pem(), "TlsCertificateError"),
    ] {
        let app = fetching(&format!("'{origin}'"));
        app.write("roots.pem", trusted);
        let mut command = app.command(&["run", "--server.port=0"]);
        command.env("SSL_CERT_FILE", "roots.pem").env_remove("SSL_CERT_DIR");
        let server = Running::serving(command);
        assert_contains(&get(server.address, &format!("/fetch?{origin}/")).1, answer);
    }
}

fn sockets_are_closed() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    let app = App::new(&format!(
        "[beans.a]\nsource = 'actor.wasm'\nallow.http = ['http://{address}']"
    ));
    let (_, result, _) = output(&mut app.command(&["call", "a", &format!("perform(\"connect {address}\")")]));
    assert_eq!(result, "err(\"permission denied\")\n");
    assert!(listener.accept().is_err());
}
