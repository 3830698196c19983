//! Who is calling, passwords, and tokens.
//!
//! ```no_run
//! use wasmboot_sdk::security::{self, Principal};
//!
//! fn log_in(name: &str, password: &str, stored_hash: Option<&str>) -> wasmboot_sdk::Result<Option<String>> {
//!     let is_right = security::verify_password(password, stored_hash)?;
//!     is_right.then(|| security::sign_token(&Principal::new(name, ["customer"]), None)).transpose()
//! }
//! ```

use std::time::Duration;

use serde_json::{Map, Value};

use crate::Result;
use crate::host::wasmboot::security::{identity, passwords, tokens};

/// An authenticated user or client.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Principal {
    /// A user's name, or a token's subject.
    pub name: String,
    /// What `roles` compares with.
    pub roles: Vec<String>,
    /// A token's claims, or whatever an authenticator adds.
    pub claims: Map<String, Value>,
}

impl Principal {
    /// Creates a principal without claims.
    pub fn new(name: impl Into<String>, roles: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            name: name.into(),
            roles: roles.into_iter().map(Into::into).collect(),
            claims: Map::new(),
        }
    }

    /// Whether it has a role.
    pub fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|own| own == role)
    }

    pub(crate) fn claims_as_json(&self) -> String {
        Value::Object(self.claims.clone()).to_string()
    }
}

/// What a request offers as proof, as an `#[authenticator]` gets it. That needs `role = "infrastructure"`.
///
/// ```
/// use wasmboot_sdk::prelude::*;
/// use wasmboot_sdk::security::{self, Credentials, Principal};
///
/// struct Users;
///
/// #[bean]
/// impl Users {
///     #[authenticator]
///     fn find(credentials: Credentials) -> wasmboot_sdk::Result<Option<Principal>> {
///         let Credentials::Password { name, password } = credentials else { return Ok(None) };
///         let hash: Option<String> = sql::optional("select hash from users where name = ?", &[&name])?;
///         Ok(security::verify_password(&password, hash.as_deref())?.then(|| Principal::new(name, ["customer"])))
///     }
/// }
/// ```
#[non_exhaustive]
pub enum Credentials {
    /// From Basic or the login form.
    Password {
        /// The user's name.
        name: String,
        /// As it was typed.
        password: String,
    },
    /// A bearer token that is not a JWT of this application.
    Token(String),
    /// The request has neither, and no login in its session. [`web::request`](crate::web::request) shows it.
    Request,
}

/// Returns the caller, if it is authenticated.
pub fn principal() -> Option<Principal> {
    let identity::Principal { name, roles, claims } = identity::current()?;
    Some(Principal {
        name,
        roles,
        claims: serde_json::from_str(&claims).unwrap_or_default(),
    })
}

/// Hashes a password with Argon2id and a new salt, and returns the text to store. It needs `allow.passwords`.
pub fn hash_password(password: &str) -> Result<String> {
    Ok(passwords::hash(password)?)
}

/// Checks a password against a hash from Argon2 or bcrypt. For a user that does not exist, pass `None`, which takes as
/// long and returns `false`. It needs `allow.passwords`.
pub fn verify_password(password: &str, hash: Option<&str>) -> Result<bool> {
    Ok(passwords::verify(password, hash)?)
}

/// Signs a JWT that this application accepts as the principal. The default lifetime is `app.security.jwt.lifetime`. It
/// needs `allow.tokens`.
pub fn sign_token(principal: &Principal, lifetime: Option<Duration>) -> Result<String> {
    let principal = identity::Principal {
        name: principal.name.clone(),
        roles: principal.roles.clone(),
        claims: principal.claims_as_json(),
    };
    Ok(tokens::sign(&principal, lifetime.map(|lifetime| lifetime.as_secs()))?)
}
