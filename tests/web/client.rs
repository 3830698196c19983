//! The `http` factory, as a client of the controller.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::json;

use super::controller;
use crate::support::{App, assert_contains, block_on, output};

crate::trials![
    an_interface_is_a_client,
    a_client_works_with_other_servers,
    a_client_uses_an_envelope,
    a_client_needs_its_grant_and_its_requests
];

const CLIENT: &str = r#"
[beans.caller]
source = "caller.wasm"

[beans.api]
factory = "http"
provides = "test:client/api"
client = { url = "${url}", timeout = "2s", headers.x-speaks = "de" }
allow.http = ["http://127.0.0.1:*"]

[beans.api.functions]
hello.request = "GET /hello/{name}"
find.request = "GET /search"
maybe.request = "GET /maybe/{id}"
add.request = "POST /sum"
sources = { request = "GET /sources", params = { trace-id = "header", theme = "cookie" } }
fail.request = "DELETE /fail/{how}"
sleep.request = "GET /sleep"
misread.request = "GET /maybe/1"
"#;

fn an_interface_is_a_client() {
    let server = controller("[server]\ncontext-path = '/v1'").serve();
    let app = App::new(CLIENT);
    block_on(async {
        let client = app
            .builder()
            .property("url", format!("http://{}/v1/", server.address))
            .start()
            .await
            .unwrap();
        let search = json!({ "text": "a&b=c", "page": 2, "within": { "streetName": "é", "zip": null } });
        for (function, arguments, expected) in [
            (
                "hello",
                json!(["a/b?c#d", 2]),
                json!({ "ok": "Hello, a/b?c#d!Hello, a/b?c#d!" }),
            ),
            ("find", json!([search]), search.clone()),
            ("maybe", json!([1]), json!(1)),
            ("maybe", json!([0]), json!(null)),
            ("add", json!([1, 2]), json!(3)),
            ("sources", json!(["t", "a; b=c"]), json!(["t", "a; b=c", ["de"]])),
            ("fail", json!(["nothing"]), json!({ "ok": null })),
            ("fail", json!(["not-found"]), json!({ "err": { "not-found": null } })),
            (
                "fail",
                json!(["conflict"]),
                json!({ "err": { "conflict": "<b>taken</b>" } }),
            ),
            (
                "fail",
                json!(["payload"]),
                json!({ "err": { "too-many-requests": { "streetName": "Queue", "zip": null } } }),
            ),
        ] {
            assert_eq!(
                client
                    .call("api", function, arguments.as_array().unwrap())
                    .await
                    .unwrap(),
                expected
            );
        }
        for (function, arguments, reason) in [
            ("fail", json!(["trap"]), "it answered 500 Internal Server Error"),
            ("sleep", json!([20_000]), "no whole answer within `client.timeout`, 2s"),
            ("misread", json!([]), "its response does not fit: it must be an object"),
            ("sources", json!(["a\r\nb: c", ""]), "has a line break"),
        ] {
            assert_contains(
                &client
                    .call("api", function, arguments.as_array().unwrap())
                    .await
                    .unwrap_err()
                    .to_string(),
                reason,
            );
        }
        assert_eq!(
            client.call("caller", "greet", &[json!("Ada")]).await.unwrap(),
            json!({ "ok": "Hello, Ada!" })
        );
        assert_contains(
            &client.call("caller", "greet", &[json!("..")]).await.unwrap()["err"].to_string(),
            "another path",
        );
        drop(server);
        assert_contains(
            &client.call("caller", "greet", &[json!("Ada")]).await.unwrap()["err"].to_string(),
            "refused",
        );
        client.close().await;
    });
}

fn a_client_works_with_other_servers() {
    let answers: [(&str, &[u8]); 4] = [
        ("content-type: application/json", b"null\n"),
        ("content-type: text/plain; charset=iso-8859-1", b"\xe9"),
        ("content-encoding: gzip", b"\x1f\x8b"),
        ("content-type: application/json", br#"{"streetName":"a"}"#),
    ];
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let heads = std::thread::spawn(move || {
        answers.map(|(header, body)| {
            let (mut stream, _) = listener.accept().unwrap();
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
            let start = format!("HTTP/1.1 200 OK\r\n{header}\r\ncontent-length: {}\r\n\r\n", body.len());
            stream.write_all(&[start.as_bytes(), body].concat()).unwrap();
            head
        })
    });
    let app = App::new(
        &CLIENT
            .replace("GET /maybe/1", "POST /empty")
            .replace("2s", "60s")
            .replace("headers.x-speaks", "headers.host"),
    );
    block_on(async {
        let client = app.builder().property("url", url).start().await.unwrap();
        assert_eq!(client.call("api", "maybe", &[json!(1)]).await.unwrap(), json!(null));
        assert_eq!(
            client.call("api", "sleep", &[json!(1)]).await.unwrap(),
            json!({ "ok": "é" })
        );
        let failure = client.call("api", "sleep", &[json!(1)]).await.unwrap_err();
        assert_contains(&failure.to_string(), "it has the Content-Encoding gzip");
        client.call("api", "misread", &[]).await.unwrap();
        client.close().await;
    });
    let [.., post] = heads.join().unwrap();
    assert_eq!(post.matches("host: ").count(), 1, "{post}");
    for line in [
        "host: 127.0.0.1:",
        "content-length: 0",
        "accept-encoding: identity",
        "user-agent: wasmboot/",
    ] {
        assert_contains(&post, line);
    }
}

fn a_client_uses_an_envelope() {
    let server = controller("[beans.web.functions]\nfind.envelope = 'found'\nadd.envelope = 'sum'").serve();
    let app = App::new(&format!("{CLIENT}find.envelope = 'found'\nadd.envelope = 'total'"));
    block_on(async {
        let client = app
            .builder()
            .property("url", format!("http://{}", server.address))
            .start()
            .await
            .unwrap();
        let search = json!({ "text": "a", "page": 2, "within": null });
        assert_eq!(
            client.call("api", "find", std::slice::from_ref(&search)).await.unwrap(),
            search
        );
        let failure = client.call("api", "add", &[json!(1), json!(2)]).await.unwrap_err();
        assert_contains(&failure.to_string(), "its response has no member `total`");
        client.close().await;
    });
}

fn a_client_needs_its_grant_and_its_requests() {
    let app = App::new(
        &CLIENT
            .replace("sleep.request", "add.consumes = ['multipart/form-data']\n#")
            .replace("/maybe/{id}", "/maybe/{other}"),
    );
    let check = |url: &str| output(&mut app.command(&["check", &format!("--beans.api.client.url={url}")])).2;
    assert_contains(&check("http://localhost:1/v1"), "allow.http = [\"http://localhost:1\"]");
    assert_contains(&check("localhost"), "needs the URL of its server");
    for part in [
        "`sleep` of `api` has no `request`",
        "`add` of `api` cannot write its parameters as multipart/form-data",
        "`maybe` of `api` cannot send `GET /maybe/{other}`",
    ] {
        assert_contains(&check("http://127.0.0.1:1"), part);
    }
}
