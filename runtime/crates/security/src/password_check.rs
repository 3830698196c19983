//! Lets an authenticator be asked again about a login whose password is long forgotten.
//!
//! At the login, this notes the hashes that the authenticator finds the password to fit. Later it gets a random stand-in for the
//! password, which fits exactly those. So a user who has been removed, or has another password, is no longer accepted.

use std::sync::{Arc, Mutex};

use super::{HashAttempts, kept_secret};
use wasmboot_core::context::lock;

/// An attachment of an authenticator's call for a password.
pub struct PasswordCheck {
    pub password: String,
    is_stand_in: bool,
    /// Those of the login. A stand-in is not counted.
    pub(super) attempts: Option<Arc<HashAttempts>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The digests of the hashes that the password fits. Without a hash's salt, they are of no use for guessing.
    fitting: Vec<String>,
    /// The hash that the stand-in has fitted.
    current: Option<String>,
    has_failed: bool,
}

/// A hostile authenticator must not make a session large.
const MAX_HASHES: usize = 4;

fn digest(hash: &str) -> String {
    blake3::hash(hash.as_bytes()).to_string()
}

impl PasswordCheck {
    pub fn of(password: &str, attempts: Arc<HashAttempts>) -> Self {
        Self {
            password: password.to_owned(),
            is_stand_in: false,
            attempts: Some(attempts),
            state: Mutex::default(),
        }
    }

    /// `fitting` is from the check at the login.
    pub fn with_stand_in(fitting: &[String]) -> std::io::Result<Self> {
        let state = State {
            fitting: fitting.to_vec(),
            ..State::default()
        };
        Ok(Self {
            password: kept_secret::make()?,
            is_stand_in: true,
            attempts: None,
            state: Mutex::new(state),
        })
    }

    pub fn fitting(&self) -> Vec<String> {
        lock(&self.state).fitting.clone()
    }

    /// Whether the authenticator has been told that a password is wrong.
    pub fn has_failed(&self) -> bool {
        lock(&self.state).has_failed
    }

    pub(super) fn stands_in_as(&self, password: &str) -> bool {
        self.is_stand_in && self.password == password
    }

    pub(super) fn verify_stand_in(&self, hash: Option<String>) -> bool {
        let mut state = lock(&self.state);
        let Some(hash) = hash.filter(|hash| state.fitting.contains(&digest(hash))) else {
            return false;
        };
        state.current = Some(hash);
        true
    }

    /// An authenticator may store a new hash at each login. That must stay one of the user's real password.
    pub(super) fn hash_stand_in(&self) -> Result<String, String> {
        let current = lock(&self.state).current.clone();
        current.ok_or_else(|| "this password only stands in for that of an earlier login".to_owned())
    }

    pub(super) fn note_fit(&self, password: &str, hash: &str) {
        let fitting = &mut lock(&self.state).fitting;
        if password == self.password && fitting.len() < MAX_HASHES {
            fitting.push(digest(hash));
        }
    }

    pub(super) fn note_failure(&self) {
        lock(&self.state).has_failed = true;
    }
}
