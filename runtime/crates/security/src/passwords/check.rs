//! Lets an authenticator be asked again about a login without keeping its password.
//!
//! At the login, this records the hashes that the authenticator finds the password to match. Later the authenticator gets a
//! random stand-in for the password, which matches exactly those hashes. So a user who has been removed, or has changed their
//! password, is rejected.

use std::sync::Arc;

use parking_lot::Mutex;

use super::PasswordError;
use crate::throttle::HashAttempts;
use crate::tokens::random_secret;
use wasmboot_core::context::CallLocal;

/// A hostile authenticator must not be able to make a session large.
const MAX_HASHES: usize = 4;

/// It travels with the call that asks an authenticator about a password.
pub(crate) struct PasswordCheck {
    pub password: String,
    /// `None` for a stand-in, which is not counted as a login.
    pub(super) attempts: Option<Arc<HashAttempts>>,
    state: Mutex<State>,
}

impl CallLocal for PasswordCheck {
    const IS_REQUEST_WIDE: bool = true;
}

#[derive(Default)]
struct State {
    /// The digests of the hashes that the password matches. They lack the salt, so they are of no use for guessing.
    matched_digests: Vec<String>,
    /// The hash that the stand-in has matched.
    current_hash: Option<String>,
    has_failed: bool,
}

fn digest(hash: &str) -> String {
    blake3::hash(hash.as_bytes()).to_string()
}

impl PasswordCheck {
    pub fn for_login(password: &str, attempts: Arc<HashAttempts>) -> Self {
        Self {
            password: password.to_owned(),
            attempts: Some(attempts),
            state: Mutex::default(),
        }
    }

    /// `matched_digests` come from the check at the login.
    pub fn with_stand_in(matched_digests: &[String]) -> std::io::Result<Self> {
        let state = State {
            matched_digests: matched_digests.to_vec(),
            ..State::default()
        };
        Ok(Self {
            password: random_secret()?,
            attempts: None,
            state: Mutex::new(state),
        })
    }

    pub fn matched_digests(&self) -> Vec<String> {
        self.state.lock().matched_digests.clone()
    }

    /// Whether `verify` has told the authenticator that a password is wrong.
    pub fn has_failed(&self) -> bool {
        self.state.lock().has_failed
    }

    pub(super) fn is_stand_in(&self, password: &str) -> bool {
        self.attempts.is_none() && self.password == password
    }

    pub(super) fn verify_stand_in(&self, hash: Option<String>) -> bool {
        let mut state = self.state.lock();
        let Some(hash) = hash.filter(|hash| state.matched_digests.contains(&digest(hash))) else {
            return false;
        };
        state.current_hash = Some(hash);
        true
    }

    /// An authenticator may store a new hash at each login, and that must remain a hash of the user's real password.
    pub(super) fn hash_stand_in(&self) -> Result<String, PasswordError> {
        self.state.lock().current_hash.clone().ok_or(PasswordError::StandIn)
    }

    pub(super) fn record_match(&self, password: &str, hash: &str) {
        let mut state = self.state.lock();
        if password == self.password && state.matched_digests.len() < MAX_HASHES {
            state.matched_digests.push(digest(hash));
        }
    }

    pub(super) fn record_failure(&self) {
        self.state.lock().has_failed = true;
    }
}
