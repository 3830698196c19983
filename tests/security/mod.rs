//! Authentication and authorization.

mod expiry;
mod forms;
mod limits;
mod mistakes;
mod origins;
mod replicas;
mod responses;
mod roles;
mod sessions;
mod tokens;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::{App, Cookies, Response, Running, Server, send};

pub fn trials() -> Vec<libtest_mimic::Trial> {
    [
        responses::trials(),
        forms::trials(),
        expiry::trials(),
        limits::trials(),
        mistakes::trials(),
        origins::trials(),
        replicas::trials(),
        roles::trials(),
        sessions::trials(),
        tokens::trials(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const FORM: &str = "content-type: application/x-www-form-urlencoded";

fn app(security: &str) -> App {
    App::new(&format!(
        r#"
        [beans.front]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        scope = "pooled"
        functions.perform.route = "GET /{{*rest}}"
        functions.look-up = {{ route = "GET /items/{{id}}", roles = ["admin"] }}

        [beans.vault]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        roles = ["*"]
        functions.change.roles = ["admin"]
        functions.hear.listen = {{ event = "news", queue = 5 }}

        [app.security]
        {security}
        "#
    ))
}

fn users() -> String {
    format!(
        "users.ada = {{ password = '{{bcrypt}}{}', roles = ['admin'] }}\nusers.bob = {{ name = 'bob@example.com', password = 'pä:ss' }}\n",
        bcrypt::hash("lovelace", 4).unwrap()
    )
}

/// Returns an application with an authenticator whose users are in the database, a clerk at `/`, and the controller.
fn doorman(more: &str) -> App {
    let app = App::new(&format!(
        r#"
        [beans.doorman]
        source = "doorman+authenticator.wasm"
        role = "infrastructure"
        allow = {{ passwords = true, tokens = true, datasources = ["default"] }}

        [beans.front]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        functions.perform.route = "GET /"

        [beans.web]
        source = "controller.wasm"

        [app.security]
        basic = true
        form = true
        {more}
        "#
    ));
    app.write(
        "migrations/V1__users.sql",
        "create table users (name text primary key, hash text not null)",
    );
    app
}

/// Runs a statement through the clerk at `/`.
fn sql(server: &Running, statement: &str) {
    let script: String = form_urlencoded::byte_serialize(format!("sql {statement}").as_bytes()).collect();
    assert_eq!(
        ask(server, &format!("GET /?script={script}"), &[]).status,
        200,
        "{statement}"
    );
}

/// Adds a user to the table that the `doorman` guest reads.
fn add_user(server: &Running, name: &str, password: &str) {
    let hash = bcrypt::hash(password, 4).unwrap();
    sql(server, &format!("insert into users values ('{name}', '{hash}')"));
}

fn serve_on(redis: &Server, app: &App, arguments: &[&str]) -> Running {
    let mut command = app.command(&[&["run", "--server.port=0", "--app.name=application"], arguments].concat());
    command.envs(redis.variables());
    Running::serving(command)
}

fn post_form(server: &Running, path: &str, fields: &str, cookie: &str) -> Response {
    let page = ask(server, "GET /login", &[]);
    let mut cookies = Cookies::default();
    cookies.update(&page);
    let cookie = format!("{}; {}", cookies.header(), cookie.trim_start_matches("cookie: "));
    let body = format!("_csrf={}&{fields}", page.csrf_token());
    send(
        server.address,
        &format!("POST {path}"),
        &[FORM, &cookie],
        body.as_bytes(),
    )
    .unwrap()
}

/// Returns a `cookie` header with the session that a response has set.
#[track_caller]
fn session_of(response: &Response) -> String {
    let mut cookies = Cookies::default();
    cookies.update(response);
    format!("cookie: SESSION={}", cookies.0["SESSION"])
}

#[track_caller]
fn log_in(server: &Running, name: &str, password: &str) -> String {
    session_of(&post_form(
        server,
        "/login",
        &format!("username={name}&password={password}"),
        "",
    ))
}

fn basic(login: &str) -> String {
    format!("authorization: Basic {}", STANDARD.encode(login))
}

fn ask(server: &Running, target: &str, headers: &[&str]) -> Response {
    send(server.address, target, headers, b"").unwrap()
}

/// Returns the principal, or the status unless that is 200.
fn who(server: &Running, path: &str, header: &str) -> String {
    let response = ask(
        server,
        &format!("GET {path}?script=who"),
        &[if header.is_empty() { "accept: */*" } else { header }],
    );
    if response.status == 200 {
        response.text().trim_end().to_owned()
    } else {
        response.status.to_string()
    }
}
