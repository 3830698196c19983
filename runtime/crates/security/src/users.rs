//! `app.security.users`.

use std::sync::{Arc, Mutex};

use indexmap::IndexMap;

use super::passwords::{self, Hash};
use super::requester::{Refusal, Requester};
use super::settings::UserSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Principal, lock};

pub struct Users(Vec<User>);

struct User {
    principal: Arc<Principal>,
    hash: Option<Hash>,
    /// The digest of `password` as the settings have it.
    written: blake3::Hash,
    /// A quick digest of the password, once that is known: Basic sends it with every request.
    digest: Mutex<Option<blake3::Hash>>,
}

impl Users {
    pub(super) fn new(settings: &IndexMap<String, Located<UserSettings>>, problems: &mut Problems) -> Self {
        let user = |(key, user): (&String, &Located<UserSettings>)| {
            let (name, password) = (user.name.as_ref().unwrap_or(key), &user.password);
            // Another kind of hash, or a whole line of htpasswd's, must not pass for the password itself.
            let is_hash = (["$2", "$argon2", "{"].iter().any(|start| password.starts_with(start))
                || password.contains(":$2")
                || (password.starts_with('$') && password.matches('$').count() > 2))
                && !password.starts_with("{noop}");
            let plain = password.strip_prefix("{noop}").unwrap_or(password);
            let hash = if plain.is_empty() {
                Err("it is empty".to_owned())
            } else {
                is_hash.then(|| Hash::parse(password)).transpose()
            };
            let hash = hash.map_err(|reason| {
                Problem::error(
                    "invalid-value",
                    format!("the password of the user `{name}` is not valid: {reason}"),
                )
                .at(&user.place)
                .fix("give a whole hash, or the password itself; put {noop} before one that looks like a hash")
            })?;
            Ok(User {
                principal: Principal::new(name, &user.roles),
                hash,
                written: blake3::hash(password.as_bytes()),
                digest: Mutex::new((!is_hash).then(|| blake3::hash(plain.as_bytes()))),
            })
        };
        Self(settings.iter().filter_map(|entry| problems.keep(user(entry))).collect())
    }

    fn find(&self, name: &str) -> Option<&User> {
        self.0.iter().find(|user| user.principal.name == name)
    }

    pub fn knows(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    pub fn principal(&self, name: &str) -> Option<Arc<Principal>> {
        Some(self.find(name)?.principal.clone())
    }

    /// What changes with the user's password. The session's id is its key, and is not stored, so it is of no use for guessing.
    pub fn stamp(&self, name: &str, session_id: &str) -> Option<String> {
        let key = blake3::derive_key("wasmboot stamp of a login", session_id.as_bytes());
        Some(blake3::keyed_hash(&key, self.find(name)?.written.as_bytes()).to_string())
    }

    /// Whether the right password is known without hashing. Any that has to wait is then a wrong one.
    pub fn remembers_password(&self, name: &str) -> bool {
        self.find(name).is_some_and(|user| lock(&user.digest).is_some())
    }

    /// A wrong name takes as long as a wrong password.
    pub async fn log_in(
        &self,
        name: &str,
        password: &str,
        requester: &Requester,
    ) -> Result<Option<Arc<Principal>>, Refusal> {
        let user = self.find(name);
        let digest = blake3::hash(password.as_bytes());
        // blake3's comparison takes the same time whatever differs.
        if let Some(user) = user.filter(|user| *lock(&user.digest) == Some(digest)) {
            return Ok(Some(user.principal.clone()));
        }
        let Some(hash) = user.into_iter().chain(&self.0).find_map(|user| user.hash.clone()) else {
            return Ok(None);
        };
        let fits = passwords::verify(password, Some(hash), Some(requester)).await?;
        let Some(user) = user.filter(|user| fits && user.hash.is_some()) else {
            return Ok(None);
        };
        *lock(&user.digest) = Some(digest);
        Ok(Some(user.principal.clone()))
    }
}
