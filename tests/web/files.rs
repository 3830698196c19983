//! Static files.

use super::controller;
use crate::support::{Cookies, get, send};

crate::trials![
    files_support_etags_and_ranges,
    the_context_path_leads_to_its_index_with_a_slash,
    a_file_and_a_route_share_a_path,
    no_shared_cache_keeps_a_users_file,
    nothing_outside_the_folder_is_served
];

fn files_support_etags_and_ranges() {
    let app = controller("[server.static]\nmax-age = '1h'");
    app.write("static/grüße 1.txt", "0123456789");
    app.write("static/docs/index.html", "index");
    app.write("static/empty", "");
    let server = app.serve();
    let ask = |method: &str, headers: &[&str]| {
        send(
            server.address,
            &format!("{method} /gr%C3%BC%C3%9Fe%201.txt"),
            headers,
            b"",
        )
        .unwrap()
    };
    let whole = ask("GET", &[]);
    let [media, caching, tag, date] =
        ["content-type", "cache-control", "etag", "last-modified"].map(|name| whole.header(name));
    assert_eq!(
        [&whole.text(), &media, &caching],
        ["0123456789", "text/plain; charset=utf-8", "max-age=3600"]
    );
    for (headers, status, range, body) in [
        (&[&*format!("if-none-match: \"a\", {tag}")][..], 304, "", ""),
        (&[&format!("if-modified-since: {date}")], 304, "", ""),
        (
            &["if-none-match: \"a\"", &format!("if-modified-since: {date}")],
            200,
            "",
            "0123456789",
        ),
        (&["if-match: \"a\""], 412, "", ""),
        (&["range: bytes=2-4"], 206, "bytes 2-4/10", "234"),
        (&["range: bytes=8-99"], 206, "bytes 8-9/10", "89"),
        (
            &["range: bytes=-3", &format!("if-range: {tag}")],
            206,
            "bytes 7-9/10",
            "789",
        ),
        (&["range: bytes=-3", "if-range: \"a\""], 200, "", "0123456789"),
        (&["if-none-match: \"a\"", &format!("if-none-match: {tag}")], 304, "", ""),
        (
            &["range: bytes=-3", &format!("if-range: {date}")],
            206,
            "bytes 7-9/10",
            "789",
        ),
        (&["range: Bytes=8-99999999999999999999999"], 206, "bytes 8-9/10", "89"),
        (&["range: bytes=+2-4"], 200, "", "0123456789"),
        (&["range: bytes=-0"], 416, "bytes */10", ""),
        (&["range: bytes=10-"], 416, "bytes */10", ""),
        (&["range: bytes=, 2-4,"], 206, "bytes 2-4/10", "234"),
        (&["range: bytes=-3", "if-range: \"é\""], 200, "", "0123456789"),
        (&[&*format!("if-modified-since: {date}"); 2], 200, "", "0123456789"),
        (&["range: bytes=4-2"], 200, "", "0123456789"),
        (&["range: bytes=0-1,4-5"], 200, "", "0123456789"),
    ] {
        let response = ask("GET", headers);
        assert_eq!(
            (response.status, &*response.header("content-range"), &*response.text()),
            (status, range, body),
            "{headers:?}"
        );
        assert_eq!(response.header("cache-control").is_empty(), status >= 400);
    }
    assert_eq!(
        send(server.address, "GET /empty", &["range: bytes=-1"], b"")
            .unwrap()
            .status,
        200
    );
    let head = ask("HEAD", &["range: bytes=2-4"]);
    assert_eq!((&*head.header("content-length"), head.body.len()), ("10", 0));
    assert_eq!([ask("POST", &[]).status, ask("OPTIONS", &[]).status], [405, 204]);
    assert_eq!(get(server.address, "/docs/"), (200, "index".to_owned()));
    assert_eq!(
        send(server.address, "GET /docs?a", &[], b"")
            .unwrap()
            .header("location"),
        "/docs/?a"
    );
}

fn the_context_path_leads_to_its_index_with_a_slash() {
    let app = controller("[server]\ncontext-path = '/shop'");
    app.write("static/index.html", "index");
    let server = app.serve();
    let ask = |target: &str| send(server.address, &format!("GET {target}"), &[], b"").unwrap();
    assert_eq!(ask("/shop?a=1").header("location"), "/shop/?a=1");
    assert_eq!(ask("/shop/").text(), "index");
}

fn a_file_and_a_route_share_a_path() {
    let app = controller("");
    app.write("static/sum", "a form");
    let server = app.serve();
    for (target, status) in [("OPTIONS /sum", 204), ("DELETE /sum", 405)] {
        let response = send(server.address, target, &[], b"").unwrap();
        assert_eq!(
            (response.status, &*response.header("allow")),
            (status, "GET, HEAD, POST, PUT, OPTIONS")
        );
    }
}

fn no_shared_cache_keeps_a_users_file() {
    let app = controller(
        "[server.static]\nmax-age = '1h'\n\
         [app.security]\nform = true\nusers.ada.password = 'lovelace'\npaths = [{ path = '/own.txt', roles = ['*'] }]",
    );
    app.write("static/own.txt", "own");
    app.write("static/open.txt", "open");
    let server = app.serve();
    let mut cookies = Cookies::default();
    let mut ask = |target: &str, body: &str| {
        let headers = ["content-type: application/x-www-form-urlencoded", &cookies.header()];
        let response = send(server.address, target, &headers, body.as_bytes()).unwrap();
        cookies.update(&response);
        response
    };
    let token = ask("GET /login", "").csrf_token();
    ask("POST /login", &format!("_csrf={token}&username=ada&password=lovelace"));
    let own = ask("GET /own.txt", "");
    assert_eq!(
        [own.text(), own.header("cache-control")],
        ["own", "max-age=3600, private"]
    );
    let open = send(server.address, "GET /open.txt", &[], b"").unwrap();
    assert_eq!(open.header("cache-control"), "max-age=3600");
}

fn nothing_outside_the_folder_is_served() {
    let app = controller("");
    app.write("static/docs/a.txt", "a");
    app.write("static/.env", "hidden");
    for (link, target) in [
        ("inside", "docs/a.txt".into()),
        ("up", "../app.toml".into()),
        ("absolute", app.path("app.toml")),
        ("parent", "..".into()),
    ] {
        std::os::unix::fs::symlink(target, app.path("static").join(link)).unwrap();
    }
    let server = app.serve();
    assert_eq!(get(server.address, "/inside"), (200, "a".to_owned()));
    for path in [
        "/../app.toml",
        "/%2e%2e/app.toml",
        "/..%2Fapp.toml",
        "/docs/..;/../app.toml",
    ] {
        assert_eq!(get(server.address, path).0, 400, "{path}");
    }
    for path in [
        "/up",
        "/absolute",
        "/parent/app.toml",
        "/docs%2Fa.txt",
        "//docs/a.txt",
        "/docs/a.txt/",
        "/.env",
        "/docs/",
        "/a%00",
    ] {
        assert_eq!(get(server.address, path).0, 404, "{path}");
    }
}
