//! The users that are listed in `app.security.users`.

use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;

use crate::passwords::{self, PasswordRefusal, Requester, StoredHash};
use crate::settings::UserSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::Principal;

pub(crate) struct Users {
    users: Vec<User>,
    policy: Arc<Policy>,
}

struct User {
    principal: Arc<Principal>,
    /// `None` if the settings have the password itself.
    hash: Option<StoredHash>,
    /// The digest of the setting `password`, as it is written.
    setting_digest: blake3::Hash,
    /// A fast digest of the password, once that is known, since Basic sends it with every request.
    password_digest: Mutex<Option<blake3::Hash>>,
}

/// Another kind of hash, or a whole line from htpasswd, must not pass for the password itself.
fn looks_like_a_hash(password: &str) -> bool {
    if password.starts_with("{noop}") {
        return false;
    }
    ["$2", "$argon2", "{"].iter().any(|prefix| password.starts_with(prefix))
        || password.contains(":$2")
        || (password.starts_with('$') && password.matches('$').count() > 2)
}

impl User {
    fn new(key: &str, settings: &Located<UserSettings>, policy: &Policy) -> Result<Self, Problem> {
        let name = settings.name.as_deref().unwrap_or(key);
        let invalid = |reason: &str| {
            let message = format!("the password of the user `{name}` is not valid: {reason}");
            Problem::error("invalid-value", message)
                .at(&settings.place)
                .fix("give a whole hash, or the password itself; put {noop} before one that looks like a hash")
        };
        let password = &settings.password;
        let plain_text = password.strip_prefix("{noop}").unwrap_or(password);
        if plain_text.is_empty() {
            return Err(invalid("it is empty"));
        }
        let mut user = Self {
            principal: Principal::new(name, &settings.roles),
            hash: None,
            setting_digest: blake3::hash(password.as_bytes()),
            password_digest: Mutex::default(),
        };
        if looks_like_a_hash(password) {
            user.hash = Some(StoredHash::parse(password, policy).map_err(|error| invalid(&error.to_string()))?);
        } else {
            *user.password_digest.get_mut() = Some(blake3::hash(plain_text.as_bytes()));
        }
        Ok(user)
    }
}

impl Users {
    pub fn new(
        settings: &IndexMap<String, Located<UserSettings>>,
        policy: &Arc<Policy>,
        problems: &mut Problems,
    ) -> Self {
        let users = settings
            .iter()
            .filter_map(|(key, user)| problems.capture(User::new(key, user, policy)));
        Self {
            users: users.collect(),
            policy: policy.clone(),
        }
    }

    fn find(&self, name: &str) -> Option<&User> {
        self.users.iter().find(|user| user.principal.name == name)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    pub fn principal(&self, name: &str) -> Option<Arc<Principal>> {
        Some(self.find(name)?.principal.clone())
    }

    /// Returns a value that changes with the user's password. It is keyed by the session's id, which is not stored, so it
    /// is of no use for guessing the password.
    pub fn password_stamp(&self, name: &str, session_id: &str) -> Option<String> {
        let key = blake3::derive_key("wasmboot stamp of a login", session_id.as_bytes());
        Some(blake3::keyed_hash(&key, self.find(name)?.setting_digest.as_bytes()).to_string())
    }

    /// Whether the right password is recognised without hashing. Any password that has to wait for a hash is then wrong.
    pub fn has_cached_password(&self, name: &str) -> bool {
        self.find(name)
            .is_some_and(|user| user.password_digest.lock().is_some())
    }

    pub async fn authenticate(
        &self,
        name: &str,
        password: &str,
        requester: &Requester,
    ) -> Result<Option<Arc<Principal>>, PasswordRefusal> {
        let user = self.find(name);
        let digest = blake3::hash(password.as_bytes());
        // blake3's hashes compare in constant time.
        if let Some(user) = user.filter(|user| *user.password_digest.lock() == Some(digest)) {
            return Ok(Some(user.principal.clone()));
        }
        // Another user's hash is checked if this one has none, so that a wrong name takes as long as a wrong password.
        let Some(hash) = user.into_iter().chain(&self.users).find_map(|user| user.hash.clone()) else {
            return Ok(None);
        };
        let is_match = passwords::verify(password, Some(hash), &self.policy, Some(requester)).await?;
        let Some(user) = user.filter(|user| is_match && user.hash.is_some()) else {
            return Ok(None);
        };
        *user.password_digest.lock() = Some(digest);
        Ok(Some(user.principal.clone()))
    }
}
