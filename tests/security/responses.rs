//! Security headers of responses, cross-origin posts to handlers, and what an error reveals.

use std::io::{Read, Write};

use super::{FORM, ask, basic, log_in, session_of};
use crate::support::{App, Postgres, Running, assert_contains, connect, output, send};
use crate::web::sockets;

const REDACTED: &str = "The database has refused this.";

crate::trials![
    personalized_responses_are_not_cacheable,
    pages_cannot_be_framed_unless_that_is_allowed,
    a_handler_refuses_other_origins_once_there_are_logins,
    an_error_does_not_quote_the_database,
    results_views_and_flashes_do_not_quote_the_database,
    headers_streams_and_sockets_do_not_quote_the_database,
    a_message_that_is_split_among_writes_is_redacted,
    a_stock_handlers_body_does_not_quote_the_database,
    a_stock_handlers_headers_and_small_writes_do_not_quote_the_database,
    a_cached_redirect_does_not_quote_the_database,
    an_authenticator_whose_database_is_down_gives_503
];

fn site() -> App {
    let app = App::new(
        "[beans.web]\nsource = 'controller.wasm'\n[beans.stock]\nsource = 'handler.wasm'\nmount = '/stock'\n\
         [app.security]\nform = true\nbasic = true\nusers.ada.password = 'lovelace'",
    );
    app.write("static/index.html", "<p>");
    app.write("templates/own.html", "<p>");
    app
}

fn personalized_responses_are_not_cacheable() {
    let app = site();
    let server = app.serve();
    let caching = |path: &str, header: &str| ask(&server, &format!("GET {path}"), &[header]).header("cache-control");
    for caller in [log_in(&server, "ada", "lovelace"), basic("ada:lovelace")] {
        for path in ["/maybe/1", "/maybe/0", "/page?view=own", "/stock/a", "/download?size=9"] {
            assert_eq!(caching(path, &caller), "private, no-store", "{path}");
        }
        assert_eq!(caching("/index.html", &caller), "no-cache, private");
    }
    assert_eq!(caching("/maybe/1", "accept: */*"), "");
    let visitor = session_of(&ask(&server, "GET /session/set?text=tea", &[]));
    assert_eq!(caching("/session/get", &visitor), "private, no-store");
}

fn pages_cannot_be_framed_unless_that_is_allowed() {
    let app = site();
    let rules = |server: &Running, path: &str| {
        let response = ask(server, &format!("GET {path}"), &["accept: text/html, */*;q=0.8"]);
        ["x-frame-options", "content-security-policy"].map(|name| response.header(name))
    };
    let pages = ["/login", "/nothing", "/", "/page?view=own"];
    let server = app.serve_with(&["--management.endpoints.web.exposure.include=dashboard"]);
    for page in pages {
        assert_eq!(rules(&server, page), ["DENY", ""], "{page}");
    }
    for page in ["/openapi", "/actuator/dashboard/"] {
        assert_contains(&rules(&server, page)[1], "frame-ancestors 'none'");
    }

    let server = app.serve_with(&["--server.frame-ancestors=self,https://*.example.com"]);
    for page in pages {
        assert_eq!(
            rules(&server, page),
            ["", "frame-ancestors 'self' https://*.example.com"],
            "{page}"
        );
    }
    assert_eq!(
        rules(&app.serve_with(&["--server.frame-ancestors=*"]), "/login"),
        ["", ""]
    );
    let log = output(&mut app.command(&["check", "--server.frame-ancestors=example.com/a"])).2;
    assert_contains(&log, "\"example.com/a\" in `server.frame-ancestors` is not an origin");
}

fn a_handler_refuses_other_origins_once_there_are_logins() {
    let app = site();
    let status = |server: &Running, method: &str, from: &str| {
        send(server.address, &format!("{method} /stock/a"), &[FORM, from], b"a=1")
            .unwrap()
            .status
    };
    let foreign = "sec-fetch-site: cross-site";
    let server = app.serve();
    let senders = [
        foreign,
        "origin: https://other.example",
        "sec-fetch-site: same-origin",
        "accept: */*",
    ];
    assert_eq!(senders.map(|from| status(&server, "POST", from)), [403, 403, 200, 200]);
    assert_eq!(
        [status(&server, "DELETE", foreign), status(&server, "GET", foreign)],
        [403, 200]
    );

    let exempt = app.serve_with(&["--beans.stock.functions.handle.csrf=false"]);
    let without_logins = app.serve_with(&["--app.security.form=false", "--app.security.basic=false"]);
    assert_eq!(
        [&exempt, &without_logins].map(|server| status(server, "POST", foreign)),
        [200, 200]
    );
}

fn an_error_does_not_quote_the_database() {
    let app = super::doorman("");
    let mut server = app.serve();
    super::add_user(&server, "ada", "right");
    for (how, status) in [("text", 409), ("quoted", 409), ("field", 400)] {
        let response = ask(&server, &format!("POST /names/ada?how={how}"), &[]);
        assert_eq!(response.status, status);
        assert_contains(&response.text(), "The database has refused this.");
        assert!(!response.text().contains("users"), "{}", response.text());
        assert_contains(&server.wait_for("is not told the database's message"), "users.name");
    }
    assert_contains(
        &ask(&server, "POST /names/ada?how=own", &[]).text(),
        "That name is taken.",
    );
}

fn results_views_and_flashes_do_not_quote_the_database() {
    let app = super::doorman(
        "[beans.pages]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\n\
         functions.change = { route = 'GET /page/{id}', view = 'page' }\n\
         functions.look-up = { route = 'GET /cached/{id}', cache.key = 'id' }",
    );
    app.write("templates/page.html", "{{ model }}/{{ flash.problem }}");
    let server = app.serve();
    super::add_user(&server, "ada", "right");
    let script = "script=try+[sql+insert+into+users+select+*+from+users]";
    let text = |path: &str, accept: &str| ask(&server, &format!("GET {path}?{script}"), &[accept]).text();
    assert_eq!(text("/", "accept: text/plain"), REDACTED);
    assert_eq!(text("/", "accept: application/json"), format!("\"{REDACTED}\""));
    assert_eq!(text("/page/1", "accept: text/html"), format!("{REDACTED}/"));
    for _ in 0..2 {
        assert_eq!(text("/cached/1", "accept: text/plain"), REDACTED);
    }
    let body = ask(&server, "POST /names/ada?how=body", &[]);
    assert_eq!((body.status, body.text()), (409, format!("[\"kept\",\"{REDACTED}\"]")));

    let session = session_of(&ask(&server, "POST /names/ada?how=flash", &[]));
    let page = ask(&server, "GET /page/1?script=say+own", &[&session]);
    assert_eq!(page.text(), format!("own/{REDACTED}"));

    let error_kind = "GET /?script=kind+insert+into+users+select+*+from+users";
    assert_eq!(ask(&server, error_kind, &[]).text(), "Unique");
}

fn headers_streams_and_sockets_do_not_quote_the_database() {
    let app = super::doorman("");
    let server = app.serve();
    super::add_user(&server, "ada", "right");
    let reserve = |how: &str| ask(&server, &format!("POST /names/ada?how={how}"), &[]);

    let response = reserve("headers");
    assert_eq!(response.header("x-error"), REDACTED);
    assert_eq!(response.header("x-note"), "own words");
    assert_contains(&response.header("set-cookie"), "error=The%20database%20has%20refused");
    assert_eq!(
        reserve("redirect").header("location"),
        "/names?page=2&error=The+database+has+refused+this."
    );
    assert_eq!(
        reserve("stream").text(),
        format!("first\n[\"{REDACTED}\"]\n{REDACTED}\nlast\n")
    );
    assert_eq!(reserve("event").text(), format!("event: problem\ndata: {REDACTED}\n\n"));

    let mut socket = sockets::open(&server, "/names", None).unwrap();
    for how in ["reply", "send", "broadcast"] {
        assert_eq!(sockets::ask(&mut socket, how), REDACTED, "{how}");
    }
    assert_eq!(sockets::ask(&mut socket, "close"), format!("4000 {REDACTED}"));
}

fn a_message_that_is_split_among_writes_is_redacted() {
    let app = super::doorman("");
    let mut server = app.serve();
    super::add_user(&server, "ada", "right");
    assert_eq!(
        ask(&server, "POST /names/ada?how=bytes", &[]).text(),
        format!("[\"kept\",\"{REDACTED}\"]\nlast U")
    );
    assert_contains(&server.wait_for("is not told the database's message"), "users.name");

    // A chunk that ends as the message begins arrives whole before the next is written. HTTP/1.0 has no chunks' frames.
    let mut stream = connect(server.address).unwrap();
    let request = "POST /names/ada?how=prompt HTTP/1.0\r\ncontent-length: 0\r\n\r\n";
    stream.write_all(request.as_bytes()).unwrap();
    let mut received = Vec::new();
    while !received.ends_with(b"\r\n\r\na U") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        received.extend(byte);
    }
    super::add_user(&server, "go", "on");
    assert_eq!(std::io::read_to_string(stream).unwrap(), REDACTED);
}

fn a_stock_handlers_headers_and_small_writes_do_not_quote_the_database() {
    let app = super::doorman("[beans.stock]\nsource = 'handler.wasm'\nmount = '/stock'");
    let server = app.serve();
    super::add_user(&server, "eve", "right");
    let text = "oh, no such table: roles!";
    let quote = |header: &str| {
        let response = send(server.address, "POST /stock/quote", &[header], text.as_bytes()).unwrap();
        [response.header("x-error"), response.header("location"), response.text()]
    };
    let redirect = "/a?page=2&error=The+database+has+refused+this.";
    assert_eq!(
        quote(&basic("eve:right")),
        [REDACTED, redirect, &format!("oh, {REDACTED}!")]
    );
    let redirect = format!("/a?page=2&error={}", text.replace(' ', "%20"));
    assert_eq!(quote("accept: */*"), [text, &redirect, text]);
}

fn a_stock_handlers_body_does_not_quote_the_database() {
    let app = super::doorman("[beans.stock]\nsource = 'handler.wasm'\nmount = '/stock'");
    let server = app.serve();
    super::add_user(&server, "eve", "right");
    let body = "first\nno such table: roles\nlast";
    let echo = |header: &str| {
        send(server.address, "POST /stock/echo", &[header], body.as_bytes())
            .unwrap()
            .text()
    };
    // The authenticator gets that message when it looks for the user's roles.
    assert_eq!(echo(&basic("eve:right")), format!("first\n{REDACTED}\nlast"));
    assert_eq!(echo("accept: */*"), body);
}

fn a_cached_redirect_does_not_quote_the_database() {
    let app = super::doorman("[beans.doorman.functions.reserve]\ncache = true");
    let server = app.serve();
    super::add_user(&server, "ada", "right");
    for _ in 0..2 {
        let location = ask(&server, "POST /names/ada?how=redirect", &[]).header("location");
        assert_eq!(location, "/names?page=2&error=The+database+has+refused+this.");
    }
}

fn an_authenticator_whose_database_is_down_gives_503() -> Result<(), String> {
    let mut postgres = Postgres::new()?;
    // Its transaction would fail before the authenticator's own statement does.
    let app = super::doorman(
        "[beans.doorman.functions.'wasmboot:security/authenticator#authenticate']\ntransactional = false",
    );
    postgres.configure(&app);
    let server = app.serve();
    super::add_user(&server, "eve", "right");
    let session = log_in(&server, "eve", "right");
    let status = |header: &str| ask(&server, "GET /hello/you", &[header]).status;

    postgres.stop();
    for header in [&basic("eve:right"), "authorization: Bearer unknown", &session] {
        assert_eq!(status(header), 503, "{header}");
    }
    postgres.start(&[]);
    crate::support::eventually("the session works again", || status(&session) == 200);

    // Any other failure is the application's own.
    postgres.psql("drop table users");
    assert_eq!(status(&basic("eve:right")), 500);
    Ok(())
}
