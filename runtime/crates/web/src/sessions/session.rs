//! One session: its values, its flash messages and its login.

use std::any::Any;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::SessionError;
use super::store::EndedSessions;
use super::table::Priority;
use wasmboot_config::policy::Charge;
use wasmboot_core::context::Principal;

/// Roughly the bytes that an empty session takes.
pub(super) const EMPTY_SIZE: u64 = 512;

pub struct Session {
    pub(super) lifetime: Arc<Lifetime>,
    max_size: u64,
    pub(super) contents: Mutex<Contents>,
}

/// A session's beans are destroyed once this is dropped. By then no request can be using them, or create them again.
pub(super) struct Lifetime {
    /// The key of the session's scope. It stays the same when the id is renewed.
    pub key: u64,
    pub ended: Option<Arc<EndedSessions>>,
}

pub(super) struct Contents {
    pub id: String,
    pub values: BTreeMap<String, String>,
    pub flash: BTreeMap<String, String>,
    pub last_used: Instant,
    /// Whether a bean has renewed the id, as it does at a login that the application checks itself.
    pub has_custom_login: bool,
    /// The user whom the access control has logged in.
    pub principal: Option<Arc<Principal>>,
    /// Sessions that release 0.1 stored have a principal without a proof.
    pub proof: Option<LoginProof>,
    pub charge: Charge,
}

pub enum SessionStatus {
    Ended,
    /// Holds the session's login, if it has one.
    Active(Option<SessionLogin>),
}

/// A login that the access control has stored in a session.
pub struct SessionLogin {
    pub principal: Arc<Principal>,
    pub proof: Option<LoginProof>,
    pub session_id: String,
}

/// Whatever the access control needs to check later that a login still holds. The server only stores it, as JSON.
#[derive(Clone)]
pub struct LoginProof(Arc<StoredProof>);

struct StoredProof {
    json: String,
    parsed: OnceLock<Option<Box<dyn Any + Send + Sync>>>,
}

impl LoginProof {
    pub fn new(proof: &impl Serialize) -> Self {
        Self::from_json(serde_json::to_value(proof).unwrap_or_default().to_string())
    }

    pub(super) fn from_json(json: String) -> Self {
        let parsed = OnceLock::new();
        Self(Arc::new(StoredProof { json, parsed }))
    }

    pub(super) fn json(&self) -> &str {
        &self.0.json
    }

    /// Returns `None` if the JSON is not a `T`. It is parsed only once, so always ask for the same type.
    pub fn get<T: DeserializeOwned + Any + Send + Sync>(&self) -> Option<&T> {
        let parse = || Some(Box::new(serde_json::from_str::<T>(&self.0.json).ok()?) as _);
        self.0.parsed.get_or_init(parse).as_ref()?.downcast_ref()
    }
}

impl Lifetime {
    pub fn without_beans(key: u64) -> Arc<Self> {
        Arc::new(Self { key, ended: None })
    }
}

impl Drop for Lifetime {
    fn drop(&mut self) {
        if let Some(ended) = &self.ended {
            ended.push(self.key);
        }
    }
}

impl Contents {
    pub fn new(id: &str) -> Self {
        Self {
            id: id.to_owned(),
            values: BTreeMap::new(),
            flash: BTreeMap::new(),
            last_used: Instant::now(),
            has_custom_login: false,
            principal: None,
            proof: None,
            charge: Charge::default(),
        }
    }

    /// Returns the session's priority, which is `anonymous` unless it has a login.
    pub fn priority(&self, anonymous: Priority) -> Priority {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        match &self.principal {
            Some(principal) => Priority::LoggedIn(Some(HASHER.hash_one(&principal.name))),
            None if self.has_custom_login => Priority::LoggedIn(None),
            None => anonymous,
        }
    }

    pub fn login(&self) -> Option<SessionLogin> {
        Some(SessionLogin {
            principal: self.principal.clone()?,
            proof: self.proof.clone(),
            session_id: self.id.clone(),
        })
    }
}

impl Session {
    pub(super) fn new(contents: Contents, lifetime: Arc<Lifetime>, max_size: u64) -> Arc<Self> {
        Arc::new(Self {
            lifetime,
            max_size,
            contents: Mutex::new(contents),
        })
    }

    pub fn login(&self) -> Option<SessionLogin> {
        self.contents.lock().login()
    }

    pub fn set_proof(&self, proof: LoginProof) {
        self.contents.lock().proof = Some(proof);
    }

    pub(crate) fn get(&self, name: &str) -> Option<String> {
        self.contents.lock().values.get(name).cloned()
    }

    pub(crate) fn remove(&self, name: &str) {
        self.contents.lock().values.remove(name);
    }

    pub(crate) fn set(&self, name: String, value: String) -> Result<(), SessionError> {
        self.insert(|contents| &mut contents.values, name, value)
    }

    pub(crate) fn flash(&self, name: String, message: String) -> Result<(), SessionError> {
        self.insert(|contents| &mut contents.flash, name, message)
    }

    pub(crate) fn take_flash(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut self.contents.lock().flash)
    }

    /// Inserts into the map that `select` picks, within the limit on a session's size and the application's quota.
    fn insert(
        &self,
        select: fn(&mut Contents) -> &mut BTreeMap<String, String>,
        name: String,
        value: String,
    ) -> Result<(), SessionError> {
        let mut contents = self.contents.lock();
        let entry_size = |(name, value): (&String, &String)| (name.len() + value.len() + 32) as u64;
        let replaced = select(&mut contents).get_key_value(&name).map_or(0, entry_size);
        let entries = contents.values.iter().chain(&contents.flash).chain([(&name, &value)]);
        let size = entries.map(entry_size).sum::<u64>() - replaced;
        if size > self.max_size {
            return Err(SessionError::TooLarge);
        }
        let growth = (size + EMPTY_SIZE).saturating_sub(contents.charge.amount());
        contents.charge.grow(growth).map_err(SessionError::Quota)?;
        contents.charge.set(size + EMPTY_SIZE);
        select(&mut contents).insert(name, value);
        Ok(())
    }

    pub(super) fn is_overdue(&self, timeout: Option<Duration>) -> bool {
        timeout.is_some_and(|timeout| self.contents.lock().last_used.elapsed() > timeout)
    }

    /// A session that a request or a WebSocket is using does not expire here. `session_status` ends those with a login.
    pub(super) fn has_expired(self: &Arc<Self>, timeout: Option<Duration>) -> bool {
        Arc::strong_count(self) == 1 && self.is_overdue(timeout)
    }
}
