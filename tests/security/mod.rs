//! Who a request is from, and what they may ask for.

mod forms;
mod origins;
mod roles;
mod tokens;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::{App, Response, Running, send};

pub fn trials() -> Vec<libtest_mimic::Trial> {
    [forms::trials(), origins::trials(), roles::trials(), tokens::trials()]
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

fn basic(login: &str) -> String {
    format!("authorization: Basic {}", STANDARD.encode(login))
}

fn ask(server: &Running, target: &str, headers: &[&str]) -> Response {
    send(server.address, target, headers, b"").unwrap()
}

/// The principal, or else the status.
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
