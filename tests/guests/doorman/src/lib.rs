//! An authenticator with its users in the database, and routes that use passwords, tokens and roles.

use std::io::Write;

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::security::{self, Credentials, Principal};
use wasmboot_sdk::web::{Cookie, request, response, session, websockets};

bindings!(
    inline = "
    package test:doorman@1.0.0;
    interface accounts {
        record login { name: string, password: string }

        sign-up: func(login: login) -> result<_, string>;
        make-token: func(seconds: option<u64>) -> result<string, string>;
        claim: func(name: string) -> string;
        check: func(name: string, password: string) -> bool;
        reserve: func(name: string, how: string) -> result<_, string>;
        reserve-by-socket: func(how: string) -> result<option<string>, string>;
    }
    world doorman { export accounts; }"
);

struct Doorman;

fn stored_hash(name: &str) -> Result<Option<String>, sql::Error> {
    sql::optional("select hash from users where name = ?", &[&name])
}

/// Sends a chunk at once.
fn write(chunk: &[u8]) -> Result<(), String> {
    let mut stream = response::stream();
    let written = stream.write_all(chunk).and_then(|()| stream.flush());
    written.map_err(|error| error.to_string())
}

/// A table `roles`, if there is one, has more than the usual role.
fn customer(name: String) -> Principal {
    let more: Vec<String> = sql::query("select role from roles where name = ?", &[&name]).unwrap_or_default();
    Principal::new(name, ["customer".to_owned()].into_iter().chain(more))
}

#[bean(scope = "pooled")]
impl accounts::Guest for Doorman {
    #[post("/users")]
    #[logged]
    fn sign_up(login: Login) -> Result<(), String> {
        sql::execute(
            "insert into users values (?, ?)",
            &[&login.name, &security::hash_password(&login.password)?],
        )?;
        Ok(())
    }

    #[post("/tokens")]
    #[roles("*")]
    #[logged]
    fn make_token(#[param(from = "query")] seconds: Option<u64>) -> Result<String, String> {
        let mut principal = security::principal().ok_or("nobody")?;
        principal.claims.insert("team".to_owned(), "blue".into());
        Ok(security::sign_token(
            &principal,
            seconds.map(std::time::Duration::from_secs),
        )?)
    }

    #[get("/claims/{name}")]
    #[roles("customer", "admin")]
    fn claim(name: String) -> String {
        security::principal().unwrap().claims[&name].to_string()
    }

    /// A custom login, which treats any failure as a wrong password.
    #[get("/check/{name}")]
    fn check(name: String, password: String) -> bool {
        security::verify_password(&password, stored_hash(&name).unwrap().as_deref()).unwrap_or(false)
    }

    /// Passes the database's refusal on in one of several ways.
    #[post("/names/{name}")]
    fn reserve(name: String, how: String) -> Result<(), String> {
        let Err(error) = sql::execute("insert into users values (?, '')", &[&name]) else {
            return Ok(());
        };
        response::set_status(409)?;
        match how.as_str() {
            "text" => Err(error.into()),
            "quoted" => Err(format!("it failed: {error:?}")),
            "field" => {
                response::reject("name", &error.message);
                Ok(())
            }
            "flash" => Ok(session::flash("problem", &error.message)?),
            "body" => Ok(response::set_json(&["kept", error.message.as_str()])?),
            "headers" => {
                response::set_header("x-error", &error.message)?;
                response::add_header("x-note", "own words")?;
                Ok(response::set_cookie(Cookie::new("error", &error.message))?)
            }
            "redirect" => {
                response::redirect(&format!("/names?page=2&error={}", error.message.replace(' ', "+")));
                Ok(())
            }
            "stream" => {
                let lines = format!("first\n[{:?}]\nit failed: {}\nlast\n", error.message, error.message);
                write(lines.as_bytes())
            }
            "bytes" => {
                let line = format!("[\"kept\",{:?}]\nlast U", error.message);
                line.bytes().try_for_each(|byte| write(&[byte]))
            }
            // The stream waits for the test to add a user, which that does once it has the first chunk.
            "prompt" => {
                write(b"a U")?;
                while stored_hash("go")?.is_none() {
                    std::thread::sleep(std::time::Duration::from_millis(10));
                }
                write(&error.message.as_bytes()[1..])
            }
            "event" => Ok(response::send_event(&error.message, Some("problem"), None)?),
            _ => Err("That name is taken.".to_owned()),
        }
    }

    /// Does the same over a WebSocket, for the name `ada`.
    #[websocket("/names")]
    fn reserve_by_socket(how: String) -> Result<Option<String>, String> {
        let Err(error) = sql::execute("insert into users values ('ada', '')", &[]) else {
            return Ok(None);
        };
        let socket = websockets::current().ok_or("there is no socket")?;
        match how.as_str() {
            "send" => socket.send(error.message.into_bytes())?,
            "broadcast" => _ = websockets::broadcast("/names", error.message)?,
            "close" => socket.close(4000, &error.message),
            _ => return Ok(Some(error.message)),
        }
        Ok(None)
    }

    #[authenticator]
    #[transactional(read_only)]
    fn find(credentials: Credentials) -> wasmboot_sdk::Result<Option<Principal>> {
        Ok(match credentials {
            // As a directory server would, it checks this one in a way that wasmboot cannot see.
            Credentials::Password { name, password } if name == "remote" => {
                (password == "secret").then(|| customer(name))
            }
            Credentials::Password { name, password } => {
                // A user may give their address in place of their name.
                let name = name.trim_end_matches("@example.org").to_owned();
                security::verify_password(&password, stored_hash(&name)?.as_deref())?.then(|| customer(name))
            }
            Credentials::Token(token) => {
                let is_known = token == "opaque" || stored_hash(&format!("token {token}"))?.is_some();
                is_known.then(|| Principal::new("robot", ["machine"]))
            }
            Credentials::Request => request::header("x-api-key").map(|key| Principal::new(key, ["machine"])),
            _ => None,
        })
    }
}
