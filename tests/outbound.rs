//! Outgoing requests, always to a server that the test itself runs on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use serde_json::json;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::support::{App, Loopback, Running, assert_contains, block_on, get, output};

crate::trials![
    a_request_needs_its_origin_granted,
    a_beans_get_requests_reuse_its_connections,
    only_a_get_request_is_retried,
    https_checks_the_certificate,
    a_connection_needs_its_host_and_port_granted,
    a_datagram_needs_its_host_and_port_granted,
    no_grant_allows_listening,
    a_wasi_0_3_guest_has_the_same_sockets
];

fn app_with_http_grants(grants: &str) -> App {
    App::new(&format!(
        "[beans.web]\nsource = 'handler.wasm'\nallow.http = [{grants}]"
    ))
}

fn a_request_needs_its_origin_granted() {
    let target = app_with_http_grants("").serve();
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
        let server = app_with_http_grants(&grant).serve();
        let body = get(server.address, &format!("/fetch?{origin}/x?y")).1;
        assert_contains(&body, answer);
        let logs_the_fix = server
            .stop()
            .contains(&format!("add to [beans.web]: allow.http = [\"{origin}\"]"));
        assert_eq!(logs_the_fix, !answer.starts_with("200"), "{grant}");
    }
}

/// Starts a server that answers each request with the number of its connection. It answers `/fickle` only as a
/// connection's first request, and otherwise closes the connection; likewise `/late`, with 408. The channel reports
/// each request, and each connection that a client closes.
fn numbering_server() -> (SocketAddr, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (sender, events) = mpsc::channel();
    let address = listener.local_addr().unwrap();
    let serve = move |number: usize, stream: std::net::TcpStream| {
        let mut lines = BufReader::new(&stream).lines().map_while(Result::ok).enumerate();
        while let Some((at, start)) = lines.next() {
            lines.find(|(_, line)| line.is_empty());
            let start = start.split([' ', '?']).take(2).collect::<Vec<_>>().join(" ");
            _ = sender.send(format!("{number} {start}"));
            let answer = match start.split_once(' ').unwrap().1 {
                "/fickle" if at > 0 => return,
                "/late" if at > 0 => "408 Request Timeout\r\ncontent-length: 0\r\n\r\n".to_owned(),
                "/chunks" => format!("200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\n{number}\r\n0\r\n\r\n"),
                _ => format!("200 OK\r\ncontent-length: 1\r\n\r\n{number}"),
            };
            _ = (&stream).write_all(format!("HTTP/1.1 {answer}").as_bytes());
        }
        _ = sender.send(format!("{number} closed"));
    };
    std::thread::spawn(move || {
        for (number, stream) in listener.incoming().flatten().enumerate() {
            let serve = serve.clone();
            std::thread::spawn(move || serve(number, stream));
        }
    });
    (address, events)
}

fn a_beans_get_requests_reuse_its_connections() {
    let (address, events) = numbering_server();
    let bean = |name: &str, grant: &str| {
        format!("[beans.{name}]\nsource = 'handler.wasm'\nmount = '/{name}'\nallow.http = ['{grant}']\n")
    };
    let granted = "http://127.0.0.1:*";
    let server = App::new(&[bean("a", granted), bean("twin", granted), bean("wild", "http://*:*")].concat()).serve();
    let fetch = |bean: &str, url: &str| get(server.address, &format!("/{bean}/fetch?http://{url}")).1;
    let ask = |bean: &str, path: &str| fetch(bean, &format!("{address}{path}"));
    assert_eq!(["/", "/chunks", "/"].map(|path| ask("a", path)), ["200 0"; 3]);
    assert_eq!(ask("twin", "/"), "200 1");
    assert_contains(&ask("wild", "/"), "DestinationIpProhibited");
    let other = Loopback::http("200 OK");
    assert_eq!(fetch("a", &format!("{}/", other.address)), "200 hello");
    while events.recv_timeout(Duration::from_secs(120)).unwrap() != "0 closed" {}
}

fn only_a_get_request_is_retried() {
    let (address, events) = numbering_server();
    let app = App::new(&format!(
        "[beans.caller]\nsource = 'caller.wasm'\n\
         [beans.api]\nfactory = 'http'\nprovides = 'test:client/api'\n\
         client.url = 'http://{address}'\nallow.http = ['http://{address}']\n\
         [beans.api.functions]\n'*'.request = 'GET /'\n\
         hello.request = 'GET /{{name}}'\nfail.request = 'POST /{{how}}'"
    ));
    block_on(async {
        let client = app.builder().start().await.unwrap();
        for (function, arguments) in [
            ("hello", &[json!("fickle"), json!(1)][..]),
            ("hello", &[json!("fickle"), json!(1)]),
            ("hello", &[json!("late"), json!(1)]),
            ("fail", &[json!("fickle")]),
        ] {
            let result = client.call("api", function, arguments).await.unwrap();
            assert!(result.get("ok").is_some(), "{result}");
        }
        client.close().await;
    });
    assert_eq!(
        Vec::from_iter(events.try_iter().filter(|line| !line.ends_with("closed"))),
        [
            "0 GET /fickle",
            "0 GET /fickle",
            "1 GET /fickle",
            "1 GET /late",
            "2 GET /late",
            "3 POST /fickle"
        ]
    );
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
    let own = issue();
    let other = issue();
    let mut roots = RootCertStore::empty();
    roots.add(other.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "it is the provider that wasmboot uses")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let strict = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let lenient = WebPkiClientVerifier::no_client_auth();
    let configs = [lenient.clone(), lenient, strict.build().unwrap()].map(|verifier| {
        let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
        let builder = ServerConfig::builder_with_provider(provider.clone());
        let builder = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier);
        builder.with_single_cert(vec![own.cert.der().clone()], key).unwrap()
    });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("https://localhost:{}", listener.local_addr().unwrap().port());
    std::thread::spawn(move || {
        for (config, stream) in configs.into_iter().zip(listener.incoming().flatten()) {
            _ = answer_once(StreamOwned::new(ServerConnection::new(config.into()).unwrap(), &stream));
            // Closing with unread input would reset the connection before the alert is read.
            _ = std::io::copy(&mut &stream, &mut std::io::sink());
        }
    });
    for (trusted, answer) in [
        (own.cert.pem(), "200 secure"),
        (other.cert.pem(), "TlsCertificateError"),
        (own.cert.pem(), "CertificateRequired"),
    ] {
        let app = app_with_http_grants(&format!("'{origin}'"));
        app.write("roots.pem", trusted);
        let mut command = app.command(&["run", "--server.port=0"]);
        command.env("SSL_CERT_FILE", "roots.pem").env_remove("SSL_CERT_DIR");
        let server = Running::serving(command);
        assert_contains(&get(server.address, &format!("/fetch?{origin}/")).1, answer);
    }
}

/// Runs a script in a `lodger` guest with these grants, and returns its result and the log.
fn with_sockets(grants: &str, script: &str) -> (String, String) {
    let app = App::new(&format!("[beans.a]\nsource = 'lodger.wasm'\nallow = {{ {grants} }}"));
    let (_, result, log) = output(&mut app.command(&["call", "a", &format!("perform(\"{script}\")")]));
    (result.trim().trim_matches('"').to_owned(), log)
}

fn a_connection_needs_its_host_and_port_granted() {
    let server = Loopback::tcp();
    let address = server.address;
    let port = server.address.port();
    let by_address = format!("connect {address}");
    let by_name = format!("connect localhost:{port}");
    let line = format!("add to [beans.a]: allow.sockets = [\"tcp://{address}\"]");
    for (grants, script, logged) in [
        (String::new(), &by_address, line.as_str()),
        (format!("http = ['http://{address}']"), &by_address, &line),
        (
            format!("sockets = ['udp://{address}', 'tcp://127.0.0.1:{}']", port ^ 1),
            &by_address,
            &line,
        ),
        (format!("sockets = ['tcp://localhost:{port}']"), &by_address, &line),
        (
            "sockets = ['tcp://*:*']".to_owned(),
            &by_address,
            "a wildcard does not cover private addresses",
        ),
        (
            format!("sockets = ['tcp://*:{port}']"),
            &by_name,
            &format!("allow.sockets = [\"tcp://localhost:{port}\"]"),
        ),
        (
            format!("sockets = ['tcp://{address}']"),
            &by_name,
            "Denied a look-up of localhost",
        ),
    ] {
        let (result, log) = with_sockets(&grants, script);
        assert!(result.starts_with('['), "{grants}: {result}");
        assert_contains(&log, logged);
    }
    assert_eq!(server.connections(), 0);
    assert_eq!(
        with_sockets(&format!("sockets = ['tcp://{address}']"), &by_address).0,
        "hello"
    );
    assert_eq!(with_sockets("sockets = ['tcp://localhost:*']", &by_name).0, "hello");
}

fn a_datagram_needs_its_host_and_port_granted() {
    let server = Loopback::udp();
    let address = server.address;
    let script = format!("ask {}", server.address);
    for (grant, logged) in [
        (format!("tcp://{address}"), "udp://HOST:PORT".to_owned()),
        ("udp://*:*".to_owned(), format!("udp://{address}")),
    ] {
        let (result, log) = with_sockets(&format!("sockets = ['{grant}']"), &script);
        assert_eq!(result, "[permission denied]");
        assert_contains(&log, &format!("allow.sockets = [\"{logged}\"]"));
    }
    assert_eq!(server.connections(), 0);
    assert_eq!(
        with_sockets(&format!("sockets = ['udp://{address}']"), &script).0,
        "pong"
    );
}

fn no_grant_allows_listening() {
    let (result, log) = with_sockets("sockets = ['tcp://127.0.0.1:*']", "listen");
    assert_eq!(result, "[permission denied]");
    assert_contains(&log, "No grant allows listening");
}

fn a_wasi_0_3_guest_has_the_same_sockets() {
    let granted = Loopback::tcp();
    let other = Loopback::tcp();
    let port = granted.address.port();
    let server = App::new(&format!(
        "[beans.web]\nsource = 'roamer.wasm'\nallow.sockets = ['tcp://localhost:{port}']"
    ))
    .serve();
    assert_eq!(get(server.address, &format!("/connect?localhost:{port}")).1, "hello");
    assert_contains(
        &get(server.address, &format!("/connect?localhost:{}", other.address.port())).1,
        "AccessDenied",
    );
    assert_contains(&get(server.address, "/listen").1, "AccessDenied");
    assert_eq!(other.connections(), 0);
    assert_contains(
        &server.stop(),
        &format!("allow.sockets = [\"tcp://localhost:{}\"]", other.address.port()),
    );
}
