//! Logging a browser in and out.

use serde_json::Value;

use super::{FORM, app, basic, users, who};
use crate::support::{App, Cookies, Response, Running, assert_contains, send};

crate::trials![
    the_form_logs_a_browser_in_and_out,
    a_socket_needs_its_roles_and_ends_with_its_login
];

/// A client that stores cookies and sends a browser's headers.
struct Browser<'a>(&'a Running, Cookies);

impl Browser<'_> {
    fn ask(&mut self, target: &str, body: &str) -> Response {
        let response = send(
            self.0.address,
            target,
            &["accept: text/html, */*;q=0.8", FORM, &self.1.header()],
            body.as_bytes(),
        )
        .unwrap();
        self.1.update(&response);
        response
    }

    /// Submits a form, and returns the location that it redirects to.
    fn post(&mut self, path: &str, fields: &str) -> String {
        let token = self.ask("GET /login", "").csrf_token();
        self.ask(&format!("POST {path}"), &format!("_csrf={token}&{fields}"))
            .header("location")
    }
}

fn the_form_logs_a_browser_in_and_out() {
    let app = app(&(users() + "form = true\npaths = [{ path = '/**', roles = ['*'] }]"));
    let mut server = app.serve_with(&["--beans.front.functions.perform.route=GET /who"]);
    let mut browser = Browser(&server, Default::default());
    assert_eq!(browser.ask("GET /who?script=who", "").header("location"), "/login");
    assert_eq!(
        [who(&server, "/who", ""), who(&server, "/who", &basic("ada:lovelace"))],
        ["401", "401"]
    );
    assert_eq!(browser.post("/login", "username=ada&password=wrong"), "/login?error");
    assert_contains(&browser.ask("GET /login?error", "").text(), "is wrong");
    assert_eq!(browser.ask("POST /login", "username=ada&password=lovelace").status, 403);
    assert_eq!(
        send(
            server.address,
            "POST /login",
            &[FORM, "sec-fetch-site: cross-site"],
            b"username=ada&password=lovelace"
        )
        .unwrap()
        .status,
        403
    );
    assert!(!browser.1.0.contains_key("SESSION"));

    assert_eq!(
        browser.post("/login", "username=ada&password=lovelace"),
        "/who?script=who"
    );
    assert_eq!(browser.ask("GET /who?script=who", "").text(), "ada admin");
    let document: Value = browser.ask("GET /openapi.json", "").text().parse().unwrap();
    assert_eq!(
        document["paths"]["/who"]["get"]["responses"]["401"]["description"],
        "Unauthorized"
    );

    // Each login renews the session's id, and no cookie can redirect it to another site.
    let earlier = format!("cookie: SESSION={}", browser.1.0["SESSION"]);
    browser
        .1
        .0
        .insert("LOGIN_TARGET".to_owned(), "//evil.example/x".to_owned());
    assert_eq!(
        browser.post("/login", "username=bob@example.com&password=p%C3%A4:ss"),
        "/evil.example/x"
    );
    assert_eq!(
        [
            who(&server, "/who", &earlier),
            browser.ask("GET /items/1?script=", "").status.to_string()
        ],
        ["401", "403"]
    );
    let later = format!("cookie: SESSION={}", browser.1.0["SESSION"]);
    assert_eq!(browser.post("/logout", ""), "/login?logout");
    assert_eq!(who(&server, "/who", &later), "401");

    app.write(
        "templates/login.html",
        "Our own, for {{ principal.name if principal else 'you' }}: {{ csrf_field() }}",
    );
    server = app.serve_with(&["--beans.front.functions.perform.route=GET /who"]);
    let mut browser = Browser(&server, Default::default());
    assert_eq!(browser.post("/login", "username=ada&password=lovelace"), "/");
    assert_contains(&browser.ask("GET /login", "").text(), "Our own, for ada");
}

fn a_socket_needs_its_roles_and_ends_with_its_login() {
    use crate::web::sockets::{ask, next, open};
    let app = App::new(&format!(
        "[beans.web]\nsource = 'controller.wasm'\nfunctions.double.roles = ['admin']\nfunctions.say.roles = ['admin']\n[app.security]\nform = true\n{}",
        users()
    ));
    let server = app.serve();
    assert_eq!(open(&server, "/double", None).err(), Some(401));
    let mut listener = open(&server, "/rooms/a", None).unwrap();
    next(&mut listener);
    assert_eq!(ask(&mut listener, "session"), "1008 you lack the role for this");

    let mut browser = Browser(&server, Default::default());
    browser.post("/login", "username=ada&password=lovelace");
    let mut socket = open(
        &server,
        "/rooms/a",
        Some(("cookie", &format!("SESSION={}", browser.1.0["SESSION"]))),
    )
    .unwrap();
    next(&mut socket);
    assert_eq!(ask(&mut socket, "hello"), "hello");
    browser.post("/logout", "");
    assert_eq!(next(&mut socket), "1008 the login has ended");
}
