//! The sessions in this process's memory, and the lifetimes of the beans of those in Redis.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::session::{Contents, EMPTY_SIZE, Lifetime, Session, SessionStatus};
use super::table::{EvictionTable, Priority};
use wasmboot_config::policy::Quota;

#[derive(Default)]
pub(crate) struct SessionStore {
    by_id: Mutex<EvictionTable<Arc<str>, Arc<Session>>>,
    /// Has an entry for each session in Redis that has beans in this process, with the time of its last use here.
    shared_lifetimes: Mutex<EvictionTable<u64, (Arc<Lifetime>, Instant)>>,
    pub(super) ended: Arc<EndedSessions>,
    has_been_full: AtomicBool,
    /// Limits the bytes that all the sessions hold together.
    quota: Option<Arc<Quota>>,
    /// The time-out of the site that swept the store last.
    last_timeout: Mutex<Option<Duration>>,
}

/// The keys of the ended sessions whose beans are still to be destroyed.
#[derive(Default)]
pub(super) struct EndedSessions {
    keys: Mutex<Vec<u64>>,
    pub notify: Notify,
    /// Whether any site that has used the store has beans of that scope. Until then an eviction wakes no task.
    pub has_beans: AtomicBool,
}

impl EndedSessions {
    pub fn push(&self, key: u64) {
        if self.has_beans.load(Ordering::Relaxed) {
            self.keys.lock().push(key);
            self.notify.notify_one();
        }
    }

    pub fn take_keys(&self) -> Vec<u64> {
        std::mem::take(&mut *self.keys.lock())
    }
}

impl SessionStore {
    pub fn with_quota(max_bytes: u64) -> Self {
        Self {
            quota: Some(Quota::new("memory", max_bytes)),
            ..Self::default()
        }
    }

    pub(super) fn remember_timeout(&self, timeout: Option<Duration>) {
        *self.last_timeout.lock() = timeout;
    }

    /// Removes the expired sessions while no site uses the store. Their beans have already ended with the site's context.
    pub fn remove_expired_while_dormant(&self) {
        let timeout = *self.last_timeout.lock();
        let mut by_id = self.by_id.lock();
        by_id.retain(|session| !session.has_expired(timeout));
        by_id.shrink_to_fit();
        self.ended.take_keys();
    }

    pub(super) fn remove_expired(&self, timeout: Option<Duration>) {
        self.by_id.lock().retain(|session| !session.has_expired(timeout));
        let is_recent = |last_used: &Instant| timeout.is_none_or(|timeout| last_used.elapsed() <= timeout);
        self.shared_lifetimes
            .lock()
            .retain(|(lifetime, last_used)| Arc::strong_count(lifetime) > 1 || is_recent(last_used));
    }

    pub(super) fn new_lifetime(&self, key: u64) -> Arc<Lifetime> {
        let ended = Some(self.ended.clone());
        Arc::new(Lifetime { key, ended })
    }

    /// Returns the lifetime of a session in Redis, and keeps it until it has been unused for the time-out.
    pub(super) fn shared_lifetime(&self, key: u64, priority: Priority, capacity: usize) -> Arc<Lifetime> {
        let mut lifetimes = self.shared_lifetimes.lock();
        let lifetime = match lifetimes.get(&key) {
            Some((lifetime, _)) => lifetime.clone(),
            None => self.new_lifetime(key),
        };
        lifetimes.insert(key, (lifetime.clone(), Instant::now()), priority, capacity);
        lifetime
    }

    /// Returns a session that has not expired, and counts this as a use of it.
    pub(super) fn find(&self, id: &str, timeout: Option<Duration>) -> Option<Arc<Session>> {
        let mut by_id = self.by_id.lock();
        let session = by_id.get(id).filter(|session| !session.has_expired(timeout))?.clone();
        by_id.touch(id);
        session.contents.lock().last_used = Instant::now();
        Some(session)
    }

    /// This does not count as a use. It ends an overdue session even if a WebSocket holds that.
    pub(super) fn status(&self, id: &str, timeout: Option<Duration>) -> SessionStatus {
        let mut by_id = self.by_id.lock();
        match by_id.get(id) {
            Some(session) if !session.is_overdue(timeout) => SessionStatus::Active(session.login()),
            _ => {
                by_id.remove(id);
                SessionStatus::Ended
            }
        }
    }

    /// Counts a new session against the quota.
    pub(super) fn charge_new(&self, contents: &mut Contents) {
        if let Some(quota) = &self.quota {
            contents.charge = quota.empty_charge();
            contents.charge.set(EMPTY_SIZE);
        }
    }

    /// Stores a session under its present id. `anonymous` is its priority unless it has a login.
    pub(super) fn insert(&self, session: Arc<Session>, anonymous: Priority, capacity: usize) {
        let contents = session.contents.lock();
        let id = contents.id.as_str().into();
        let priority = contents.priority(anonymous);
        drop(contents);
        let has_evicted = self.by_id.lock().insert(id, session, priority, capacity);
        if has_evicted && !self.has_been_full.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "There are {capacity} sessions, so new ones take the place of old ones. `server.session.max` sets that number"
            );
        }
    }

    pub(super) fn remove(&self, id: &str) -> Option<Arc<Session>> {
        self.by_id.lock().remove(id)
    }

    pub(super) fn remove_shared_lifetime(&self, key: u64) {
        self.shared_lifetimes.lock().remove(&key);
    }
}
