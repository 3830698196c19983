//! An authenticator with its users in the database, and routes that use passwords, tokens and roles.

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::security::{self, Credentials, Principal};
use wasmboot_sdk::web::request;

bindings!(
    inline = "
    package test:doorman@1.0.0;
    interface accounts {
        record login { name: string, password: string }

        sign-up: func(login: login) -> result<_, string>;
        make-token: func(seconds: option<u64>) -> result<string, string>;
        claim: func(name: string) -> string;
    }
    world doorman { export accounts; }"
);

struct Doorman;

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

    #[authenticator]
    #[transactional(read_only)]
    fn find(credentials: Credentials) -> wasmboot_sdk::Result<Option<Principal>> {
        Ok(match credentials {
            Credentials::Password { name, password } => {
                let hash: Option<String> = sql::optional("select hash from users where name = ?", &[&name])?;
                security::verify_password(&password, hash.as_deref())?.then(|| Principal::new(name, ["customer"]))
            }
            Credentials::Token(token) => (token == "opaque").then(|| Principal::new("robot", ["machine"])),
            Credentials::Request => request::header("x-api-key").map(|key| Principal::new(key, ["machine"])),
            _ => None,
        })
    }
}
