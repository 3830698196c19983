//! Sessions in memory, and the scope of the beans that live as long as one.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tokio::sync::Notify;

use super::exchange::cookies::Cookie;
use super::exchange::{Exchange, State, Turn};
use super::settings::limit;
use super::site::Site;
use crate::context::{Call, Principal, Scope, lock};

pub(super) const SCOPE: &str = "session";

pub(super) struct SessionScope;

impl Scope for SessionScope {
    fn key(&self, call: &Call) -> Option<String> {
        Some(
            call.caller
                .attached::<Turn>()?
                .exchange
                .make_session()
                .ok()?
                .key
                .to_string(),
        )
    }
}

#[derive(Default)]
pub(super) struct Sessions {
    by_id: Mutex<HashMap<String, Arc<Session>>>,
    ended: Arc<Ended>,
    has_been_full: AtomicBool,
}

/// The keys of the sessions whose beans are still to be destroyed.
#[derive(Default)]
struct Ended {
    keys: Mutex<Vec<u64>>,
    bell: Notify,
}

pub(super) struct Session {
    /// Stays the same when the id is renewed.
    key: u64,
    max_size: u64,
    contents: Mutex<Contents>,
    ended: Arc<Ended>,
}

struct Contents {
    id: String,
    values: BTreeMap<String, String>,
    flash: BTreeMap<String, String>,
    last_used: Instant,
    /// Whether a client has ever sent its cookie back.
    has_returned: bool,
    /// Who has logged in with the form.
    principal: Option<Arc<Principal>>,
}

pub(super) fn random_bytes() -> Result<[u8; 32], String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|error| format!("the system gives no random numbers: {error}"))
}

/// Its beans go only now, when no request can be using them, or make them anew.
impl Drop for Session {
    fn drop(&mut self) {
        lock(&self.ended.keys).push(self.key);
        self.ended.bell.notify_one();
    }
}

impl Session {
    pub fn get(&self, name: &str) -> Option<String> {
        lock(&self.contents).values.get(name).cloned()
    }

    pub fn principal(&self) -> Option<Arc<Principal>> {
        lock(&self.contents).principal.clone()
    }

    pub fn remove(&self, name: &str) {
        lock(&self.contents).values.remove(name);
    }

    pub fn set(&self, name: String, value: String) -> Result<(), String> {
        self.put(|contents| &mut contents.values, name, value)
    }

    pub fn flash(&self, name: String, message: String) -> Result<(), String> {
        self.put(|contents| &mut contents.flash, name, message)
    }

    pub fn take_flash(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut lock(&self.contents).flash)
    }

    fn put(
        &self,
        map: fn(&mut Contents) -> &mut BTreeMap<String, String>,
        name: String,
        value: String,
    ) -> Result<(), String> {
        let mut contents = lock(&self.contents);
        let size = |(name, value): (&String, &String)| (name.len() + value.len() + 32) as u64;
        let replaced = map(&mut contents).get_key_value(&name).map_or(0, size);
        if contents
            .values
            .iter()
            .chain(&contents.flash)
            .chain([(&name, &value)])
            .map(size)
            .sum::<u64>()
            - replaced
            > self.max_size
        {
            return Err("the session would be larger than `server.session.max-size`".to_owned());
        }
        map(&mut contents).insert(name, value);
        Ok(())
    }

    /// One that a request or a WebSocket is using does not expire.
    fn has_expired(self: &Arc<Self>, timeout: Option<Duration>) -> bool {
        Arc::strong_count(self) == 1
            && timeout.is_some_and(|timeout| lock(&self.contents).last_used.elapsed() > timeout)
    }
}

impl Sessions {
    fn find(&self, id: &str, timeout: Option<Duration>) -> Option<Arc<Session>> {
        let session = lock(&self.by_id)
            .get(id)
            .filter(|session| !session.has_expired(timeout))?
            .clone();
        let mut contents = lock(&session.contents);
        (contents.last_used, contents.has_returned) = (Instant::now(), true);
        drop(contents);
        Some(session)
    }

    /// When it is full, those go first that no client came back to, so that a flood of new ones logs nobody out.
    fn insert(&self, id: String, session: Arc<Session>, most: usize) {
        let mut all = lock(&self.by_id);
        if all.len() >= most {
            if !self.has_been_full.swap(true, Ordering::Relaxed) {
                tracing::warn!(
                    "There are {most} sessions, so new ones take the place of old ones. `server.session.max` sets that number"
                );
            }
            let age = |session: &Session| {
                let contents = lock(&session.contents);
                (contents.has_returned, contents.last_used)
            };
            let oldest = all
                .iter()
                .min_by_key(|(_, session)| age(session))
                .map(|(id, _)| id.clone());
            oldest.map(|id| all.remove(&id));
        }
        all.insert(id, session);
    }

    /// Ends the sessions that expire, and destroys the beans of all that end, until the site drains.
    pub async fn sweep(site: Arc<Site>) {
        let (sessions, timeout) = (&site.sessions, limit(site.settings.session.timeout));
        let mut ticks = tokio::time::interval(
            timeout
                .map_or(Duration::MAX, |timeout| timeout / 4)
                .clamp(Duration::from_millis(50), Duration::from_secs(30)),
        );
        loop {
            tokio::select! {
                () = site.draining() => return,
                () = sessions.ended.bell.notified() => {}
                _ = ticks.tick() => lock(&sessions.by_id).retain(|_, session| !session.has_expired(timeout)),
            }
            let keys = std::mem::take(&mut *lock(&sessions.ended.keys));
            for key in keys {
                site.session_scope.end(&key.to_string()).await;
            }
        }
    }
}

impl Exchange {
    /// The client's session, if it has one. An id that the server did not give out is never taken up.
    pub fn session(&self) -> Option<Arc<Session>> {
        self.session_in(&mut self.state())
    }

    fn session_in(&self, state: &mut State) -> Option<Arc<Session>> {
        if !std::mem::replace(&mut state.has_sought_session, true) {
            let timeout = limit(self.site.settings.session.timeout);
            state.session = state
                .session_id
                .as_ref()
                .and_then(|id| self.site.sessions.find(id, timeout));
        }
        state.session.clone()
    }

    /// A WebSocket outlasts other requests, and loses a session that one of them ends or gives a new id.
    pub fn doubt_session(&self) {
        self.state().has_sought_session = false;
    }

    pub fn make_session(&self) -> Result<Arc<Session>, String> {
        static KEYS: AtomicU64 = AtomicU64::new(0);
        let (mut state, sessions) = (self.state(), &self.site.sessions);
        if let Some(session) = self.session_in(&mut state) {
            return Ok(session);
        }
        let id = self.new_id(&mut state)?;
        let contents = Contents {
            id: id.clone(),
            values: BTreeMap::new(),
            flash: BTreeMap::new(),
            last_used: Instant::now(),
            has_returned: false,
            principal: None,
        };
        let session = Arc::new(Session {
            key: KEYS.fetch_add(1, Ordering::Relaxed),
            max_size: self.site.settings.session.max_size.0,
            contents: Mutex::new(contents),
            ended: sessions.ended.clone(),
        });
        sessions.insert(id, session.clone(), self.site.most_sessions());
        Ok(state.session.insert(session).clone())
    }

    pub fn renew_session(&self) -> Result<(), String> {
        let mut state = self.state();
        if let Some(session) = self.session_in(&mut state) {
            let id = self.new_id(&mut state)?;
            let old = std::mem::replace(&mut lock(&session.contents).id, id.clone());
            let mut all = lock(&self.site.sessions.by_id);
            all.remove(&old).map(|session| all.insert(id, session));
        }
        Ok(())
    }

    /// The session gets a new id, and one of another user is not taken over.
    pub fn log_in(&self, principal: Arc<Principal>) -> Result<(), String> {
        let earlier = self.session().and_then(|session| session.principal());
        if earlier.is_some_and(|earlier| earlier.name != principal.name) {
            self.end_session();
        }
        self.renew_session()?;
        let session = self.make_session()?;
        // So it outlasts a flood of new sessions, as one that has come back does.
        let mut contents = lock(&session.contents);
        (contents.principal, contents.has_returned) = (Some(principal), true);
        Ok(())
    }

    pub fn end_session(&self) {
        let mut state = self.state();
        if let Some(session) = self.session_in(&mut state) {
            let id = lock(&session.contents).id.clone();
            lock(&self.site.sessions.by_id).remove(&id);
            _ = self.set_cookie(
                &mut state,
                &Cookie {
                    max_age: Some(0),
                    ..self.session_cookie("")
                },
            );
            (state.session, state.ended_session) = (None, Some(session));
        }
    }

    fn new_id(&self, state: &mut State) -> Result<String, String> {
        let id = URL_SAFE_NO_PAD.encode(random_bytes()?);
        self.set_cookie(state, &self.session_cookie(&id))?;
        Ok(state.session_id.insert(id).clone())
    }

    fn session_cookie(&self, id: &str) -> Cookie {
        let settings = &self.site.settings.session.cookie;
        Cookie {
            same_site: settings.same_site,
            ..Cookie::new(&settings.name, id)
        }
    }
}
