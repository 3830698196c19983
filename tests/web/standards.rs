//! Details that the specifications of HTTP, cookies, CORS and OpenAPI ask for.

use std::io::{BufReader, Write};

use serde_json::{Value, json};

use super::{JSON, controller};
use crate::support::{App, Response, Running, assert_contains, connect, read_response, send};

crate::trials![
    a_media_type_may_have_blanks_and_empty_parameters,
    a_negotiated_response_varies_on_accept,
    a_problem_has_the_current_reason_phrase_and_a_401_has_a_challenge,
    a_tenants_refusal_is_a_problem_like_any_other,
    unsupported_requests_that_hyper_accepts_are_refused,
    a_request_names_one_valid_host,
    forwarded_reaches_no_bean,
    a_205_has_no_content,
    a_header_with_one_value_is_sent_once,
    no_cookie_is_set_that_a_browser_would_drop,
    cors_accepts_any_token_scheme_and_the_default_port,
    bytes_are_base64_in_text_and_a_part_has_its_charset,
    openapi_has_each_path_once_and_the_forms_cookie,
];

const FORM: &str = "content-type: application/x-www-form-urlencoded";

fn ask(server: &Running, target: &str, headers: &[&str]) -> Response {
    send(server.address, target, headers, b"").unwrap()
}

fn json(response: &Response) -> Value {
    response.text().parse().unwrap()
}

fn a_media_type_may_have_blanks_and_empty_parameters() {
    let server = controller("").serve();
    for media in [
        "application/json ; charset=utf-8",
        "Application/JSON;;a=b",
        "application/json;\ta=\"\"",
    ] {
        let response = send(
            server.address,
            "POST /sum",
            &[&format!("content-type: {media}")],
            br#"{"leftSide":1}"#,
        );
        assert_eq!(response.unwrap().text(), "1", "{media}");
    }
    let headers = [
        "content-type: text/plain ;\tcharset=iso-8859-1",
        "content-encoding: Identity",
    ];
    assert_eq!(
        send(server.address, "POST /echo", &headers, b"\xe9").unwrap().text(),
        "é"
    );
}

fn a_negotiated_response_varies_on_accept() {
    let server = controller("").serve();
    for (path, accepted, body) in [
        ("/hello/a", "*/*", "Hello, a!"),
        ("/hello/a", "text/plain;Q=0, application/json", "\"Hello, a!\""),
        ("/report", "application/json", "\"YSxi\""),
        ("/report", "text/csv", "a,b"),
        ("/hello/a", "text/plain, text/plain;format=fixed;q=0", "Hello, a!"),
        ("/hello/a", "*/*, text/plain;format=fixed;q=0", "Hello, a!"),
        ("/hello/a", "*/*, text/plain;charset=UTF-8;q=0", "\"Hello, a!\""),
        ("/hello/a", r#"text/plain;a="\";q=0;""#, "Hello, a!"),
        ("/hello/a", r#"application/json;a="b,text/plain,c""#, "\"Hello, a!\""),
        (
            "/report",
            "text/csv;q=0.1, text/csv;header=absent, application/json;q=0.5",
            "\"YSxi\"",
        ),
    ] {
        let response = ask(&server, &format!("GET {path}"), &[&format!("accept: {accepted}")]);
        assert_eq!([response.text(), response.header("vary")], [body, "accept"]);
    }
}

fn a_problem_has_the_current_reason_phrase_and_a_401_has_a_challenge() {
    let app = controller(
        "functions.fail.errors.unmapped = 401\n[server.limits]\nbody-size = 4\n\
         [beans.sorry]\nsource = 'filter+error-handler.wasm'\nrole = 'infrastructure'",
    );
    let server = app.serve();
    let problem = json(&send(server.address, "POST /sum", &[JSON], b"     ").unwrap());
    assert_eq!(
        [&problem["title"], &problem["code"]],
        ["Content Too Large", "content-too-large"]
    );
    let challenges =
        |server: &Running, headers: &[&str]| ask(server, "DELETE /fail/unmapped", headers).header("www-authenticate");
    assert_eq!(challenges(&server, &[]), "Bearer realm=\"application\"");

    let secret = format!("--app.security.jwt.secret={}", "s".repeat(32));
    let server = app.serve_with(&["--app.security.users.ada.password=lovelace", &secret]);
    assert_eq!(
        challenges(&server, &["x-errors: json"]),
        r#"Basic realm="application", charset="UTF-8", Bearer realm="application""#
    );
}

fn a_tenants_refusal_is_a_problem_like_any_other() {
    let app = App::new("[tenants]\ndir = 'tenants'\nroute = 'path'");
    app.write("tenants/broken/app.toml", "[beans.web]\nsource = 'missing.wasm'");
    let server = app.serve();
    let response = ask(&server, "GET /broken/", &[]);
    let problem = json(&response);
    assert_eq!((response.status, &problem["code"]), (503, &json!("refused")));
    assert_eq!(problem["requestId"], response.header("x-request-id"));
}

fn unsupported_requests_that_hyper_accepts_are_refused() {
    let server = controller("").serve();
    let raw = |start: &str, rest: &str| {
        let mut stream = connect(server.address).unwrap();
        stream
            .write_all(format!("{start} HTTP/1.1\r\nhost: test\r\n{rest}").as_bytes())
            .unwrap();
        read_response(BufReader::new(stream)).unwrap()
    };
    let coded = |codings: &str| {
        let rest = format!("content-type: text/plain\r\ntransfer-encoding: {codings}\r\n\r\n1\r\na\r\n0\r\n\r\n");
        raw("POST /echo", &rest).status
    };
    assert_eq!(["Chunked", "gzip, chunked"].map(coded), [200, 501]);
    assert_eq!(
        ["OPTIONS *", "GET *", "CONNECT /hello/a", "CONNECT test:80"].map(|target| ask(&server, target, &[]).status),
        [204, 404, 501, 501]
    );

    let handshake =
        "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: short\r\n\r\n";
    let refusal = raw("GET /rooms/a", handshake);
    assert_eq!((refusal.status, &*refusal.header("connection")), (426, "upgrade"));
}

fn a_request_names_one_valid_host() {
    let server = controller("").serve();
    for (target, hosts, status) in [
        ("/hello/a", &["a:"][..], 200),
        ("/hello/a", &["[::1]:80"], 200),
        ("/hello/a", &["a:b"], 400),
        ("/hello/a", &[":80"], 400),
        ("/hello/a", &["[a]"], 400),
        ("/hello/a", &["a@a"], 400),
        ("/hello/a", &["a:1@a"], 400),
        ("/hello/a", &["a", "a"], 400),
        ("http://a/hello/a", &["b"], 200),
        ("http://a/hello/a", &["a b"], 400),
        ("http://a/hello/a", &[], 400),
    ] {
        let mut stream = connect(server.address).unwrap();
        let lines: String = hosts.iter().map(|host| format!("host: {host}\r\n")).collect();
        write!(stream, "GET {target} HTTP/1.1\r\n{lines}\r\n").unwrap();
        let response = read_response(BufReader::new(stream)).unwrap();
        assert_eq!(response.status, status, "{target} {hosts:?}");
    }
}

fn forwarded_reaches_no_bean() {
    let app = controller(
        "[beans.web.functions.sources.params]\n\
         trace-id = { from = 'header', name = 'forwarded' }\nlanguages = { from = 'header', name = 'x-forwarded-for' }",
    );
    for (trusted, seen) in [("127.0.0.1", json!(["192.0.2.9"])), ("192.0.2.0/24", json!([]))] {
        let server = app.serve_with(&[&format!("--server.trusted-proxies={trusted}")]);
        let headers = ["forwarded: for=192.0.2.1", "x-forwarded-for: 192.0.2.9"];
        assert_eq!(
            json(&ask(&server, "GET /sources", &headers)),
            json!([null, "light", seen])
        );
    }
}

fn a_header_with_one_value_is_sent_once() {
    let server = controller(
        "[beans.stock]\nsource = 'handler.wasm'\nmount = '/stock'\n[server]\ntrusted-proxies = ['127.0.0.1']\ntrusted-headers = ['X-Forwarded-Prefix']",
    )
    .serve();
    assert_eq!(
        ask(&server, "GET /stock/a", &["x-forwarded-prefix: /edge"]).text(),
        "/a below \"/edge/stock\""
    );
}

fn a_205_has_no_content() {
    let server = controller("functions.hello.status = 205").serve();
    let response = ask(&server, "GET /hello/a", &[]);
    assert_eq!((response.status, &*response.header("content-length")), (205, "0"));
}

fn no_cookie_is_set_that_a_browser_would_drop() {
    let app = controller("[server.session.cookie]\nname = '__Host-id'");
    let mut server = app.serve();
    let set = |length: usize| {
        ask(
            &server,
            &format!("GET /respond/cookie?text={}", "a".repeat(length)),
            &[],
        )
        .status
    };
    assert_eq!([4092, 4093].map(set), [204, 500]);
    server.wait_for("the cookie `said` has over 4096 bytes");
    assert_contains(&ask(&server, "GET /session/set", &[]).header("set-cookie"), "; Secure");

    let mut server = app.serve_with(&["--server.context-path=/shop"]);
    assert_eq!(ask(&server, "GET /shop/session/set", &[]).status, 500);
    server.wait_for("only for the path / and without a domain, and it is for /shop");
}

fn cors_accepts_any_token_scheme_and_the_default_port() {
    let server = controller("[server.cors]\nallowed-origins = ['https://App.example:443']").serve();
    let status = |authorization: &str| {
        let headers = [
            FORM,
            "origin: https://app.example",
            &format!("authorization: {authorization}"),
        ];
        send(server.address, "POST /sum", &headers, b"leftSide=1")
            .unwrap()
            .status
    };
    assert_eq!(
        ["Token a", "Bearer a", "basic YTph", "Negotiate a"].map(status),
        [200, 200, 403, 403]
    );
}

fn bytes_are_base64_in_text_and_a_part_has_its_charset() {
    let server = controller("").serve();
    let post = |media: &str, body: &[u8]| send(server.address, "POST /uploads", &[media], body).unwrap();
    assert_eq!(
        json(&post(FORM, b"title=a&small=%2Fw%3D%3D")),
        json!(["a", "Some([255])"])
    );
    assert_contains(&post(FORM, b"title=a&small=!").text(), "base64");
    let parts = b"--edge\r\ncontent-disposition: form-data; name=title\r\ncontent-type: text/plain; charset=ISO-8859-1\r\n\r\n\xe9\r\n\
        --edge\r\ncontent-disposition: form-data; name=small\r\n\r\nab\r\n--edge--";
    assert_eq!(
        json(&post("content-type: multipart/form-data; boundary=edge", parts)),
        json!(["é", "Some([97, 98])"])
    );
}

fn openapi_has_each_path_once_and_the_forms_cookie() {
    let server = controller(
        "functions.maybe = { route = 'DELETE /hello/{id}', roles = ['admin'] }\n\
         [app.security]\nform = true\nusers.ada.password = 'lovelace'",
    )
    .serve();
    let document = json(&ask(&server, "GET /openapi.json", &[]));
    let paths = document["paths"].as_object().unwrap();
    let alike = Vec::from_iter(paths.iter().filter(|(path, _)| path.starts_with("/hello/")));
    let [(path, operations)] = alike[..] else {
        panic!("{alike:?}")
    };
    for method in ["get", "delete"] {
        let name = operations[method]["parameters"][0]["name"].as_str().unwrap();
        assert_eq!(*path, format!("/hello/{{{name}}}"));
    }
    assert_eq!(operations["delete"]["security"], json!([{ "session": [] }]));
    assert_eq!(
        document["components"]["securitySchemes"],
        json!({ "session": { "type": "apiKey", "in": "cookie", "name": "SESSION" } })
    );
}
